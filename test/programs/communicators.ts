// For six ranks, on three nodes of two. The first two nodes share a zone.
import assert from "node:assert/strict";
import { raises } from "./helpers.ts";

export const cases = {
  async "groups follow MPI's set operations"(world) {
    const { group } = world;
    const members = (some) => some.translate([...Array(some.size).keys()], group);
    const [a, b] = [group.include([4, 1, 2]), group.exclude([0, 1, 5])];
    assert.deepEqual([b, a.union(b), a.intersection(b), a.difference(b)].map(members), [
      [2, 3, 4],
      [4, 1, 2, 3],
      [4, 2],
      [1],
    ]);
    assert.deepEqual([a.compare(a), a.compare(group.include([1, 2, 4])), a.compare(b)], [
      "identical",
      "similar",
      "unequal",
    ]);
    assert.equal(a.rank, { 4: 0, 1: 1, 2: 2 }[world.rank]);
    assert.throws(() => group.include([1, 1]), /twice/);
    const comm = await world.create(a);
    assert.deepEqual(
      await comm?.allgather(world.rank),
      a.rank === undefined ? undefined : [4, 1, 2],
    );
  },

  async "a duplicate has messages of its own"(world) {
    const twin = await world.dup();
    const dest = (world.rank + 1) % 6;
    await twin.send("twin", { dest });
    assert.equal((await world.sendrecv("world", { dest })).data, "world");
    assert.equal((await twin.recv()).data, "twin");
    twin.free();
    await raises(twin.barrier(), "FREED");
  },

  async "split orders by key and then by rank"(world) {
    const comm = await world.split({
      color: world.rank === 5 ? null : world.rank % 2,
      key: world.rank === 0 ? 9 : 1,
    });
    assert.deepEqual(
      await comm?.allgather(world.rank),
      world.rank === 5 ? undefined : [[2, 4, 0], [1, 3]][world.rank % 2],
    );
  },

  async "ranks can be split by where they run"(world) {
    const peers = async (level) => (await world.splitBy(level)).allgather(world.rank);
    assert.deepEqual(await peers("node"), [world.rank & 6, world.rank | 1]);
    assert.deepEqual(await peers("zone"), world.rank < 4 ? [0, 1, 2, 3] : [4, 5]);
    assert.equal((await peers("host")).length, 6);
  },

  async "grids shift, wrap and divide"(world) {
    const grid = await world.cartesian({ dims: [0, 0], periodic: [false, true] });
    const [row, column] = [world.rank >> 1, world.rank & 1];
    assert.deepEqual([grid.dims, grid.coords], [[3, 2], [row, column]]);
    assert.deepEqual(grid.shift(0), {
      source: row > 0 ? world.rank - 2 : null,
      dest: row < 2 ? world.rank + 2 : null,
    });
    assert.deepEqual(grid.shift(1, -3), { source: world.rank ^ 1, dest: world.rank ^ 1 });
    assert.equal(
      (await grid.sendrecv(world.rank, grid.shift(0))).data,
      row > 0 ? world.rank - 2 : undefined,
    );
    const line = await grid.sub([true, false]);
    assert.deepEqual([line.dims, await line.allgather(world.rank)], [[3], [
      column,
      column + 2,
      column + 4,
    ]]);
    assert.equal((await world.cartesian({ dims: [2, 2] }))?.size, world.rank < 4 ? 4 : undefined);
    await raises(world.cartesian({ dims: [4, 0] }), /Cannot lay 6 ranks on a grid of 4 × 0/);
  },

  async "different collectives raise an error that names both"(world) {
    const call = world.rank === 3 ? world.barrier() : world.allreduce(1, "sum");
    await raises(call, {
      code: "MISMATCH",
      message: /barrier\(\).*allreduce\("sum"\)|allreduce\("sum"\).*barrier\(\)/,
    });
  },

  async "ranks that each wait for the other as root are told so"(world) {
    const pair = await world.split({ color: world.rank % 3 });
    await raises(
      pair.bcast(1, { root: 1 - pair.rank }),
      /rank 0 called bcast\(root 1\) but rank 1 called bcast\(root 0\)/,
    );
  },

  async "unequal lengths raise on every rank, on either side of an algorithm switch"(world) {
    for (const length of [4, 100_000]) {
      await raises(
        world.allreduce(new Float64Array(world.rank === 4 ? length : 3), "sum"),
        new RegExp(`Float64Array of length ${length}`),
      );
    }
    await raises(
      world.allreduce([[1], world.rank === 1 ? [] : [2]], "max"),
      /one rank gave \d elements, another \d/,
    );
  },

  async "one rank's mistake reaches the ranks that wait for it"(world) {
    await raises(
      world.alltoall(Array(world.rank === 2 ? 5 : 6).fill(0)),
      /alltoall needs 6 parts, one for each rank, not 5/,
    );
    await raises(world.scatter([1], { root: 4 }), /scatter needs 6 parts/);
    await raises(world.bcast(() => {}), /Cannot send a function/);
    await raises(
      world.allreduce(world.rank === 5 ? "x" : 1, "sum"),
      /Cannot reduce "x" with "sum"/,
    );
    await raises(world.allreduce(1, "mean"), /Cannot reduce with "mean"/);
    await raises(world.gather(1, { root: 6 }), /rank 6: the communicator has ranks 0 to 5/);
    await raises(
      world.allreduce(world.rank, (a, b) => b === 5 ? assert.fail("bad operator") : a),
      /bad operator/,
    );
    await raises(world.dup({ uniform: world.rank === 0 ? "coll" : "local" }), "MISMATCH");
    assert.equal(await world.allreduce(1, "sum"), 6);
  },
};

export default async function main(world, context) {
  for (const run of Object.values(cases)) await run(await world.dup(), context);
  await world.barrier();
  return "ok";
}
