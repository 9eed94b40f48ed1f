import { expect, test } from "vitest";
import { pack, partOf, unpack, valueOf } from "../../src/collectives/bundle.ts";
import { BatchWriter } from "../../src/pool/actor/result_batch.ts";
import { OpenMaster } from "../../src/pool/master/open_master.ts";

/** A master whose workers answer when `finish` is called. */
function openMaster(workers) {
  const [leases, settled, clock] = [[], [], { nowMs: 0 }];
  const io = { now: () => clock.nowMs, report: ({ indexes = [] }) => settled.push(...indexes) };
  const policy = { tries: 3, speculation: "anywhere", verifiedShare: 0, isOpen: true };
  const master = new OpenMaster({ isGone: () => false }, policy, io);
  master.send = (worker, lease) => leases.push({ worker, ...lease });
  master.execute({ type: "lead" });
  for (let worker = 1; worker <= workers; worker++) {
    master.receive(worker, { type: "ready", host: { id: "a", name: "a" } });
  }
  const submit = (...indexes) =>
    master.execute({
      type: "submit",
      indexes,
      inputs: pack(indexes.map((index) => partOf(0, 0, index))),
    });
  const finish = ({ worker, id, start, inputs }) => {
    const batch = new BatchWriter();
    batch.begin(id, start);
    for (const input of unpack(inputs)) batch.add(partOf(0, 0, valueOf(input)));
    master.receive(worker, batch.take(id, 1));
  };
  return { master, leases, settled, clock, submit, finish };
}

test("tasks that are submitted again, in any order, each settle once", () => {
  const { leases, settled, submit, finish } = openMaster(1);
  submit(5);
  submit(0, 1, 2, 3, 4, 5);
  while (leases.length > 0) finish(leases.shift());
  expect(settled.sort()).toEqual([0, 1, 2, 3, 4, 5]);
});

test.each([[2, 0], [3, 1]])(
  "of %i workers, %i repeat a slow task, and a new task goes to an idle one",
  (workers, repeats) => {
    const { master, leases, clock, submit, finish } = openMaster(workers);
    submit(0, 1, 2);
    while (leases.length > 0) finish(leases.shift());
    submit(3);
    for (clock.nowMs = 0; clock.nowMs < 5000; clock.nowMs += 100) master.tick();
    expect(leases.map(({ start }) => start)).toEqual(Array(1 + repeats).fill(3));
    submit(4);
    expect(new Set(leases.map(({ worker }) => worker)).size).toBe(workers);
  },
);
