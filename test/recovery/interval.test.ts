// How often checkpointIfDue saves, with failures and without.
import { expect, test } from "vitest";
import { resilient } from "skein-mpi";
import { simulate } from "skein-mpi/sim";
import { workspace } from "../support/pools.ts";

/** Runs steps of 10 ms in the simulator. `saves` has the time of each checkpoint. */
async function walk(steps, faults) {
  const saves = [];
  let stepsRun = 0;
  const program = resilient(async (comm, run) => {
    const state = run.restored ?? { step: 0 };
    while (state.step < steps) {
      await run.sleep(10);
      state.step++;
      if (comm.rank === 0) stepsRun++;
      if (await run.checkpointIfDue(state) && comm.rank === 0) saves.push(performance.now());
    }
  });
  await simulate(program, { ranks: 3, nodes: 3, faults, quiet: true });
  return { saves, kept: steps / stepsRun };
}

const gapsOf = (times) => times.slice(1).map((time, at) => time - times[at]);

test("without a failure, checkpoints come at most once a second", async () => {
  const { saves } = await walk(1500, []);
  expect(saves.length).toBeGreaterThan(1);
  expect(Math.min(...gapsOf(saves))).toBeGreaterThanOrEqual(1000);
});

test("the interval shrinks while failures are frequent, and grows again when they stop", async () => {
  // Each rank is replaced twice, so the ranks at the end know of the first failures only by hearsay.
  const faults = [0, 1, 2, 3, 4, 5].map((count) => ({
    type: "crash",
    rank: count < 3 ? count : `+${count - 3}`,
    at: 800 * (count + 1),
  }));
  const { saves, kept } = await walk(1500, faults);
  const gaps = gapsOf(saves.filter((time) => time > 5000));
  // The first failure comes unforeseen and costs 80 steps. The other five together cost far fewer.
  expect(1500 / kept - 1500).toBeLessThan(80 + 30);
  expect(gaps[0]).toBeLessThan(100);
  expect(gaps.at(-1)).toBeGreaterThan(2 * gaps[0]);
});

test("a program that gains almost nothing says so, once", async () => {
  const space = workspace({
    "program.ts": `import { resilient } from "skein-mpi";
      export default resilient(async (comm, run) => {
        if (run.recoveries === 7) return;
        if (comm.rank === 1) await run.sleep(20).then(run.crash);
        await comm.barrier();
      });`,
  });
  const { status, stderr } = await space.run("run -n 2 program.ts");
  expect([status, stderr.match(/gains almost nothing.* kept 0\.0 s/g)?.length]).toEqual([0, 1]);
});
