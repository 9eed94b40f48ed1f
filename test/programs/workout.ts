// Resilient programs that use every kind of call, and check themselves.
import assert from "node:assert/strict";
import { resilient } from "skein-mpi";
import { pattern } from "./helpers.ts";

export const STEPS = 4;
const stir = (hash, value) => (Math.imul(hash, 31) + value) % 1_000_003;

/** Rank 0 hands out tickets in the order of arrival, which a replay must repeat. */
async function drawTickets(comm, state) {
  const { rank, size } = comm;
  if (rank > 0) {
    state.tickets.push((await comm.sendrecv(rank, { dest: 0, source: 0, tag: rank })).data);
  } else if (state.step % 2 === 0) {
    for (let ticket = 1; ticket < size; ticket++) {
      const { source, tag } = await comm.recv();
      await comm.send(state.tickets.push(source), { dest: source, tag });
    }
  } else {
    const requests = Array.from({ length: size - 1 }, (_, at) => comm.irecv({ source: at + 1 }));
    while (requests.length > 0) {
      const { source, tag, index } = await comm.waitAny(requests);
      requests.splice(index, 1);
      await comm.send(state.tickets.push(source), { dest: source, tag });
    }
  }
}

async function mix(comm, { half, ring }, state) {
  const { rank, size } = comm;
  const root = state.step % size;
  const parts = Array.from({ length: size }, (_, at) => state.hash + at);
  const { data } = await ring.sendrecv(pattern(300_000, state.hash), ring.shift(0));
  const [greeting] = await Promise.all([
    half.recv({ source: (half.rank + 1) % half.size }),
    half.ssend(state.hash, { dest: (half.rank + half.size - 1) % half.size }),
  ]);
  const values = [
    data[1000],
    greeting.data,
    ...await Promise.all([half.allreduce(state.hash, "sum"), comm.bcast(state.hash, { root })]),
    ...state.step % 2 === 0
      ? [
        ...await comm.alltoall(parts),
        await comm.scan(rank, "sum"),
        ...await comm.gather(state.hash, { root }) ?? [],
      ]
      : [
        await comm.scatter(parts, { root }),
        await comm.reduceScatter(parts, "max"),
        await comm.reduce(state.hash, "min") ?? 0,
      ],
  ];
  state.hash = values.reduce(stir, state.hash);
}

/** Its answer depends on nothing but the size. `seen` is told of each set-up, entry and step. */
export const workout = (options, seen = (_event, _rank, _generation) => {}) =>
  resilient(async (comm, run) => {
    seen("entry", comm.rank, run.generation);
    const state = run.restored ?? { step: 0, hash: run.setup.seed, tickets: [] };
    while (state.step < STEPS) {
      seen(`step ${state.step}`, comm.rank, run.generation);
      await drawTickets(comm, state);
      await mix(comm, run.setup, state);
      if (++state.step % 2 === 1) await run.checkpoint(state);
    }
    const [owners, ...drawn] = await comm.allgather(state.tickets);
    assert.equal(owners.length, STEPS * drawn.length);
    drawn.forEach((tickets, at) =>
      tickets.forEach((ticket) => assert.equal(owners[ticket - 1], at + 1))
    );
    await run.sleep(comm.rank);
    return state.hash;
  }, {
    async setup(comm, { generation }) {
      seen("setup", comm.rank, generation);
      const half = await comm.split({ color: comm.rank % 2, key: -comm.rank });
      const ring = await comm.cartesian({ dims: [0], periodic: true });
      return { half, ring, seed: await comm.scan(7, "sum") };
    },
    ...options,
  });

/** Every id's count must be there at the end, whoever has taken it over. */
export const tally = (options) =>
  resilient(async (comm, run) => {
    const saved = [run.restored, ...run.adopted.map(({ state }) => state)].filter(Boolean);
    const ids = saved.flatMap((state) => state.ids);
    const first = [0, 1, 2, 3, 4].filter((id) => id % comm.size === comm.rank);
    const owners = await comm.allgather(true);
    if (comm.rank === owners.indexOf(true)) {
      first.push(...[0, 1, 2, 3, 4].filter((id) => !owners[id % comm.size]));
    }
    const state = { step: 0, ids: run.restored ? ids : first, sum: 0 };
    for (const part of saved) [state.step, state.sum] = [part.step, state.sum + part.sum];
    while (state.step < 3) {
      state.sum += state.ids.reduce((sum, id) => sum + 10 ** id, 0);
      state.step++;
      await run.checkpoint(state);
    }
    return await comm.allreduce(state.sum, "sum");
  }, options);

/** Under rollback "none": rank 0 has six tasks done, and sends again what was lost with a worker. */
export const farm = (options) =>
  resilient(async (comm) => {
    const again = async (call) => {
      for (;;) {
        try {
          return await call();
        } catch (error) {
          if (error.code !== "PROC_FAILED") throw error;
        }
      }
    };
    if (comm.rank > 0) {
      for (let task; (task = (await again(() => comm.recv({ source: 0 }))).data);) {
        await comm.send(task * task, { dest: 0 });
      }
      return "done";
    }
    const open = [1, 2, 3, 4, 5, 6];
    let sum = 0;
    const workers = Array.from({ length: comm.size - 1 }, (_, at) => at + 1);
    while (open.length > 0) {
      await Promise.all([...workers].map(async (peer) => {
        const task = open.pop();
        if (task === undefined) return;
        const reply = await again(() => comm.sendrecv(task, { dest: peer, source: peer }));
        if (!reply.blank) return void (sum += reply.data);
        open.push(task);
        workers.splice(workers.indexOf(peer), 1);
      }));
    }
    for (const dest of workers) await again(() => comm.send(0, { dest }));
    return sum;
  }, { rollback: "none", critical: [0], ...options });
