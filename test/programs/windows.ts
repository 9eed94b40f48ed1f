// Cases for windows and files.
import assert from "node:assert/strict";
import { codeOf, dispatch, pattern, raises, until } from "./helpers.ts";

const ring = ({ rank, size }) => ({ next: (rank + 1) % size, previous: (rank + size - 1) % size });

export const cases = {
  async accesses(world) {
    const { rank, size } = world;
    const { next, previous } = ring(world);
    const win = await world.createWindow(Float64Array, 4 + rank);
    assert.deepEqual([...win.local], new Array(4 + rank).fill(0));
    await win.fence();
    const data = Float64Array.of(rank, 10 * rank);
    win.put(data, { target: next, offset: 1 });
    data.fill(-1);
    win.accumulate([rank + 1], "sum", { target: 0 });
    await win.fence();
    const sum = size * (size + 1) / 2;
    assert.deepEqual([...win.local.subarray(0, 3)], [rank ? 0 : sum, previous, 10 * previous]);
    assert.deepEqual([...await win.get({ target: next, offset: 1, length: 2 })], [
      rank,
      10 * rank,
    ]);
    const seen = await win.compareAndSwap(0, rank + 1, { target: 0, offset: 3 });
    assert.equal(await world.allreduce(Number(seen === 0), "sum"), 1);
    assert.throws(() => win.put([1, 2], { target: 0, offset: 3 }), /elements 3 to 4 of rank 0/);
    assert.throws(() => win.put(new Int32Array(1), { target: 0 }), TypeError);
    await raises(win.unlock(0), /has not locked/);

    win.post([previous]);
    await win.start([next]);
    win.put([rank + 0.5], { target: next });
    await win.complete();
    await win.wait();
    assert.equal(win.local[0], previous + 0.5);

    await win.fence();
    win.local[1] = 0;
    await win.fence();
    for (let turn = 0; turn < 20; turn++) {
      await win.lock(0);
      const [old] = await win.get({ target: 0, offset: 1, length: 1 });
      win.put([old + 1], { target: 0, offset: 1 });
      await win.unlock(0);
    }
    await win.lock(1, { shared: true }).then(() => world.barrier());
    await win.unlock(1);
    await win.free();
    if (rank === 0) assert.equal(win.local[1], 20 * size);
    await raises(win.get({ target: 0 }), "FREED");

    await using large = await world.createWindow(Uint8Array, 3_000_001);
    large.put(pattern(3_000_001, rank), { target: next });
    await large.flush();
    assert.deepEqual(await large.get({ target: next }), pattern(3_000_001, rank));
  },

  /** Rank 1 dies with rank 0's lock. */
  async failures(world, context) {
    const win = await world.createWindow(Int32Array, 4);
    if (world.rank === 1) await win.lock(0);
    await world.agree(true);
    if (world.rank === 1) {
      for (const source of [0, 2]) await world.recv({ source });
      await context.crash();
    }
    const locking = win.lock(0);
    await world.send("waiting", { dest: 1 });
    await raises(locking, { code: "PROC_FAILED", ranks: [1] });
    assert.deepEqual(win.getFailed(), [1]);
    const other = 2 - world.rank;
    win.put([7], { target: 1 });
    win.put([world.rank + 1], { target: other });
    await win.flush(other);
    await raises(win.flush(), { code: "PROC_FAILED", ranks: [1] });
    win.put([9], { target: other, offset: 1 });
    await raises(win.fence(), "PROC_FAILED");
    await world.validate();
    assert.deepEqual([...win.local], [other + 1, 9, 0, 0]);
    if (world.rank === 0) win.revoke();
    await until(context, () => win.isRevoked);
    await raises(win.get({ target: other }), "REVOKED");
    assert.equal(await world.allreduce(1, "sum"), 2);
    await win.free();
  },

  /** Rank 0 never awaits while the others count. */
  async passive(world) {
    await using win = await world.createWindow(Int32Array, 1);
    if (world.rank === 0) { while (Atomics.load(win.local, 0) < 100 * (world.size - 1)); }
    else for (let at = 0; at < 100; at++) await win.fetchAndOp(1, "sum", { target: 0 });
  },

  async counter(world) {
    await using win = await world.createWindow(Float64Array, 1);
    let tickets = 0;
    for (let at = 0; at < 100; at++) {
      const taken = Array.from({ length: 100 }, () => win.fetchAndOp(1, "sum", { target: 0 }));
      for (const ticket of await Promise.all(taken)) tickets += ticket;
    }
    const total = 10_000 * world.size;
    assert.equal(await world.allreduce(tickets, "sum"), total * (total - 1) / 2);
    assert.deepEqual([...await win.get({ target: 0 })], [total]);
  },

  async files(world, context) {
    const { rank, size } = world;
    const path = `${context.args[1]}/a "file".bin`;
    await raises(world.openFile(path), { code: /IO|COLLECTIVE_FAILED/ });
    const file = await world.openFile(path, { mode: "write" });
    await file.writeAtAll(16 * rank, Float64Array.of(rank, -rank - 1));
    await file.writeAt(16 * size + rank, Uint8Array.of(rank));
    await file.sync();
    assert.equal(await file.getLength(), 17 * size);
    const { next } = ring(world);
    assert.deepEqual([...await file.readAtAll(16 * next, new Float64Array(2))], [next, -next - 1]);
    assert.deepEqual([...await file.readAt(16 * size, new Uint8Array(9))], [0, 1, 2]);
    await raises(file.readAt(-1, new Uint8Array(1)), RangeError);
    await file.close();
    await raises(file.readAt(0, new Uint8Array(1)), "FREED");

    const again = await world.openFile(path);
    await raises(again.writeAt(0, Uint8Array.of(1)), { code: "IO", message: /Cannot write/ });
    await world.agree(true);
    if (rank === 1) await context.crash();
    await raises(again.sync(), { code: "PROC_FAILED", ranks: [1] });
    assert.equal((await again.readAt(16, new Float64Array(1)))[0], 1);
    await world.validate();
    if (rank === 0) again.revoke();
    await until(context, () => again.isRevoked);
    await raises(again.readAt(0, new Uint8Array(1)), "REVOKED");
    await again.close();
  },

  /** For `explore`. Returns how the epoch ended and, if well, what the left neighbour wrote. */
  async epoch(world, context) {
    const { next, previous } = ring(world);
    const win = await world.createWindow(Int32Array, 1).catch(() => {});
    if (win === undefined) return ["no window"];
    const put = () => win.put([world.rank + 1], { target: next });
    const epochs = {
      fence: () => (put(), win.fence()),
      async active() {
        win.post([previous]);
        const calls = [await codeOf(win.start([next]))];
        put();
        calls.push(await codeOf(win.complete()), await codeOf(win.wait()));
        if (calls.some((code) => code !== "ok")) {
          throw { code: calls.find((code) => code !== "ok") };
        }
      },
      async lock() {
        await win.lock(0);
        put();
        await win.flush(next).finally(() => win.unlock(0));
        await win.fence();
      },
    };
    const code = await codeOf(epochs[context.args[1]]());
    if (code !== "ok") win.revoke();
    const got = win.local[0];
    await win.free();
    return [code, got];
  },

  async sync(world, context) {
    const file = await world.openFile(`${context.args[1]}/f`, { mode: "replace" }).catch(() => {});
    if (file === undefined) return "no file";
    await file.writeAt(world.rank, Uint8Array.of(world.rank + 1));
    const code = await codeOf(file.sync());
    if (code === "ok") assert.deepEqual([...await file.readAt(0, new Uint8Array(9))], [1, 2, 3, 4]);
    await file.close().catch(() => {});
    return code;
  },
};

export default dispatch(cases);
