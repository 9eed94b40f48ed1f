// For three ranks. Each case has a communicator of its own.
import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { pattern, raises, until } from "./helpers.ts";

const KiB = 1024;

export const cases = {
  async sharedArrays(world) {
    const array = new Uint8Array(new SharedArrayBuffer(700_010), 3, 700_001);
    if (world.rank === 0) {
      array.set(pattern(array.length));
      await world.send(array, { dest: 1 });
    } else if (world.rank === 1) {
      await world.recv({ source: 0, into: array });
      assert.deepEqual(new Uint8Array(array), pattern(array.length));
      assert.deepEqual([...new Uint8Array(array.buffer, 0, 3)], [0, 0, 0]);
    }
  },

  async "payloads of every size arrive whole"(comm, { args }) {
    // Both sides of Noise's change of cipher, of a chunk, of the eager limit and of a ring.
    const sizes = [
      0,
      1,
      8,
      1000,
      1300,
      60 * KiB,
      60 * KiB + 1,
      64 * KiB,
      64 * KiB + 1,
      600 * KiB,
      Number(args[0]),
    ];
    for (const size of sizes) {
      if (comm.rank === 0) await comm.send(pattern(size), { dest: 1 });
      if (comm.rank === 1) assert.equal(Buffer.compare((await comm.recv()).data, pattern(size)), 0);
    }
  },

  async "values arrive the same"(comm) {
    const cycle = { name: "loop" };
    cycle.self = cycle;
    const values = [
      undefined,
      null,
      -0,
      NaN,
      2n ** 70n,
      "",
      "\ud800",
      [1, undefined],
      new Date(5),
      /a/g,
      cycle,
      new Map([[{}, new Set([-0.5])]]),
      { nested: new Float32Array([1, 2]) },
      new Int16Array([1, 2, 3, 4]).subarray(1, 3),
      new BigInt64Array([-1n]),
      "x".repeat(200 * KiB),
    ];
    for (const value of values) {
      const { data } = await comm.sendrecv(value, { dest: (comm.rank + 1) % 3 });
      assert.deepEqual(data, value);
    }
  },

  async "small messages do not overtake large ones"(comm) {
    const sizes = [200 * KiB, 1, 70 * KiB, 2, 3];
    if (comm.rank === 0) {
      await Promise.all(sizes.map((size) => comm.send(pattern(size), { dest: 2 })));
    }
    if (comm.rank !== 2) return;
    const messages = await Promise.all(sizes.map(() => comm.recv({ source: 0 })));
    assert.deepEqual(messages.map(({ data }) => data.length), sizes);
  },

  async "tags and sources select, and wildcards report them"(comm) {
    if (comm.rank > 0) {
      for (const tag of [1, 2, 3]) await comm.send(10 * comm.rank + tag, { dest: 0, tag });
      return;
    }
    assert.deepEqual(await comm.recv({ source: 2, tag: 3 }), { data: 23, source: 2, tag: 3 });
    assert.deepEqual(await comm.recv({ tag: 3 }), { data: 13, source: 1, tag: 3 });
    assert.deepEqual(await comm.recv({ source: 1 }), { data: 11, source: 1, tag: 1 });
    const rest = await Promise.all([comm.recv(), comm.recv(), comm.recv()]);
    assert.deepEqual(rest.map(({ data }) => data).sort(), [12, 21, 22]);
  },

  async "a buffer may be reused once its send has resolved"(comm) {
    for (const size of [8, 60 * KiB, 2048 * KiB]) {
      const buffer = new Uint8Array(size);
      for (let round = 1; round <= 12; round++) {
        if (comm.rank === 0) await comm.send(buffer.fill(round), { dest: 1 });
        if (comm.rank === 1) assert.ok((await comm.recv()).data.every((byte) => byte === round));
      }
    }
  },

  async "into is filled in place, and a message that does not fit is not lost"(comm) {
    for (const length of [3, 20_000]) {
      const sent = Float64Array.from({ length }, (_, at) => at);
      if (comm.rank === 0) {
        for (let round = 0; round < 3; round++) await comm.send(sent, { dest: 1 });
      }
      if (comm.rank !== 1) continue;
      const into = new Float64Array(length + 2).subarray(1);
      const { data } = await comm.recv({ into });
      assert.equal(data.buffer, into.buffer);
      assert.deepEqual(data, sent);
      assert.deepEqual(
        (await raises(comm.recv({ into: into.subarray(2) }), "TRUNCATED")).data,
        sent,
      );
      assert.deepEqual(
        (await raises(comm.recv({ into: new Int32Array(99_999) }), TypeError)).data,
        sent,
      );
    }
  },

  async "a synchronous send waits for its receive"(comm) {
    if (comm.rank === 1) {
      await comm.recv({ tag: 2 });
      await comm.send(0, { dest: 0 });
      await comm.recv({ tag: 3 });
      assert.equal((await comm.recv({ tag: 1 })).data, undefined);
    } else if (comm.rank === 0) {
      let isDone = false;
      const sending = comm.ssend(undefined, { dest: 1, tag: 1 }).then(() => isDone = true);
      await comm.sendrecv(0, { dest: 1, source: 1, tag: 2, recvTag: 0 });
      assert.equal(isDone, false);
      await comm.send(0, { dest: 1, tag: 3 });
      await sending;
    }
  },

  async "sendrecv can replace a large buffer in place"(comm) {
    const buffer = new Uint8Array(3000 * KiB).fill(comm.rank);
    await comm.sendrecv(buffer, { dest: (comm.rank + 1) % 3, into: buffer });
    assert.ok(buffer.every((byte) => byte === (comm.rank + 2) % 3));
  },

  async "a rank can send to itself"(comm) {
    await comm.send(pattern(100 * KiB), { dest: comm.rank });
    const sending = comm.ssend(pattern(5000 * KiB), { dest: comm.rank });
    assert.equal((await comm.recv()).data.length, 100 * KiB);
    assert.equal(Buffer.compare((await comm.recv()).data, pattern(5000 * KiB)), 0);
    await sending;
  },

  async "probes report a message and leave it"(comm, context) {
    if (comm.rank === 0) await comm.send(new Float64Array(20_000), { dest: 1, tag: 4 });
    if (comm.rank !== 1) return;
    const status = { source: 0, tag: 4, bytes: 160_000 };
    assert.deepEqual(await comm.probe(), status);
    await until(context, () => comm.iprobe({ tag: 4 }));
    assert.deepEqual(comm.iprobe({ source: 0 }), status);
    assert.equal(comm.iprobe({ tag: 5 }), undefined);
    assert.equal((await comm.recv()).data.length, 20_000);
  },

  async "polling makes progress without yielding"(comm) {
    if (comm.rank === 0) await comm.send("here", { dest: 1 });
    if (comm.rank !== 1) return;
    const request = comm.irecv();
    while (request.test() === undefined);
    assert.equal((await request.wait()).data, "here");
  },

  async "a cancelled or aborted receive takes no message"(comm) {
    if (comm.rank === 1) {
      const request = comm.irecv();
      const stop = new AbortController();
      const aborted = comm.recv({ signal: stop.signal });
      assert.equal(request.cancel(), true);
      stop.abort(new Error("enough"));
      await raises(request.wait(), { name: "AbortError" });
      await raises(aborted, /enough/);
    }
    await comm.barrier();
    if (comm.rank === 0) await comm.send(7, { dest: 1 });
    if (comm.rank !== 1) return;
    const request = comm.irecv();
    assert.equal((await request.wait()).data, 7);
    assert.equal(request.cancel(), false);
  },

  async "waitAny gives the first, and waitAll the rest"(comm) {
    if (comm.rank === 1) await comm.recv();
    if (comm.rank > 0) return await comm.send(comm.rank, { dest: 0 });
    const requests = [comm.irecv({ source: 1 }), comm.irecv({ source: 2 })];
    assert.deepEqual(await comm.waitAny(requests), { index: 1, data: 2, source: 2, tag: 0 });
    await comm.send(0, { dest: 1 });
    assert.deepEqual((await comm.waitAll(requests)).map(({ data }) => data), [1, 2]);
  },

  async "timers run while messages keep coming"(comm, { sleep }) {
    if (comm.rank === 2) return;
    let isTime = false;
    sleep(5).then(() => isTime = true);
    for (let isOver = false; !isOver;) {
      const mine = isTime;
      isOver = (await comm.sendrecv(mine, { dest: 1 - comm.rank })).data && mine;
    }
  },

  async "wrong arguments name their cause"(comm) {
    await raises(comm.send(1, { dest: 9 }), /RangeError: Cannot send to rank 9: .* ranks 0 to 2/);
    await raises(comm.recv({ source: "1" }), /TypeError: Cannot receive from rank "1"/);
    await raises(comm.send(1, { dest: 0, tag: -1 }), /RangeError: A tag must be/);
    await raises(comm.send(1, 0), /TypeError: send takes options/);
    await raises(comm.recv({ from: 1 }), /TypeError: recv has no option "from"/);
    await raises(
      comm.send({ a: [() => 1] }, { dest: 0 }),
      /Cannot send a function \(at data\.a\[0\]\)/,
    );
  },
};

export default async function main(world, context) {
  for (const run of Object.values(cases)) {
    using comm = await world.dup();
    await run(comm, context);
    await world.barrier();
  }
  return Object.keys(cases).length;
}
