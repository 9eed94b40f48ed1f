// Compiled programs on other hosts, and under real signals. Needs the tools of `.ci/run`.
import { copyFileSync, cpSync, readdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import process from "node:process";
import { describe, expect, test } from "vitest";
import { clusterFiles } from "../support/clusters.ts";
import { compiled, SAMPLE_LINE, withSample } from "../support/compiled.ts";
import { startSlurm, startSshd } from "../support/daemons.ts";
import { makeHosts } from "../support/namespaces.ts";
import { childrenOf, workspace } from "../support/pools.ts";
import { lastJson, ROOT, SKEIN, skein, start, temporaryFolder } from "../support/processes.ts";

/** Runs files.c on 4 ranks, in a new folder. `prepare` gives what goes before `run`, and its flags. */
async function runFiles(prepare = () => ({})) {
  const space = workspace({ "given.txt": "given", "input": "first line\n" });
  copyFileSync(compiled("files.c"), join(space.cwd, "files"));
  const { wrapper = [], flags = [], env } = await prepare(space.cwd);
  const command = [...SKEIN, "run", "-n", "4", "-x", "GIVEN=a b", ...flags, "./files", "two words"];
  const program = start([...wrapper, "sh", "-c", '"$@" < input', "sh", ...command], {
    cwd: space.cwd,
    env,
  });
  return { ...space, program };
}

async function expectAsHere({ program, read }, folder = "") {
  const { status, stdout, stderr } = await program.ended;
  const here = await (await runFiles()).program.ended;
  expect(here.stdout).toContain("0: input: first line");
  expect([status, stdout], stderr).toEqual([0, here.stdout]);
  expect(read(`${folder}out/log.txt`)).toBe("rank 0;rank 1;rank 2;rank 3;");
}

describe("a program sees the folder and the input that it was started with", () => {
  test("over ssh, where that folder is missing", async () => {
    const [home, ...hosts] = makeHosts(3);
    await expectAsHere(
      await runFiles(async (cwd) => {
        const { ssh } = await startSshd(hosts, { hidden: cwd });
        const list = hosts.map(({ address }) => `${address}:2`).join();
        return { wrapper: home.wrapper, flags: ["--ssh", ssh, "--host", list] };
      }),
    );
  });

  test("under Slurm", async () => {
    const [head, ...nodes] = makeHosts(3);
    const env = await startSlurm(head, nodes);
    const wrapper = [...head.wrapper, "salloc", "--nodes=2", "--ntasks-per-node=2"];
    await expectAsHere(await runFiles(() => ({ wrapper, env })));
  });

  test("from joiners' sandboxes", async () => {
    const invite = join(temporaryFolder(), "invite");
    const run = await runFiles(() => ({ flags: ["--invite-file", invite] }));
    await run.program.until(/skein join/);
    for (const _ of [1, 2]) skein(["join", "--workers", "2", "--invite-file", invite]);
    await expectAsHere(run);
  });

  test("on a cluster, with --file and --collect", async () => {
    const cluster = clusterFiles();
    await cluster.found("a", ["--workers", "2"]);
    cluster.join("b", ["--workers", "2"]);
    const flags = ["--cluster", cluster.key, "--file", "given.txt", "--collect", "out/*.txt"];
    const run = await runFiles(() => ({ flags }));
    await expectAsHere(run, "results/");
    expect(readdirSync(join(run.cwd, "results/out"))).toEqual(["log.txt"]);
    expect(run.program.text.stderr).toMatch(/no --collect names .* "out\/1\.bin", "out\/3\.bin"/);
  });
});

test("on a cluster, attach collects, and only a host's owner can grant more", async () => {
  const cluster = clusterFiles();
  const { cwd, run, read, write } = withSample();
  await cluster.found("a", ["--workers", "2"]);
  const id = await cluster.detach([
    "run",
    "-n",
    "1",
    "--collect",
    "*.txt",
    "sample",
    "a",
    "out.txt",
  ], { cwd });
  const attach = (...flags) =>
    run(["attach", "--cluster", cluster.key, "--collect-into", ".", ...flags, id]);
  write("out.txt", "mine");
  expect([(await attach()).status, read("out.txt")]).toEqual([1, "mine"]);
  expect([(await attach("--overwrite")).status, read("out.txt")]).toEqual([0, "0"]);

  const submit = (...args) => run(["run", "-n", "1", "--cluster", cluster.key, ...args]);
  writeFileSync(cluster.gate("data"), "granted");
  const { stdout, stderr } = await submit("sample", "r", cluster.key, cluster.gate("data"), "-");
  expect(stdout).toBe('0 read "granted"\n0 read ""\n');
  expect(stderr).toMatch(/may not read .*submit\.key[^]*standard input is empty/);
  expect((await submit("--allow-read", "/", "sample")).status).toBe(2);
});

test.each([
  ["cluster_v4", ['0 read "shipped"\n0 read "input"\n']],
  ["cluster_v5", ['0 read "shipped\n"\n'.repeat(2), '0 read "shipped\n"\n']],
])("the compiled jobs that wait in the journal %s run", async (sample, outputs) => {
  const { cwd } = workspace();
  cpSync(join(ROOT, "test/fixtures/samples", sample), cwd, { recursive: true });
  // The sample has the port on which its host listened, so it gets a network of its own.
  const [{ wrapper }] = makeHosts(1);
  const run = (line) =>
    start([...wrapper, ...SKEIN, ...line.split(" ")], {
      cwd,
      env: { SKEIN_CLUSTER: "sample.key" },
    });
  await run("cluster start --workers 1 --journal journal --key-file sample.key").until(
    /others can join/,
  );
  const ids = lastJson(await run("jobs --json").ended).jobs.map(({ id }) => id).sort();
  expect(await Promise.all(ids.map((id) => run(`attach ${id}`).ended)))
    .toMatchObject(outputs.map((stdout) => ({ status: 0, stdout })));
});

test("it runs under Node.js too", async () => {
  const env = { SKEIN_RUNTIME: "node" };
  const command = [
    process.env.SKEIN_TEST_NODE,
    ...SKEIN,
    "run",
    "-n",
    "2",
    "--nodes",
    "2",
    "sample",
  ];
  expect(await start(command, { cwd: withSample().cwd, env }).ended).toMatchObject({
    status: 0,
    stdout: SAMPLE_LINE.repeat(2),
  });
});

describe.each(["SIGKILL", "SIGSTOP"])("when a node gets %s", (signal) => {
  async function strike(...args) {
    const program = skein([
      "run",
      "-n",
      "3",
      "--nodes",
      "3",
      "--failure-timeout",
      "2s",
      "--no-recovery",
      compiled("rounds.c"),
      ...args,
    ]);
    await program.until(/^started/, 3);
    process.kill(childrenOf(program.pid).at(-1), signal);
    return await program.ended;
  }

  test("a program that uses ULFM goes on", async () => {
    const { status, stdout } = await strike("recovers");
    expect([status, stdout.match(/^2 are left/gm)?.length]).toEqual([0, 2]);
  });

  test("any other ends with an error under --no-recovery", async () => {
    expect(await strike()).toMatchObject({
      status: 101,
      stderr: expect.stringMatching(
        /MPIX_ERR_PROC_FAILED: the operation needs rank \d, which died, in MPI_Allreduce/,
      ),
    });
  });
});
