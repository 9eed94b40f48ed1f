// Tasks that save checkpoints or get stuck, and hosts that are broken, with real processes.
import { readdirSync } from "node:fs";
import { join } from "node:path";
import process from "node:process";
import { expect, test } from "vitest";
import { openPool } from "../support/installed.ts";
import { childrenOf, jobFile, workspace } from "../support/pools.ts";
import { lastJson } from "../support/processes.ts";

/** A chain that never yields, with a state larger than a ring. Each step takes 10 ms unless FAST is set. */
const CHAIN = `export default { tasks: 1, run(_, { rng, random, checkpoint, restored, args }) {
  const state = restored ?? { step: 0, x: 0, bulk: new Float64Array(100_000) };
  console.log("from", state.step);
  while (state.step < 400) {
    state.bulk[state.step++] = state.x = state.x / 2 + rng.normal() + rng.uniform() + random.normal();
    if (!process.env.FAST) Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 10);
    console.log("step", state.step);
    checkpoint(state);
  }
  return state.bulk.reduce((a, b) => a + b);
} };`;
const numbersAfter = (word, { stdout }) =>
  [...stdout.matchAll(new RegExp(`^${word} (\\d+)$`, "gm"))].map(([, n]) => Number(n));

test("a task goes on from its checkpoint after SIGKILL, SIGTERM and Ctrl-C, with the same bits", async () => {
  const { cwd, start, run } = workspace({ "job.ts": CHAIN });
  const calm = lastJson(await run("pool --json job.ts", { FAST: "1" }));
  const killed = start("pool --workers 1 --journal state --checkpoint-interval 300ms job.ts");
  await expect.poll(() => readdirSync(cwd, { recursive: true }), { timeout: 60_000 }).toContain(
    "state/journal.task-0",
  );
  killed.signalAll("SIGKILL");
  await killed.ended;
  // The default interval never passes, so only the signals save the state.
  const endings = [];
  for (
    const [signal, to] of [["SIGTERM", "signal"], ["SIGTERM", "signalAll"], ["SIGINT", "signalAll"]]
  ) {
    const pool = start("pool --workers 1 --journal state job.ts");
    await pool.until(/^step/, 20);
    pool[to](signal);
    endings.push(await pool.ended);
  }
  endings.push(await run("pool --json --workers 1 --journal state job.ts", { FAST: "1" }));
  const steps = endings.flatMap((ending) => numbersAfter("step", ending));
  expect(steps[0]).toBeGreaterThan(1);
  expect(steps).toEqual(Array.from({ length: 401 - steps[0] }, (_, at) => steps[0] + at));
  expect([endings.map(({ status }) => status), lastJson(endings[3])]).toEqual([
    [0, 0, 130, 0],
    calm,
  ]);
  expect(readdirSync(join(cwd, "state")).sort()).toEqual(["journal", "journal.results"]);
});

test("a task's state passes from host to host, even once the starter has gone", async () => {
  const { start, run } = workspace({ "job.ts": CHAIN });
  const calm = lastJson(await run("pool --json job.ts", { FAST: "1" }));
  const pool = start("pool --workers 0 --no-speculation --invite-file invite job.ts");
  await pool.until(/others can join/);
  const keeper = start("join --name keeper --workers 0 --invite-file invite --write-invite second");
  await pool.until(/keeper joined/);
  const first = start("join --workers 1 --allow-env --invite-file invite");
  await first.until(/^step/, 20);
  first.signal("SIGTERM");
  const left = await first.ended;
  pool.signalAll("SIGKILL");
  await keeper.until(/master is now on this host/);
  const second = await run("join --json --workers 1 --allow-env --invite-file second", {
    FAST: "1",
  });
  expect([numbersAfter("from", second), lastJson(second)]).toEqual([[
    numbersAfter("step", left).at(-1),
  ], calm]);
});

test.each([["a thread", ""], ["a process", "--task-timeout 1h "]])(
  "while a task is stuck in %s, the others of its batch are reported or go elsewhere",
  async (_, flags) => {
    const job =
      `export default { tasks: 3000, run(index) { if (index === 1500) while (true); return index; } };`;
    const { start, read } = workspace({ "job.ts": job });
    const pool = start(`pool --json --workers 2 --no-speculation ${flags}--output out.csv job.ts`);
    await pool.until(/2,999\/3,000 tasks/);
    await expect.poll(() => read("out.csv").split("\n").at(-2), { timeout: 30_000 }).toBe(
      "1499,1499",
    );
  },
);

