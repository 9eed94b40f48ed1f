import { copyFileSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { SKEIN, start, temporaryFolder } from "../support/processes.ts";
import { pidsIn, powerOff, startSlurm, startSshd } from "./daemons.ts";
import { makeHosts, separate } from "./hosts.ts";

const TRAVELLER = new URL("./traveller.ts", import.meta.url).pathname;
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
    const run = (...args) =>
      start([...home.wrapper, ...SKEIN, "run", "--ssh", ssh, "--hostfile", "hosts", ...args], {
        cwd: folder,
      });
    /** A process of sshd's own may outlive its session for a moment. */
    const leftOver = () =>
      [home, ...hosts].flatMap(pidsIn).filter((pid) => !daemonPids.includes(pid)).map(commandOf)
        .filter((command) => command !== "" && !command.startsWith("sshd"));
    return { home, hosts, run, leftOver };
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
