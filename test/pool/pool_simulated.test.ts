import { expect, test } from "vitest";
import { randomStream } from "../../src/random/random.ts";
import { seededRandom } from "../../src/sim/clock.ts";
import { expectedRow } from "../support/pools.ts";
import { runPool, TIMEOUT_MS } from "../support/pool_runs.ts";

function valuesOf(tasks, steps = 1) {
  return Array.from({ length: tasks }, (_, index) => {
    const random = randomStream(3, index);
    return Array.from({ length: steps }, () => random()).reduce((a, b) => a + b) *
        7 ** (index % 19) + 3;
  });
}

function done(tasks, isLogged = false, steps = 1) {
  const values = valuesOf(tasks, steps);
  const result = isLogged ? values : values.reduce((a, b) => a + b, 0);
  return { status: "done", result, tasks, failed: [] };
}

/** Up to eight faults. The host `stays` may be killed, frozen or cut off, but never goes for good. */
function scheduleFaults(world, below, hosts, stays) {
  for (let fault = 1 + below(8); fault > 0; fault--) {
    const [atMs, host, forMs] = [300 + below(12_000), below(hosts), below(4 * TIMEOUT_MS)];
    const sides = Array.from({ length: hosts }, () => below(3));
    const kind =
      ["kill", "kill", "freeze", "split", "vanish", "leave"][below(host === stays ? 4 : 6)];
    world.at(atMs, () => kind === "split" ? world.split(sides) : world[kind](host, forMs));
    if (kind === "split") world.at(atMs + forMs, () => world.split([]));
  }
}

async function expectSameBits(firstSeed, isLogged) {
  const expected = done(240, isLogged);
  const restarts = new Set();
  for (let seed = firstSeed; seed < firstSeed + 200; seed++) {
    const random = seededRandom(seed, 1);
    const below = (limit) => Math.floor(random() * limit);
    const hosts = 2 + below(5);
    const stays = below(hosts);
    const options = { seed, hosts, tasks: 240, taskMs: 100 * hosts, isLogged };
    const run = await runPool(options, (world) => scheduleFaults(world, below, hosts, stays));
    expect(run.outcomes, `seed ${seed}`).toEqual(
      Array(Math.max(1, run.outcomes.length)).fill(expected),
    );
    for (const reason of run.restarts) restarts.add(reason);
  }
  expect([...restarts]).toEqual(
    expect.arrayContaining(["it was presumed dead", "it has found the rest of the pool"]),
  );
}

test("in pools too large for all to be neighbours, every host that stays gets the same bits", async () => {
  for (let seed = 0; seed < 20; seed++) {
    const random = seededRandom(seed, 4);
    const below = (limit) => Math.floor(random() * limit);
    const hosts = 9 + below(8);
    const run = await runPool(
      { seed, hosts, tasks: 240, taskMs: 100 * hosts },
      (world) => scheduleFaults(world, below, hosts, 0),
    );
    expect(run.outcomes, `seed ${seed}`)
      .toEqual(Array(Math.max(1, run.outcomes.length)).fill(done(240)));
  }
});

/** Runs 2 to 6 hosts under faults, and expects every host that stays to end with `expected`. */
async function underChurn(seeds, expected, optionsFor) {
  const runs = [];
  for (let seed = 0; seed < seeds; seed++) {
    const random = seededRandom(seed, 3);
    const below = (limit) => Math.floor(random() * limit);
    const hosts = 2 + below(5);
    const run = await runPool(
      { seed, hosts, ...optionsFor(hosts) },
      (world) => scheduleFaults(world, below, hosts, 0),
    );
    expect(run.outcomes, `seed ${seed}`).toEqual(
      Array(Math.max(1, run.outcomes.length)).fill(expected),
    );
    runs.push(run);
  }
  return runs;
}

test("under churn and partitions, an output file that kills cut off anywhere gets every row once", async () => {
  const rows = valuesOf(240).map((value, index) => `${index},${value}\n`);
  const expected = { ...done(240), file: `input,value\n${rows.join("")}` };
  await underChurn(60, expected, (hosts) => ({ tasks: 240, taskMs: 100 * hosts, writes: true }));
});

test("under churn and partitions, tasks that go on from checkpoints give the same bits", async () => {
  const runs = await underChurn(
    60,
    done(12, false, 40),
    () => ({ tasks: 12, taskMs: 6000, steps: 40 }),
  );
  expect(runs.filter(({ resumed }) => resumed > 0).length).toBeGreaterThan(30);
});

/** A study with a target error, whose rows take `msOf(row)` a repeat and have the spread `sdOf(row)`. */
function studyOf(rows, sdOf, msOf, busy = { ms: 0 }) {
  const study = { repeats: 1e6, minRepeats: 30, targets: [{ error: 0.16, isRelative: false }] };
  const job = {
    async run(row, { random }) {
      const ms = msOf(row) * (0.5 + Math.random());
      await new Promise((resolve) => setTimeout(resolve, ms));
      busy.ms += ms;
      return sdOf(row) * random.normal();
    },
  };
  const result = Array.from({ length: rows }, (_, row) => {
    const draw = (repeat) => sdOf(row) * randomStream(3, row * 2 ** 32 + repeat).normal();
    return expectedRow(draw, () => 0.16);
  });
  const expected = { status: "done", result, tasks: rows, failed: [] };
  return { expected, options: { tasks: rows, isLogged: true, spec: { study }, job } };
}

test("under churn and partitions, a study's rows stop at the same repeats", async () => {
  const { expected, options } = studyOf(8, (row) => row === 2 ? 3 : 1, () => 100);
  await underChurn(100, expected, () => options);
});

