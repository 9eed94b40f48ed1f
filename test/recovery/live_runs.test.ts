// Two runs of one command, which differ only in their environment, as in a job array.
import { readdirSync } from "node:fs";
import { join } from "node:path";
import { expect, test, vi } from "vitest";
import { workspace } from "../support/pools.ts";
import { temporaryFolder } from "../support/processes.ts";
import { SLOW } from "../support/tags.ts";

const program = (options) =>
  `import { resilient } from "skein-mpi";
  import process from "node:process";
  export default resilient(async (comm, run) => {
    const state = run.restored ?? { task: process.env.TASK };
    for (let count = 0; process.env.STAYS; count++) {
      await run.checkpoint({ ...state, count });
      await run.sleep(50);
    }
    console.log("state of", state.task);
  }, ${JSON.stringify(options)});`;

const untilSaved = (folder) =>
  vi.waitUntil(
    () => readdirSync(folder, { recursive: true }).some((name) => name.endsWith(".checkpoint")),
    60_000,
  );

function runs(options = {}) {
  const space = workspace({ "program.ts": program(options) });
  const XDG_CACHE_HOME = temporaryFolder();
  const start = (flags, env) =>
    space.start(["run", "-n", "1", ...flags, "program.ts"], { XDG_CACHE_HOME, ...env });
  return {
    space,
    run: (task, flags, env) => start(flags, { TASK: task, ...env }).ended,
    /** Resolves to a run that goes on for good, once it has a checkpoint in the folder. */
    async staying(task, flags = [], folder = XDG_CACHE_HOME) {
      const job = start(flags, { TASK: task, STAYS: "yes" });
      await untilSaved(folder);
      return job;
    },
  };
}

test("--resume neither takes nor removes the state of a run that is alive", async () => {
  const { run, staying } = runs();
  const first = await staying("one");
  expect(await run("two", ["--resume", "--failure-timeout", "2s"])).toEqual({
    status: 1,
    stdout: "",
    stderr: expect.stringMatching(
      /^skein: waiting one failure timeout .*\n.*Cannot resume the run .*: it is still alive\. .*--run-name/,
    ),
  });
  // A run that succeeds removes the files of earlier ones. The first can then write no new ones.
  first.signalAll("SIGSTOP");
  expect(await run("two", [])).toEqual({ status: 0, stdout: "state of two\n", stderr: "" });
  first.signalAll("SIGKILL");
  await first.ended;
  expect((await run("one again", ["--resume"])).stdout).toBe("state of one\n");
});

test("a run with a name resumes only its own state, and a job array without one is warned", async () => {
  const { run, staying } = runs();
  const first = await staying("one", ["--run-name", "1"]);
  first.signalAll("SIGKILL");
  await first.ended;
  expect((await run("two", ["--resume", "--run-name", "2"])).stdout).toBe("state of two\n");
  expect(await run("three", ["--resume"], { SLURM_ARRAY_TASK_ID: "3" })).toMatchObject({
    stdout: "state of three\n",
    stderr: expect.stringContaining("Give --run-name $SLURM_ARRAY_TASK_ID"),
  });
  expect((await run("one again", ["--resume", "--run-name", "1"])).stdout).toBe("state of one\n");
});

test("a directory store is one live run's, unless the runs have names", SLOW, async () => {
  const directory = temporaryFolder();
  const { run, staying } = runs({ store: { directory } });
  const first = await staying("one", [], directory);
  expect(await run("two", [])).toMatchObject({
    status: 1,
    stdout: "",
    stderr: expect.stringMatching(/a run of the same program is using it.*--run-name/),
  });
  expect((await run("two", ["--run-name", "2"])).stdout).toBe("state of two\n");
  first.signal("SIGKILL");
  expect((await run("one again", [])).stdout).toBe("state of one\n");
  expect(readdirSync(directory)).toEqual([]);
});

/** Starts runs whose one rank is on a host that joins. All those hosts share a cache folder. */
function onJoiners() {
  const { space } = runs();
  const shared = temporaryFolder();
  const start = async (name, flags, env) => {
    const invite = ["--invite-file", join(space.cwd, name)];
    const options = ["-n", "1", "--failure-timeout", "6s", ...invite, ...flags];
    const job = space.start(["run", ...options, "program.ts"]);
    await job.until("waiting for 1 rank");
    space.start(["join", "--workers", "1", "--allow-env", ...invite], {
      XDG_CACHE_HOME: shared,
      ...env,
    });
    return job;
  };
  return { shared, start };
}

test("a host that has joined knows that a run is alive, whichever host asks", SLOW, async () => {
  const { shared, start } = onJoiners();
  await start("first", [], { TASK: "one", STAYS: "yes" });
  await untilSaved(shared);
  expect(await (await start("second", ["--resume"], { TASK: "two" })).ended).toMatchObject({
    status: 1,
    stderr: expect.stringContaining("it is still alive"),
  });
});

test("--resume waits until the hosts have missed a supervisor that is gone", SLOW, async () => {
  const { shared, start } = onJoiners();
  const first = await start("first", [], { TASK: "one", STAYS: "yes" });
  await untilSaved(shared);
  // To the other hosts, a frozen supervisor looks like one whose host has lost its power.
  first.signal("SIGSTOP");
  expect(await (await start("second", ["--resume"], { TASK: "two" })).ended).toMatchObject({
    status: 0,
    stdout: "state of one\n",
  });
});
