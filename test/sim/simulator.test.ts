import { readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { explore, simulate } from "skein-mpi/sim";
import { skein, temporaryFolder } from "../support/processes.ts";
import { programUrl, valuesOf } from "../support/worlds.ts";

async function racy(world) {
  await new Promise((resolve) => setTimeout(resolve, 1000 * Math.random()));
  if (world.rank > 0) return await world.send(Date.now(), { dest: 0 });
  const messages = await Promise.all(Array.from({ length: world.size - 1 }, () => world.recv()));
  return [messages, performance.now(), new Date().getFullYear()];
}

test("one seed gives one run, even beside other runs, and the real clock comes back", async () => {
  const { now } = Date;
  const [a, b, c] = await Promise.all(
    [1, 1, 2].map((seed) => simulate(racy, { ranks: 6, nodes: 3, seed, trace: true })),
  );
  expect(a).toEqual(b);
  expect(c.outcomes[0]).not.toEqual(a.outcomes[0]);
  expect(a.outcomes[0].value[2]).toBe(2000);
  expect(Date.now).toBe(now);
  expect(new Date().getFullYear()).toBeGreaterThan(2000);
});

test("given a module, each rank has variables of its own in every run", async () => {
  for (const _ of [1, 2]) {
    expect(valuesOf((await simulate(programUrl("counter"))).outcomes)).toEqual([1, 1, 1, 1]);
  }
});

test("delays follow the topology, and a delay fault adds to them", async () => {
  const nodes = [{ host: "a", zone: "x", ranks: [0, 1] }, { host: "a", zone: "x", ranks: [2] }, {
    host: "b",
    zone: "x",
    ranks: [3],
  }, { host: "c", zone: "y", ranks: [4] }];
  const program = async (world, { sleep }) => {
    await sleep(100);
    if (world.rank === 0) { for (const dest of [1, 2, 3, 4]) world.send(0, { dest }); }
    else await world.recv();
    return Math.floor(Math.log10(performance.now() - 100) + 1e-6);
  };
  const latencyMs = { node: 0.001, host: 0.1, zone: 1, world: 10 };
  expect(valuesOf((await simulate(program, { nodes, latencyMs })).outcomes).slice(1)).toEqual([
    -3,
    -1,
    0,
    1,
  ]);
  const faults = [{ type: "delay", between: [0, 1], byMs: 100, at: 50 }];
  expect((await simulate(program, { nodes, latencyMs, faults })).outcomes[2].value).toBe(2);
});

test("a deadlock says what each rank waits for", async () => {
  const calls = [
    (w) => w.recv({ source: 1, tag: 3 }),
    (w) => w.ssend(0, { dest: 2 }),
    (w) => w.barrier(),
    (w) => w.agree(1),
    () => new Promise(() => {}),
  ];
  const error = await simulate((world) => calls[world.rank](world), { ranks: 5, nodes: 2 }).catch((
    error,
  ) => error);
  expect(error.code).toBe("DEADLOCK");
  expect(error.message.split("\n").slice(1, 6)).toEqual([
    "rank 0 waits to receive from rank 1, tag 3",
    "rank 1 waits to send to rank 2, tag 0",
    "rank 2 waits in barrier() for rank 0",
    "rank 3 waits in agree() for the ranks that have not called it",
    "rank 4 waits for something outside Skein, such as real I/O or a promise",
  ]);
});

test("programs that never end are stopped", async () => {
  const chatter = async (world) => {
    while (true) await world.barrier();
  };
  await expect(simulate(chatter, { maxSteps: 1000 })).rejects.toMatchObject({ code: "ENDLESS" });
  await expect(simulate(() => new Promise(() => setInterval(() => {}, 100)), { maxTimeMs: 60_000 }))
    .rejects.toMatchObject({ code: "ENDLESS" });
  await expect(simulate((world) => {
    while (!world.isRevoked);
  })).rejects.toThrow("polls without ever awaiting");
});

test("explore fails when a check does, and bad options are refused", async () => {
  const program = (world) => world.allreduce(1, "sum").catch(() => 0);
  const check = ({ outcomes }) => expect(valuesOf(outcomes)).not.toContain(0);
  await expect(explore(program, { check })).rejects.toThrow(/The check failed[^]*"type":"crash"/);
  await expect(simulate(program, { faults: [{ type: "kill", node: 1, at: 0 }] })).rejects.toThrow(
    "kill fault's node must be",
  );
  await expect(simulate(program, { rank: 3 })).rejects.toThrow('no option "rank"');
});

test("skein sim --explore finds a lost token, and the command that it prints replays it", async () => {
  const found = await skein([
    "sim",
    "--explore",
    "-n",
    "4",
    "--nodes",
    "2",
    "test/fixtures/programs/careless_ring.ts",
  ]).ended;
  expect(found.status).toBe(1);
  expect(found.stderr).toMatch(
    /Deadlock:\n {2}rank 0 was lost.*\n {2}rank 1 waits to receive from rank 3/,
  );
  const [, command] = /To replay it: skein (.*)/.exec(found.stderr);
  const trace = join(temporaryFolder(), "trace.json");
  const replayed = await skein(command.split(" ").toSpliced(1, 0, "--trace", trace)).ended;
  expect(replayed).toEqual(found);
  expect(JSON.parse(readFileSync(trace, "utf8")).traceEvents.map(({ name }) => name)).toContain(
    "crash",
  );
});

test("a trace has a slice for each call and an arrow for each message", async () => {
  const { trace: { traceEvents }, counts } = await simulate((world) => world.bcast(1), {
    nodes: 2,
    trace: true,
  });
  const phase = (ph) => traceEvents.filter((event) => event.ph === ph);
  expect(phase("X").map(({ name, pid }) => `${name} ${pid}`).sort()).toEqual([
    "bcast 1",
    "bcast 1",
    "bcast 2",
    "bcast 2",
  ]);
  expect([phase("s").length, phase("f").length]).toEqual([counts.messages, counts.messages]);
});

test("a run lists the faults that struck, and explore counts the runs without a survivor", async () => {
  const faults = [0, 99].map((step) => ({ type: "crash", rank: 1, at: { step } }))
    .concat({ type: "kill", rank: "+0", at: 0 });
  expect((await simulate((_, { sleep }) => sleep(5), { faults })).struck).toEqual([faults[0]]);
  expect(await explore(() => 1, { ranks: 1 })).toEqual({ runs: 2, unfinished: 1 });
  await expect(explore(() => 1, { ranks: 1, compare: true })).rejects.toThrow(
    "no rank has finished",
  );
});

test("return values pass through the codec, and can be compared with the failure-free ones", async () => {
  await expect(simulate(() => () => {})).rejects.toThrow("The return value cannot be sent");
  const counting = async (world) => (await world.shrink()).size;
  await expect(explore(counting, { compare: true })).rejects.toThrow(
    /rank 1 returns 3, and not 4\nTo replay it/,
  );
});
