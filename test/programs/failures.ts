// For three ranks, of which rank 2 dies or returns early.
import assert from "node:assert/strict";
import { dispatch, pattern, raises, until } from "./helpers.ts";

const knowsDead = (world, context, count = 1) =>
  until(context, () => world.getFailed().length >= count);

export const dying = {
  async "operations with a dead rank raise, and others are unaffected"(world, context) {
    const pair = await world.split({ color: world.rank < 2 ? 0 : null });
    if (world.rank === 2) {
      await world.probe({ source: 0 });
      await world.probe({ source: 1 });
      await context.crash();
    }
    const pending = [
      world.recv({ source: 2 }),
      world.send(pattern(1e6), { dest: 2 }),
      world.probe({ source: 2 }),
    ];
    await knowsDead(world, context);
    // Unobserved until now, and that was no unhandled rejection.
    await context.sleep(1);
    for (const promise of pending) await raises(promise, { code: "PROC_FAILED", ranks: [2] });
    await raises(world.send(1, { dest: 2 }), "PROC_FAILED");
    await raises(world.barrier(), "PROC_FAILED");
    const other = 1 - world.rank;
    assert.equal((await world.sendrecv(world.rank, { dest: other, source: other })).data, other);
    assert.equal(await pair.allreduce(1, "sum"), 2);
    assert.deepEqual([pair.getFailed(), world.isRevoked], [[], false]);
  },

  async "a dead rank's messages can be received until an operation has raised"(world, context) {
    if (world.rank === 2) {
      for (const tag of [1, 2]) await world.send(tag, { dest: 0, tag });
      world.send(pattern(1e6), { dest: 1 });
      await context.crash();
    }
    await knowsDead(world, context);
    if (world.rank === 1) return void await raises(world.recv({ source: 2 }), "PROC_FAILED");
    assert.equal((await world.recv({ source: 2, tag: 1 })).data, 1);
    await raises(world.recv({ source: 2, tag: 9 }), "PROC_FAILED");
    await raises(world.recv({ source: 2, tag: 2 }), "PROC_FAILED");
  },

  async "a large exchange raises as soon as either half does, and loses nothing"(world, context) {
    if (world.rank === 2) await context.crash();
    await knowsDead(world, context);
    const buffer = pattern(1e6);
    await raises(
      world.sendrecv(buffer, { dest: world.rank + 1, source: (world.rank + 2) % 3 }),
      "PROC_FAILED",
    );
    buffer.fill(0);
    await world.agree(1).catch(() => {});
    if (world.rank === 1) assert.deepEqual((await world.recv({ source: 0 })).data, pattern(1e6));
  },

  async "a large message that never came does not disturb a wildcard after ackFailed"(
    world,
    context,
  ) {
    if (world.rank === 2) {
      world.send(pattern(1e6), { dest: 0 });
      await context.crash();
    }
    await knowsDead(world, context);
    world.ackFailed();
    if (world.rank === 1) await world.send("alive", { dest: 0 });
    else assert.equal((await world.recv()).data, "alive");
  },

  async "wildcards raise until the death is acknowledged on their communicator"(world, context) {
    const other = await world.dup();
    if (world.rank === 2) {
      await world.recv({ source: 0 });
      await world.recv({ source: 1 });
      await context.crash();
    }
    await world.send(0, { dest: 2 });
    if (world.rank === 1) {
      await world.recv({ source: 0 });
      await world.send("late", { dest: 0 });
      return void await world.recv({ source: 0 });
    }
    const request = world.irecv();
    await raises(world.recv(), { code: "PROC_FAILED", ranks: [2] });
    await raises(request.wait(), "PROC_FAILED_PENDING");
    await raises(request.wait(), "PROC_FAILED_PENDING");
    assert.equal(world.ackFailed(0), 0);
    assert.throws(() => request.test(), { code: "PROC_FAILED_PENDING" });
    assert.deepEqual([world.ackFailed(5), world.ackFailed(0), world.getFailed()], [1, 1, [2]]);
    await raises(other.recv(), "PROC_FAILED");
    await raises(world.recv({ source: 2 }), "PROC_FAILED");
    await world.send(0, { dest: 1 });
    assert.equal((await request.wait()).data, "late");
    await world.send(0, { dest: 1 });
    // Now rank 1 returns, and nobody is left who could send.
    await raises(world.recv(), "PROC_FAILED");
    await raises(world.irecv().wait(), "PROC_FAILED");
  },
};

export const returning = {
  async "a rank that returns has not failed, and what it sent is delivered"(world) {
    if (world.rank === 2) {
      world.send(pattern(3e6), { dest: 0, tag: 1 });
      return await world.send("small", { dest: 0, tag: 2 });
    }
    await raises(world.recv({ source: 2, tag: 3 }), { code: "RANK_EXITED", ranks: [2] });
    assert.deepEqual(world.getFailed(), []);
    await raises(world.barrier(), "RANK_EXITED");
    assert.equal(await world.agree(6 - world.rank), 4);
    assert.equal((await world.shrink()).size, 2);
    if (world.rank === 1) return await world.send("last", { dest: 0, tag: 4 });
    assert.equal((await world.recv({ tag: 4 })).data, "last");
    assert.equal((await world.recv({ tag: 2 })).data, "small");
    assert.deepEqual((await world.recv({ tag: 1 })).data, pattern(3e6));
    await raises(world.recv(), { code: "RANK_EXITED", ranks: [1, 2] });
    await raises(world.send(pattern(1e6), { dest: 2 }), "RANK_EXITED");
  },
};

export default dispatch({ ...dying, ...returning });
