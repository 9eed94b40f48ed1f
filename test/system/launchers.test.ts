import { copyFileSync, readFileSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import process from "node:process";
import { describe, expect, test } from "vitest";
import { expectedSums, SUMS } from "../support/pools.ts";
import { lastJson, ROOT, SKEIN, start, temporaryFolder } from "../support/processes.ts";
import { pidsIn, powerOff, startSlurm, startSshd } from "../support/daemons.ts";
import { makeHosts, separate } from "../support/namespaces.ts";

const TRAVELLER = new URL("../fixtures/programs/traveller.ts", import.meta.url).pathname;
const COUNTER = new URL("../fixtures/programs/resilient_sum.ts", import.meta.url).pathname;
const ODD = [`two words`, `it's "quoted"`, "$(touch owned) `id` ; *", "", "-n"];

const pidsOfRanks = async (job, count) =>
  (await job.until("^rank (\\d) pid (\\d+)", count)).sort((a, b) => a[1] - b[1])
    .map((match) => Number(match[2]));

describe("over ssh", () => {
  async function cluster(withoutSkein = () => []) {
    const [home, ...hosts] = makeHosts(4);
    const folder = temporaryFolder();
    copyFileSync(TRAVELLER, join(folder, "traveller.ts"));
    const { ssh, daemonPids } = await startSshd(hosts, {
      hidden: folder,
      withoutSkein: withoutSkein(hosts),
    });
    const lines = hosts.map(({ address }, at) =>
      [`${address} slots=2`, `root@${address}:2`][at % 2]
    );
    writeFileSync(join(folder, "hosts"), lines.join("\n"));
    const command = (name) => (...args) =>
      start([...home.wrapper, ...SKEIN, name, "--ssh", ssh, "--hostfile", "hosts", ...args], {
        cwd: folder,
      });
    const [run, pool] = ["run", "pool"].map(command);
    /** A process of sshd's own may outlive its session for a moment. */
    const leftOver = () =>
      [home, ...hosts].flatMap(pidsIn).filter((pid) => !daemonPids.includes(pid)).map(commandOf)
        .filter((command) => command !== "" && !command.startsWith("sshd"));
    return { home, hosts, run, pool, leftOver, daemonPids };
  }

  function commandOf(pid) {
    try {
      return readFileSync(`/proc/${pid}/cmdline`, "utf8");
    } catch {
      return "";
    }
  }

  test("a job is shipped, gets odd arguments unchanged, and shrinks past a host's loss", async () => {
    const { home, hosts, run, leftOver } = await cluster();
    const job = run("--failure-timeout", "2s", "traveller.ts", "4", ...ODD);
    const pids = await pidsOfRanks(job, 6);
    pids.forEach((pid, rank) => expect(pidsIn(hosts[rank >> 1])).toContain(pid));
    await job.until("^running", 6);
    separate([hosts[0]], [home, ...hosts.slice(1)]);
    powerOff(hosts[0]);
    const { status, stdout, stderr } = await job.ended;
    expect(stdout.split(`args ${JSON.stringify(["4", ...ODD])}\n`)).toHaveLength(7);
    expect(stdout.match(/^left: 2,3,4,5$/gm)).toHaveLength(4);
    expect(stderr).toContain("child of 6");
    expect([status, leftOver()]).toEqual([0, []]);
  });

  test("a resilient program loses a host, and has the failure-free result", async () => {
    const { home, hosts, run } = await cluster();
    const job = run("--failure-timeout", "2s", COUNTER);
    await job.until("^saved");
    separate([hosts[2]], [home, ...hosts.slice(0, 2)]);
    powerOff(hosts[2]);
    expect(await job.ended).toMatchObject({
      status: 0,
      stdout: expect.stringContaining("sum 4500 after a recovery"),
    });
  });

  test("a pool loses a host, and takes it back when it answers again", async () => {
    const { home, hosts, pool, leftOver, daemonPids } = await cluster();
    const job = pool("--json", "--failure-timeout", "2s", join(ROOT, SUMS), "1500", "60");
    await job.until("^working in", 6);
    separate([hosts[0]], [home, ...hosts.slice(1)]);
    for (const pid of pidsIn(hosts[0])) if (!daemonPids.includes(pid)) process.kill(pid, "SIGKILL");
    await job.until("Lost 10.99.0.2: it fell silent");
    for (const host of [home, ...hosts]) host.heal();
    await job.until("^working in", 8);
    expect(lastJson(await job.ended).result).toEqual(expectedSums(1500));
    await expect.poll(leftOver, { timeout: 10_000 }).toEqual([]);
  });

  test("abort's status and Ctrl-C work as they do locally", async () => {
    const { run, leftOver } = await cluster();
    expect([(await run("traveller.ts", "abort").ended).status, leftOver()]).toEqual([7, []]);
    const job = run("traveller.ts", "0");
    await job.until("^running", 6);
    job.signalAll("SIGINT");
    expect([(await job.ended).status, leftOver()]).toEqual([130, []]);
  });

  test.each([
    ["has no Skein", /10\.99\.0\.3.*Skein/s, (hosts) => [hosts[1]], () => {}],
    ["does not answer", /10\.99\.0\.3/, undefined, (home, hosts) => hosts[1].deafenTo([home])],
  ])("a host that %s is named, and nothing is left", async (_, message, lacking, harm) => {
    const { home, hosts, run, leftOver } = await cluster(lacking);
    harm(home, hosts);
    const { status, stdout, stderr } = await run("traveller.ts", "0").ended;
    expect(stderr).toMatch(message);
    expect([status, stdout, leftOver()]).toEqual([1, "", []]);
  });
});

test("in a Slurm allocation, a job takes its nodes and shrinks past the loss of one", async () => {
  const [head, ...nodes] = makeHosts(3);
  const forOwnSteps = { SLURM_STDINMODE: "none", SLURM_STDOUTMODE: "none", SLURM_LABELIO: "1" };
  const env = { ...await startSlurm(head, nodes), ...forOwnSteps };
  const allocation = ["salloc", "--nodes=2", "--ntasks-per-node=2", "--no-kill"];
  const job = start([
    ...head.wrapper,
    ...allocation,
    ...SKEIN,
    "run",
    "--failure-timeout",
    "2s",
    TRAVELLER,
    "2",
    ...ODD,
  ], { env });
  const pids = await pidsOfRanks(job, 4);
  pids.forEach((pid, rank) => expect(pidsIn(nodes[rank >> 1])).toContain(pid));
  await job.until("^running", 4);
  powerOff(nodes[1]);
  const { status, stdout } = await job.ended;
  expect(stdout.split(`args ${JSON.stringify(["2", ...ODD])}\n`)).toHaveLength(5);
  expect(stdout.match(/^left: 0,1$/gm)).toHaveLength(2);
  expect(status).toBe(0);
});

describe("under Slurm", () => {
  /** `allocate` runs a shell script, in which `skein` is the command. */
  async function cluster(count, options) {
    const [head, ...nodes] = makeHosts(1 + count);
    const env = await startSlurm(head, nodes, options);
    const PATH = `${dirname(SKEIN[0])}:${process.env.PATH}`;
    const allocate = (flags, script, more = {}) =>
      start([...head.wrapper, "salloc", "--no-kill", ...flags.split(" "), "sh", "-c", script], {
        env: { ...env, PATH, ...more },
      });
    return { nodes, allocate };
  }

  test("a resilient program and a pool each lose a node", async () => {
    const { nodes, allocate } = await cluster(3);
    const job = allocate(
      "--nodes=3 --ntasks-per-node=2",
      `
      skein run --failure-timeout 2s '${COUNTER}' &&
      scontrol update NodeName=n2 State=DOWN Reason=test &&
      skein pool --json --failure-timeout 2s ${SUMS} 400 30`,
    );
    await job.until("^saved");
    powerOff(nodes[2]);
    await job.until("^working in", 4);
    powerOff(nodes[1]);
    const ending = await job.ended;
    expect(ending.stdout).toContain("sum 4500 after a recovery");
    expect(ending.stderr).toMatch(/n2 is left out, since Slurm says that it is DOWN[^]*Lost n1/);
    expect([ending.status, lastJson(ending).result]).toEqual([0, expectedSums(400)]);
  });

  test("the agent's step has all that the job has on its node, whatever the user has set for theirs", async () => {
    const { allocate } = await cluster(2);
    const probe = `skein run '${
      new URL("../fixtures/programs/slurm_step.ts", import.meta.url).pathname
    }'`;
    const forOwnSteps =
      "SRUN_CPUS_PER_TASK=1 SLURM_CPUS_PER_TASK=1 SLURM_EXACT=1 SLURM_DEBUG=1 SLURM_LABELIO=1 SRUN_INPUT=none SRUN_OUTPUT=none SRUN_ERROR=none";
    for (
      const flags of [
        "--ntasks-per-node=2 --gpus=4",
        "--gpus-per-node=2 --gpus=4 --ntasks-per-gpu=1",
      ]
    ) {
      const { status, stdout, stderr } = await allocate(
        `--nodes=2 ${flags}`,
        `${forOwnSteps} ${probe}`,
      ).ended;
      expect([status, stdout], stderr).toEqual([0, "2 CPUs, GPUs 0,1\n".repeat(4)]);
    }
  });

  test("srun's own error is shown, copies under srun are refused, and a heterogeneous job is warned of", async () => {
    const { allocate } = await cluster(2);
    const hello = "skein run examples/hello.ts";
    expect(
      (await allocate("--nodes=1 --nodelist=n0", `SLURM_JOB_NODELIST=n1 ${hello}`).ended).stderr,
    ).toMatch(/Cannot use the host n1: [^]*srun: error: Unable to create step/);
    expect(await allocate("-n 2", `srun -n 2 ${hello}`).ended).toMatchObject({
      status: 2,
      stdout: "",
      stderr: expect.stringContaining("leave srun out: salloc -n 2 skein run"),
    });
    expect((await allocate("--nodes=1", `SLURM_HET_SIZE=2 ${hello}`).ended).stderr).toContain(
      "only its first part",
    );
  });

  test("a slow prolog is waited for", async () => {
    const { allocate } = await cluster(1, { prologSeconds: 14 });
    expect(await allocate("-n 2", "skein run examples/hello.ts").ended).toMatchObject({
      status: 0,
      stderr: expect.stringContaining("still waiting for Slurm"),
    });
  });
});
