// Real processes, over real libp2p, under real signals.
import process from "node:process";
import { setTimeout as sleep } from "node:timers/promises";
import { expect, test } from "vitest";
import { isRunning, lastJson, skein } from "../support/processes.ts";
import { forReal, valuesOf } from "../support/worlds.ts";
import { SLOW } from "../support/tags.ts";

const TIMEOUT_MS = 1500;
const apart = (ranks, ...args) => ({ ranks, nodes: ranks, args, failureTimeoutMs: TIMEOUT_MS });
const command = (ranks, name, timeoutMs = TIMEOUT_MS, ...args) =>
  skein([
    "run",
    "-n",
    `${ranks}`,
    "--nodes",
    `${ranks}`,
    "--json",
    "--failure-timeout",
    `${timeoutMs}ms`,
    "test/fixtures/programs/signals.ts",
    name,
    ...args,
  ], { input: true });

test("when a node is killed and the survivors return, the command ends and leaves nothing", async () => {
  // With this timeout, only the supervisor's word can end the survivors' wait.
  const { status, stdout, stderr } = await command(3, "killed", 3_600_000).ended;
  expect([status, stderr]).toEqual([0, "skein: rank 1 was lost: its node was killed by SIGKILL\n"]);
  expect(/pids (.*)/.exec(stdout)[1].split(",").map(isRunning)).toEqual([false, false, false]);
});

test("neither computing nor idling for three timeouts makes a rank suspect", SLOW, async () => {
  expect(valuesOf(await forReal("signals", apart(3, "busyThenIdle", `${3 * TIMEOUT_MS}`)))).toEqual(
    [[], [], []],
  );
});

test.each(["throws", "returns"])(
  "a node that wakes after the timeout is expelled, nothing it does counts, and it exits when its rank %s",
  async (how) => {
    const job = command(3, "zombie", TIMEOUT_MS, how);
    const [[, pid]] = await job.until(/zombie got EXPELLED,EXPELLED in process (\d+)\./);
    await expect.poll(() => isRunning(pid), { timeout: 20_000 }).toBe(false);
    job.write("\n");
    const ending = await job.ended;
    expect([ending.status, ending.stderr]).toEqual([
      0,
      "skein: rank 2 was lost: its node fell silent\n",
    ]);
    expect(valuesOf(lastJson(ending).ranks)).toEqual(["ok", "ok", "lost"]);
  },
);

test("a machine that sleeps for ten timeouts carries on with everyone", SLOW, async () => {
  const job = command(3, "waitsForInput", 1000);
  await job.until(/^pid/, 3);
  job.signalAll("SIGSTOP");
  await sleep(10_000);
  job.signalAll("SIGCONT");
  // Long enough for any accusation to be made.
  await sleep(2000);
  job.write("\n");
  expect(valuesOf(lastJson(await job.ended).ranks)).toEqual(Array(3).fill([true, 3, []]));
});

test("connections that are reset in mid-message lose, repeat and reorder nothing", async () => {
  const [, resets] = valuesOf(await forReal("signals", { ranks: 2, nodes: 2, args: ["resets"] }));
  expect(resets).toBeGreaterThanOrEqual(2);
});

test(
  "an agreement ends the same everywhere when a rank dies that nobody has talked to",
  SLOW,
  async () => {
    const outcome = ["PROC_FAILED", 0xe8, [3]];
    expect(valuesOf(await forReal("signals", apart(5, "strangerDies")))).toEqual([
      outcome,
      outcome,
      outcome,
      "lost",
      outcome,
    ]);
  },
);

test("two neighbours that vanish together are both found", SLOW, async () => {
  const rest = [0, 1, 4];
  expect(valuesOf(await forReal("signals", apart(5, "twoVanish")))).toEqual([
    rest,
    rest,
    "lost",
    "lost",
    rest,
  ]);
});

test(
  "the second of two nodes has no quorum alone, unless it is told to continue",
  SLOW,
  async () => {
    const options = apart(2, "firstOfTwoVanishes");
    expect(valuesOf(await forReal("signals", options))).toEqual(["lost", [
      "NO_QUORUM",
      "NO_QUORUM",
    ]]);
    expect(valuesOf(await forReal("signals", { ...options, partitions: "continue" }))).toEqual([
      "lost",
      ["PROC_FAILED", 1],
    ]);
  },
);

for (const seed of [1, 2, 3]) {
  test(
    `eight nodes that die at random shrink all the way to one (seed ${seed})`,
    seed > 1 ? SLOW : {},
    async () => {
      const values = valuesOf(
        await forReal("signals", { ranks: 8, nodes: 8, args: ["shrinksToOne", `${seed}`] }),
      );
      expect(values.filter((value) => value !== "lost").map((sizes) => sizes.at(-1))).toEqual([1]);
    },
  );
}

test("SIGTERM on a node aborts its ranks' signal, and then says goodbye", async () => {
  const job = command(2, "leaves", 3_600_000);
  const [[, pid]] = await job.until(/pid (\d+) of 1/);
  process.kill(Number(pid), "SIGTERM");
  const { status, stdout } = await job.ended;
  expect(stdout).toContain("heard goodbye, then PROC_FAILED");
  expect(status).toBe(0);
});
