// For four ranks.
import assert from "node:assert/strict";
import { codeOf, dispatch, pattern, raises, until } from "./helpers.ts";

/** Rank 2 dies, once all have finished what came before. */
async function killTwo(world, { crash }) {
  if (world.rank !== 2) return await world.send(0, { dest: 2, tag: 99 });
  for (let others = 0; others < 3; others++) await world.recv({ tag: 99 });
  await crash();
}

export const cases = {
  async "agree, revoke and shrink give what Open MPI gives, step for step"(world, context) {
    if (world.rank === 2) await context.crash();
    const flag = 0xf ^ 1 << world.rank;
    await raises(world.agree(flag), { code: "PROC_FAILED", flag: 4, ranks: [2] });
    assert.deepEqual(world.getFailed(), [2]);
    if (world.rank === 0) world.ackFailed();
    await raises(world.agree(flag), { code: "PROC_FAILED", flag: 4 });
    world.ackFailed();
    assert.equal(await world.agree(flag), 4);
    await raises(world.barrier(), "PROC_FAILED");
    assert.equal(world.isRevoked, false);
    await world.agree(true);
    world.revoke();
    assert.equal(await world.agree(flag), 4);
    const shrunk = await world.shrink();
    assert.deepEqual([await shrunk.allgather(world.rank), shrunk.getFailed()], [[0, 1, 3], []]);
    assert.deepEqual([await shrunk.agree(-1), await shrunk.agree(world.rank > 0)], [
      0xffffffff,
      false,
    ]);
  },

  async "a revoke ends pending and later operations, on that communicator only"(world, context) {
    const comm = await world.dup();
    const next = (world.rank + 1) % 4;
    const pending = [
      comm.recv({ tag: 1 }),
      comm.irecv({ tag: 1 }).wait(),
      comm.send(pattern(1e6), { dest: next }),
    ];
    if (world.rank !== 3) pending.push(comm.barrier(), comm.validate());
    await world.barrier();
    if (world.rank === 3) comm.revoke();
    const codes = await Promise.all(pending.map(codeOf));
    assert.deepEqual(
      codes,
      ["REVOKED", "REVOKED", "REVOKED", "VALIDATED", "REVOKED"].slice(0, codes.length),
    );
    assert.equal(comm.isRevoked, true);
    for (const call of [comm.send(1, { dest: next }), comm.bcast(1), comm.dup(), comm.validate()]) {
      await raises(call, "REVOKED");
    }
    assert.equal((await comm.shrink()).size, 4);
    await killTwo(world, context);
    await until(context, () => comm.getFailed().length === 1);
    assert.equal(world.isRevoked, false);
  },

  async "validate turns the dead into blanks"(world, context) {
    await killTwo(world, context);
    await raises(world.barrier(), "PROC_FAILED");
    const [blanks, sum] = await Promise.all([world.validate(), world.allreduce(world.rank, "sum")]);
    assert.deepEqual([blanks, sum, world.size], [[2], 4, 4]);
    await world.send(1, { dest: 2 });
    assert.deepEqual(await world.recv({ source: 2 }), {
      data: undefined,
      source: 2,
      tag: 0,
      blank: true,
    });
    assert.deepEqual(await world.allgather(world.rank), [0, 1, undefined, 3]);
    assert.deepEqual(await world.alltoall([0, 1, 2, 3]), [
      world.rank,
      world.rank,
      undefined,
      world.rank,
    ]);
    assert.equal(await world.scatter([5, 6, 7, 8], { root: 3 }), 5 + world.rank);
    assert.equal(await world.bcast("x", { root: 2 }), undefined);
    assert.equal(await world.scan(1, "sum"), [1, 2, 0, 3][world.rank]);
    assert.equal(await world.agree(true), true);
    assert.deepEqual(await (await world.dup()).allgather(1), [1, 1, undefined, 1]);
    assert.equal((await world.split({ color: 0 })).size, 3);
  },

  async "overlapping communicators shrink at once, in different orders"(world, context) {
    const a = await world.split({ color: world.rank === 3 ? null : 0 });
    const b = await world.split({ color: 0, key: -world.rank });
    await killTwo(world, context);
    const order = world.rank === 1 ? [b, a] : [a, b];
    const shrunk = await Promise.all(order.map((comm) => comm?.shrink()));
    const [smallA, smallB] = world.rank === 1 ? shrunk.reverse() : shrunk;
    assert.deepEqual(await smallB.allgather(world.rank), [3, 1, 0]);
    assert.deepEqual(await smallA?.allgather(world.rank), a ? [0, 1] : undefined);
  },

  async "errorScope revokes on a member's death, or on any"(world, context) {
    const pair = await world.split({ color: world.rank >> 1 });
    const [group, global] = [
      await pair.dup({ errorScope: "group" }),
      await pair.dup({ errorScope: "global" }),
    ];
    await killTwo(world, context);
    await raises(global.recv({ source: global.rank }), "REVOKED");
    assert.equal(await codeOf(group.barrier()), world.rank === 3 ? "REVOKED" : "ok");
    const healed = await global.shrink();
    assert.equal(await codeOf(healed.barrier()), "ok");
  },

  async "uniform collectives fail everywhere if they fail anywhere"(world, context) {
    const comm = await world.dup({ uniform: "coll" });
    assert.equal(await comm.bcast(5), 5);
    // Without the option, only the root would hear of this.
    await raises(comm.gather(world.rank === 3 ? Symbol() : 1), Error);
    await killTwo(world, context);
    await raises(comm.gather(1), { code: "PROC_FAILED", ranks: [2] });
  },

  async "a flood holds its sender back, and a revoke still gets through"(world, context) {
    const comm = await world.dup();
    if (world.rank === 0) {
      let sent = 0;
      const flood = (async () => {
        for (const message = new Uint8Array(32_768);; sent++) await comm.send(message, { dest: 1 });
      })();
      const ending = raises(flood, "REVOKED");
      // The budget is 16 MiB. The message that no longer fits is seen at rank 1 as an envelope.
      await until(context, () => sent >= 500);
      for (let round = 0; round < 20; round++) await world.sendrecv(0, { dest: 1, source: 1 });
      await world.send(0, { dest: 3 });
      await ending;
      assert.ok(sent <= 512, `${sent} messages were taken`);
    } else if (world.rank === 1) {
      for (let round = 0; round < 20; round++) {
        await world.send((await world.recv({ source: 0 })).data, { dest: 0 });
      }
      await until(context, () => comm.isRevoked);
    } else if (world.rank === 3) {
      await world.recv({ source: 0 });
      comm.revoke();
    }
    await world.barrier();
    await killTwo(world, context);
  },
};

export default dispatch({
  ...cases,
  async onFailure(world, context) {
    const pair = await world.split({ color: world.rank >> 1 });
    await pair.dup({ onFailure: "abort" });
    await killTwo(world, context);
    if (world.rank === 3) await world.recv({ source: 3 });
    await until(context, () => world.getFailed().length === 2);
  },
});