test.each([0, 17, 39].flatMap((row) => [[row, "repeats"], [row, "time"]]))(
  "when row %d of 40 needs a hundred times the %s, 16 workers stay busy and waste little",
  async (hard, what) => {
    const sdOf = (row) => row === hard && what === "repeats" ? 10 : 1;
    const msOf = (row) => row === hard && what === "time" ? 10_000 : 100;
    const busy = { ms: 0 };
    const { expected, options } = studyOf(40, sdOf, msOf, busy);
    const { outcomes, timeMs } = await runPool({ hosts: 8, ...options });
    expect(outcomes).toEqual(Array(8).fill(expected));
    const neededMs = expected.result.reduce(
      (sum, { repeats }, row) => sum + repeats * msOf(row),
      0,
    );
    expect(busy.ms / 16 / timeMs).toBeGreaterThan(what === "time" ? 0.8 : 0.95);
    // At the end, the workers wait for the slowest of the hard row's last repeats.
    expect(timeMs).toBeLessThan(1.15 * neededMs / 16 + 1.5 * msOf(hard));
  },
);

test("under churn and partitions, no wrong value is folded if all are verified", async () => {
  const runs = await underChurn(
    60,
    done(120),
    (hosts) => ({ tasks: 120, taskMs: 100 * hosts, liar: 1, spec: { verifiedShare: 1 } }),
  );
  const warnings = runs.flatMap((run) => [...run.warnings]);
  expect(warnings.filter((text) => text.endsWith("so same name#id 1 is set aside")).length)
    .toBeGreaterThan(50);
  expect(
    warnings.filter((text) => /so same name#id [^1] is set aside|not deterministic/.test(text)),
  ).toEqual([]);
});

test.each([["kill", 12], ["leave", 0]])(
  "a long task whose host has to %s five times repeats at most %i of its 600 steps each time",
  async (how, limit) => {
    // Steps take 100 ms on average, and a checkpoint is saved each second.
    const options = {
      hosts: 6,
      tasks: 12,
      taskMs: 60_000,
      steps: 600,
      spec: { speculation: "never" },
    };
    const run = await runPool(options, (world) => {
      for (let host = 0; host < 5; host++) world.at(7300 * (host + 1), () => world[how](host));
    });
    expect(run.outcomes.at(-1)).toEqual(done(12, false, 600));
    expect(run.resumed).toBeGreaterThanOrEqual(10);
    expect(run.steps - 12 * 600).toBeLessThanOrEqual(10 * limit);
  },
);

test.each([0, 200, 400, 600, 800])(
  "in 200 seeds of churn and partitions from %i, every host that stays gets the same bits",
  (firstSeed) => expectSameBits(firstSeed, false),
);

test.each([0, 200])(
  "in 200 seeds of churn and partitions from %i, every host that stays collects every value",
  (firstSeed) => expectSameBits(firstSeed, true),
);

test("in 200 seeds of churn and partitions, every task of an open pool gets its value once", async () => {
  let masters = 0;
  for (let seed = 0; seed < 200; seed++) {
    const random = seededRandom(seed, 2);
    const below = (limit) => Math.floor(random() * limit);
    const hosts = 1 + below(4);
    const options = { seed, hosts, tasks: 160, taskMs: 300, isOpen: true };
    const run = await runPool(options, (world) => scheduleFaults(world, below, hosts, 0));
    expect([run.outcomes[0], run.settled], `seed ${seed}`).toEqual([done(160, true), 160]);
    masters += run.leaderships.length;
  }
  expect(masters).toBeGreaterThan(300);
});

test.each([["kill", 2000], ["leave", 2000], ["vanish", TIMEOUT_MS + 2000]])(
  "after a master's %s, another leads within %i ms and repeats under 2 s of work",
  async (how, limitMs) => {
    const run = await runPool(
      { hosts: 4, tasks: 2000, taskMs: 50 },
      (world) => world.at(5000, () => world[how](0)),
    );
    expect(run.outcomes.at(-1)).toEqual(done(2000));
    expect(run.leaderships).toHaveLength(2);
    expect(run.leaderships[1] - 5000).toBeLessThan(limitMs);
    expect(run.runs - 2000).toBeLessThan(2000 / 50 * 8);
  },
);

test("both sides of a partition go on, and when they meet the smaller joins the larger", async () => {
  const run = await runPool({ hosts: 5, tasks: 4000, taskMs: 50 }, (world) => {
    world.at(1000, () => world.split([1, 1]));
    world.at(11_000, () => world.split([]));
  });
  expect(run.outcomes).toEqual(Array(5).fill(done(4000)));
  expect(run.restarts).toEqual(Array(2).fill("it has found the rest of the pool"));
  // Apart for good, the two hosts would need 50 s.
  expect(run.timeMs).toBeLessThan(30_000);
});

test("a host that is a hundred times slower does not hold up the end", async () => {
  const alone = await runPool({ hosts: 2, tasks: 200, taskMs: 200 });
  const helped = await runPool({ hosts: 3, tasks: 200, taskMs: 200, slowness: [1, 1, 100] });
  expect(helped.outcomes).toEqual(Array(3).fill(done(200)));
  expect(helped.timeMs).toBeLessThan(alone.timeMs + 1000);
});

test("hosts that die again and again during one long task count against no task", async () => {
  const run = await runPool({ hosts: 2, tasks: 1, taskMs: 10_000 }, (world) => {
    for (let kill = 1; kill <= 10; kill++) world.at(2000 * kill, () => world.kill(kill % 2));
  });
  expect(run.outcomes).toEqual([done(1), done(1)]);
});
