// Pools on hosts that the starter launches. A script stands for ssh, and runs the agent here.
import { join } from "node:path";
import process from "node:process";
import { expect, test } from "vitest";
import { fakeSsh } from "../support/fake_ssh.ts";
import { runJob } from "../support/installed.ts";
import { expectedSums, jobFile, SUMS } from "../support/pools.ts";
import { isRunning, lastJson, skein } from "../support/processes.ts";
import { folderWith } from "../support/projects.ts";
import { SLOW } from "../support/tags.ts";

test.each(["SIGKILL", "SIGSTOP"])(
  "a host that gets %s is started again, and the bits are the same",
  SLOW,
  async (signal) => {
    const { flags, logins } = fakeSsh();
    const pool = skein([
      "pool",
      "--json",
      "--failure-timeout",
      "2s",
      ...flags,
      "--host",
      "a:1",
      SUMS,
      "150",
      "20",
    ]);
    await pool.until(/^working in/);
    process.kill(-logins()[0][1], signal);
    const ending = await pool.ended;
    const wasLeft = isRunning(logins()[0][1]);
    if (wasLeft) process.kill(-logins()[0][1], "SIGKILL");
    expect(ending.stderr).toMatch(/Lost a: .*it will be tried again/);
    expect([logins().length, lastJson(ending).result, wasLeft]).toEqual([
      2,
      expectedSums(150),
      false,
    ]);
  },
);

test("a host that is down at the start is named, and the others do the job without a sandbox", async () => {
  const { flags, folder, logins } = fakeSsh();
  folderWith({ hosts: "down\na slots=1 port=2222" }, folder);
  const job = jobFile(`{ tasks: 1, run: () => Deno.statSync("/").isDirectory }`);
  const ending = await skein(["pool", "--json", ...flags, "--hostfile", join(folder, "hosts"), job])
    .ended;
  expect(ending.stderr).toMatch(
    /Cannot use the host down: connection refused; it will be tried again/,
  );
  expect([lastJson(ending).result, logins().map(([host]) => host)]).toEqual([
    [true],
    expect.arrayContaining(["a:2222"]),
  ]);
});

test(
  "runJob takes hosts, and fails with the cause if none answers or none can run the job",
  SLOW,
  async () => {
    const { options } = fakeSsh();
    const run = (hosts, job = SUMS) => runJob(job, { ...options, hosts, args: ["50"] });
    expect((await run(["a:2", "localhost:1"])).result).toEqual(expectedSums(50));
    await expect(run(["down"])).rejects.toThrow("Cannot use the host down: connection refused");
    const picky = jobFile(
      `{ tasks: 1, run() {} }`,
      `if (process.env.SSH_CONNECTION?.startsWith("127.0.0.1 1 ")) throw new Error("not here");`,
    );
    await expect(run(["a:1"], picky)).rejects.toThrow(/No host can run the job\. On a: .*not here/);
  },
);

test("launched hosts end with a starter that is killed", async () => {
  const { flags, logins } = fakeSsh();
  const pool = skein(["pool", ...flags, "--host", "a:1", SUMS, "100000", "20"]);
  const [[, worker]] = await pool.until(/^working in (\d+)/);
  pool.signalAll("SIGKILL");
  await expect.poll(() => [worker, logins()[0][1]].filter(isRunning), { timeout: 30_000 }).toEqual(
    [],
  );
});

test("a program takes its hosts from PBS, and mpirun's flags", SLOW, async () => {
  const { flags, folder, logins } = fakeSsh();
  const nodes = join(folderWith({ nodes: "a\na\nb\n" }, folder), "nodes");
  const sum = async (args, env) =>
    /add up to (\d+)/.exec(
      (await skein(["run", ...flags, ...args, "examples/hello.ts"], { env }).ended).stdout,
    )?.[1];
  expect(await sum([], { PBS_NODEFILE: nodes })).toBe("3");
  expect(logins().map(([host]) => host).sort()).toEqual(["a", "b"]);
  expect(await sum(["--oversubscribe", "-machinefile", nodes, "-ppn", "2", "--bind-to", "none"]))
    .toBe("6");
  expect(await sum(["-hosts", "a,b", "--map-by=ppr:1:node"])).toBe("1");
});
