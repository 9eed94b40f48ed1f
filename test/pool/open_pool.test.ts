import process from "node:process";
import { expect, test } from "vitest";
import { openPool } from "../support/installed.ts";
import { jobFile } from "../support/pools.ts";
import { skein } from "../support/processes.ts";
import { SLOW } from "../support/tags.ts";

const tasks = () =>
  jobFile(`async function (input, { signal, index }) {
    if (input === "throw") throw new Error("no");
    if (input === "pid") return Deno.pid;
    if (input === "index") return index;
    if (input === "aborts") return globalThis.aborts ?? 0;
    if (input === "hang") await new Promise((resolve) => signal.onabort = () => resolve(globalThis.aborts = 1));
    if (input.ms) await new Promise((resolve) => setTimeout(resolve, input.ms));
    return input.ms ? input.value : input * input;
  }`);

test("run gives values and errors, and a closed pool refuses", async () => {
  const pool = await openPool(tasks(), { workers: 2 });
  expect(await Promise.all([pool.run(3), pool.run(4n), pool.run("index")])).toEqual([9, 16n, 2]);
  await expect(pool.run("throw")).rejects.toMatchObject({
    code: "TASK_FAILED",
    message: expect.stringContaining("Error: no"),
  });
  await expect(pool.run(() => {})).rejects.toThrow("Cannot send a function");
  const unfinished = pool.run("hang");
  await pool.close();
  for (const promise of [unfinished, pool.run(1)]) {
    await expect(promise).rejects.toMatchObject({ code: "POOL_CLOSED" });
  }
  await expect(openPool(jobFile("{}"))).rejects.toThrow("must export a task function");
});

test("map is ordered and lazy, and leaving it stops taking inputs", async () => {
  await using pool = await openPool(tasks(), { workers: 2 });
  let [taken, consumed, mostAhead] = [0, 0, 0];
  function* naturals() {
    while (true) yield (mostAhead = Math.max(mostAhead, taken + 1 - consumed), taken++);
  }
  for await (const square of pool.map(naturals(), { ahead: 50 })) {
    expect(square).toBe(consumed ** 2);
    if (++consumed === 2000) break;
  }
  expect(mostAhead).toBeLessThanOrEqual(51);
  expect(await Array.fromAsync(pool.map(Array(40_000).fill(2), { ahead: 40_000 }))).toEqual(
    Array(40_000).fill(4),
  );
  expect(taken).toBeLessThanOrEqual(2050);
});

test("an input of map may wait for an earlier result", async () => {
  await using pool = await openPool(tasks(), { workers: 1 });
  let latest = Promise.withResolvers();
  async function* chain() {
    for (
      let value = 2;
      value < 1000;
      value = await latest.promise, latest = Promise.withResolvers()
    ) yield value;
  }
  const seen = [];
  for await (const value of pool.map(chain())) seen.push(value), latest.resolve(value);
  expect(seen).toEqual([4, 16, 256, 65_536]);
});

test("cancelling a task rejects it, and frees its worker", async () => {
  await using pool = await openPool(tasks(), { workers: 1 });
  const stop = new AbortController();
  const [before, hanging] = [pool.run(2), pool.run("hang", { signal: stop.signal })];
  await before;
  stop.abort(new Error("enough"));
  await expect(hanging).rejects.toThrow("enough");
  expect(await pool.run(5)).toBe(25);
});

test("the pool outlives its master's node, and tells of joins and losses", SLOW, async () => {
  const events = [];
  let changed = () => {};
  const onMembership = (event) => (events.push(event), changed());
  const until = (count) =>
    new Promise((resolve) => (changed = () => events.length >= count && resolve())());
  await using pool = await openPool(tasks(), { workers: 1, onMembership });
  const pid = await pool.run("pid");
  const values = Array.fromAsync(
    pool.map(Array.from({ length: 200 }, (_, value) => ({ ms: 5, value }))),
  );
  process.kill(pid, "SIGKILL");
  expect(await values).toEqual([...Array(200).keys()]);
  const helpers = ["a", "b"].map((name) =>
    skein(["join", "--workers", "1", "--name", name], { env: { SKEIN_INVITE: pool.invite } })
  );
  await until(2);
  helpers[0].signal("SIGTERM");
  await until(3);
  expect(events.map(({ type, host }) => `${type} ${host}`).sort()).toEqual([
    "joined a",
    "joined b",
    "left a",
  ]);
  await pool.close();
  expect((await helpers[1].ended).status).toBe(0);
});

test("a bad input of map harms no other task, and closing ends a map that waits for input", async () => {
  await using pool = await openPool(tasks(), { workers: 1 });
  const taken = Promise.withResolvers();
  function* inputs() {
    yield* [{ ms: 50 }, () => {}];
    taken.resolve();
  }
  const failing = expect(Array.fromAsync(pool.map(inputs()))).rejects.toThrow(
    "Cannot send a function",
  );
  await taken.promise;
  expect(await pool.run({ ms: 50, value: 7 })).toBe(7);
  await failing;
  const starved = pool.map({
    [Symbol.asyncIterator]: () => ({ next: () => new Promise(() => {}) }),
  }).next();
  await Promise.all([expect(starved).rejects.toMatchObject({ code: "POOL_CLOSED" }), pool.close()]);
});