test("of two hosts with one name, the one that fails tasks is set aside and named, and no task is skipped", async () => {
  const { start, run } = workspace({
    "job.ts":
      `export default { tasks: Infinity, onError: "skip", initial: 0, reduce: (a, b) => a + b,
      until: (total) => total === 150,
      async run() {
        if (!process.env.GOOD) throw new Error("this host lacks a library");
        return await new Promise((done) => setTimeout(done, 40, 1));
      } };`,
  });
  const pool = start("pool --json --workers 1 --name twin --invite-file invite job.ts", {
    GOOD: "1",
  });
  await pool.until(/others can join/);
  const broken = await run("join --name twin --workers 1 --allow-env --invite-file invite");
  const ending = await pool.ended;
  expect(lastJson(ending)).toEqual({ status: "done", result: 150, tasks: 150, failed: [] });
  expect(ending.stderr).toMatch(
    /warning: twin#\w{4} is set aside, as .* this host lacks a library/,
  );
  expect(broken.stderr).toMatch(/warning about this host: twin#\w{4} is set aside/);
});

test("--verify names a host that gives wrong values, and a task that is not deterministic", async () => {
  const { start, run } = workspace({
    "job.ts": `export default { tasks: 60, initial: 0, reduce: (a, b) => a + b,
      run: (index) => new Promise((done) => setTimeout(done, 50, index + Number(process.env.SKEW ?? 0))) };`,
    "dice.ts": "export default { tasks: 4, run: () => Math.random() };",
  });
  const pool = start("pool --workers 1 --name right --verify 100% --invite-file invite job.ts");
  await pool.until(/others can join/);
  await run("join --name wrong --workers 1 --allow-env --invite-file invite", { SKEW: "1000" });
  expect(await pool.ended).toMatchObject({
    stdout: "1770\n",
    stderr: expect.stringMatching(
      /task \d+ gave different values on right and on wrong\. A third run agrees with right, so wrong is set aside/,
    ),
  });
  expect((await run("pool --verify 5% dice.ts")).stderr).toMatch(
    /task 0 is not deterministic.*Math\.random/,
  );
});

test("an open pool finishes large results behind a held task, keeps a worker free, and passes errors whole", async () => {
  const tasks = jobFile(`async function (input) {
    if (input === "hold") await new Promise(() => {});
    if (input === "object") throw { code: 7, why: "diverged" };
    if (input === "error") throw Object.assign(new RangeError("outer", { cause: Object.assign(new Error("inner"), { errno: 2 }) }), { code: "E1", log() {} });
    return new Uint8Array(2 ** 20);
  }`);
  await using pool = await openPool(tasks, { workers: 2, retries: 0 });
  pool.run("hold");
  let count = 0;
  for await (const _ of pool.map(Array(199).fill(0))) count++;
  // Had the idle worker been given a repeat of the held task, these would never end.
  const [object, error] = await Promise.all(
    ["object", "error"].map((input) => pool.run(input).catch((error) => error)),
  );
  expect([count, object.message, object.cause]).toEqual([
    199,
    expect.stringContaining('{ code: 7, why: "diverged" }'),
    { code: 7, why: "diverged" },
  ]);
  expect([
    error.code,
    error.cause instanceof RangeError,
    error.cause.code,
    error.cause.cause.message,
    error.cause.cause.errno,
  ])
    .toEqual(["TASK_FAILED", true, "E1", "inner", 2]);
});

test("a class in the total or a value, a flag after the file, and Ctrl-C each get a word", async () => {
  const { start } = workspace({
    "job.ts": `class Stat { n = 0 } class Point {}
      export default { tasks: 1e6, initial: 0, run: () => new Promise((done) => setTimeout(done, 5, { at: new Point() })),
        reduce: (total) => Object.assign(total || new Stat(), { n: (total.n ?? 0) + 1 }) };`,
  });
  const pool = start("pool --json job.ts --journal J");
  await pool.until(/skein: [1-9][\d,]*\/1,000,000 tasks/, 2);
  pool.signal("SIGINT");
  const ending = await pool.ended;
  for (
    const said of [
      /--journal goes to the module/,
      /the total is an instance of Stat/,
      /value has, at \.at, an instance of Point/,
      /the total so far: { n: \d+ }/,
    ]
  ) {
    expect(ending.stderr).toMatch(said);
  }
  const { status, result, tasks } = lastJson(ending);
  expect([status, result, tasks > 0]).toEqual(["stopped", { n: tasks }, true]);
});

test.each([["threads", ""], ["processes", "--task-timeout 1h "]])(
  "workers that are restarted as %s run the code as it was at the launch",
  async (_, flags) => {
    const { start, write } = workspace({
      "step.ts": "export const step: number = 1;",
      "job.ts": `import { step } from "./step.ts";
        console.log("loaded");
        export default { tasks: 200, initial: 0, reduce: (a, b) => a + b * step,
          run: () => new Promise((done) => setTimeout(done, 10, step)) };`,
    });
    const pool = start(`pool --json --workers 1 ${flags}job.ts`);
    await pool.until(/loaded/);
    write("step.ts", "export const step: number = 1000;");
    write("job.ts", "half an edit (");
    await pool.until(/loaded/, 2);
    process.kill(childrenOf(pool.pid)[0], "SIGKILL");
    expect(await pool.ended).toMatchObject({
      stdout: expect.stringContaining('"result":200,'),
      stderr: expect.stringContaining("killed by SIGKILL"),
    });
  },
);
