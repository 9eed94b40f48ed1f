// Resumes what a release has stored: snapshots, a history of files, and a task's checkpoint. The
// sample's `unaware` is `skein cc -Os` of test/fixtures/c/unaware.c as it was then, with parts of
// wasi-libc, which is under the MIT licence.
import { cpSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { workspace } from "../support/pools.ts";
import { ROOT, SKEIN, start } from "../support/processes.ts";

/** A history has whole paths. So the copy of the sample is put where that was made, for the command alone. */
function sample() {
  const space = workspace({ gate: "1000" });
  cpSync(join(ROOT, "test/fixtures/samples/snapshot_v1"), space.cwd, { recursive: true });
  const script = 'mount --bind . /mnt && cd /mnt && exec "$@" < input';
  const run = (line) =>
    start(["unshare", "--mount", "sh", "-c", script, "sh", ...SKEIN, ...line.split(" ")], {
      cwd: space.cwd,
      env: { XDG_CACHE_HOME: "/mnt/cache" },
    }).ended;
  return { ...space, run };
}

const RESUMED = { status: 0, stderr: expect.stringMatching(/^skein: resuming from checkpoint 1 /) };

test("a program goes on with the state of MPI that it had", async () => {
  const { run } = sample();
  const program = "./unaware variety 8 100 gate";
  const { stdout } = await run(`run -n 3 --no-recovery ${program}`);
  expect(stdout).toMatch(/^total \d+\n$/);
  expect(await run(`run -n 3 --resume ${program}`)).toMatchObject({ ...RESUMED, stdout });
});

test("its files go back, and its input and output go on", async () => {
  const [stored, calm] = [sample(), sample()];
  const program = "./unaware files 20 100 gate";
  calm.write("table", "t".repeat(200_000));
  calm.write("log", "");
  const { stdout } = await calm.run(`run -n 2 --no-recovery ${program}`);
  const resumed = await stored.run(`run -n 2 --resume ${program}`);
  expect(resumed).toMatchObject(RESUMED);
  expect(stored.read("printed") + resumed.stdout).toBe(stdout);
  for (const name of ["log", "latest", "table"]) expect(stored.read(name)).toBe(calm.read(name));
});

test("a task goes on from its journal", async () => {
  const [stored, calm] = [sample(), sample()];
  const task = "--tasks 1 --file first --collect log -- ./unaware chain 300 5000";
  const { stdout } = await calm.run(`map ${task}`);
  expect(await stored.run(`map --journal state ${task}`))
    .toMatchObject({ status: 0, stdout, stderr: expect.not.stringContaining("step 155") });
  expect(stored.read("results/0/log")).toBe(calm.read("results/0/log"));
});
