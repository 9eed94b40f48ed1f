// Cases for spawn, intercommunicators, rebuild and grow. A spawned rank runs its parents' case.
import assert from "node:assert/strict";
import { codeOf, dispatch, raises, until } from "./helpers.ts";

const SELF = import.meta.url.replace(/\?.*/, "");
const spawn = (comm, ranks, ...args) => comm.spawn(SELF, { ranks, args });
const range = (length) => Array.from({ length }, (_, at) => at);

/** Three parents and two children. */
const family = (body) => async (world, context) => {
  const inter = context.parent ?? await spawn(world, 2, ...context.args);
  return await body(inter, context.parent !== null, context, world);
};

export const cases = {
  intercommunicator: family(async (inter, isChild, context, world) => {
    const { rank, size, remoteSize } = inter;
    assert.deepEqual([size, remoteSize], isChild ? [2, 3] : [3, 2]);
    assert.deepEqual([world.size, context.origin], [size, isChild ? "spawn" : "start"]);
    assert.equal(inter.group.compare(world.group), "identical");
    assert.equal(inter.remoteGroup.difference(world.group).size, remoteSize);
    const own = (isChild ? 100 : 10) + rank;
    const theirs = range(remoteSize).map((at) => (isChild ? 10 : 100) + at);
    const sends = range(remoteSize).map((dest) => inter.send(own, { dest }));
    for (const source of range(remoteSize)) {
      assert.equal((await inter.recv({ source })).data, theirs[source]);
    }
    await Promise.all(sends);
    await inter.barrier();
    assert.deepEqual(await inter.allgather(own), theirs);
    assert.equal(await inter.allreduce(own, "sum"), isChild ? 33 : 201);
    assert.deepEqual(await inter.alltoall(theirs), theirs.map(() => own));
    const root = isChild ? 1 : rank === 1 ? "self" : null;
    assert.equal(await inter.bcast(own, { root }), isChild ? 11 : undefined);
    assert.deepEqual(await inter.gather(own, { root }), root === "self" ? theirs : undefined);
    assert.equal(await inter.reduce(own, "max", { root }), root === "self" ? 101 : undefined);
    assert.equal(await inter.scatter(theirs, { root }), isChild ? own : undefined);
    assert.equal(await inter.agree(isChild ? 0b0111 : 0b1110 ^ (rank << 1)), isChild ? 8 : 7);
    const merged = await inter.merge({ high: !isChild });
    assert.deepEqual(await merged.allgather(own), [100, 101, 10, 11, 12]);
  }),

  intercommunicatorFailures: family(async (inter, isChild, context) => {
    await inter.agree(true);
    if (isChild && inter.rank === 0) await context.crash();
    await raises(inter.agree(true), { code: "PROC_FAILED", ranks: isChild ? [] : [0] });
    assert.deepEqual(inter.getFailed(), isChild ? [] : [0]);
    inter.ackFailed();
    assert.equal(await inter.agree(isChild), !isChild);
    if (isChild) inter.revoke();
    await raises(inter.recv({ source: 1 }), "REVOKED");
    const shrunk = await inter.shrink();
    assert.deepEqual([shrunk.size, shrunk.remoteSize], isChild ? [1, 3] : [3, 1]);
    assert.equal(await (await shrunk.merge()).allreduce(1, "sum"), 4);
  }),

  async failedSpawns(world, context) {
    assert.equal(context.parent, null);
    const attempt = (name) => world.spawn(new URL(name, SELF), { ranks: 2 });
    await raises(attempt("./absent.ts"), { code: "SPAWN_FAILED", message: /no such file/ });
    await raises(attempt("./helpers.ts"), { code: "SPAWN_FAILED", message: /is not a program/ });
    await raises(spawn(world, 1 + world.rank), { code: /MISMATCH|COLLECTIVE_FAILED/ });
    await raises(spawn(world, 0), RangeError);
    await world.barrier();
  },

  async ports(world) {
    const half = await world.split({ color: Number(world.rank > 0) });
    const port = await world.bcast(world.rank === 0 ? await world.openPort() : "", { root: 0 });
    if (world.rank === 0) await raises(half.accept(port, { timeoutMs: 1 }), "CONNECT_FAILED");
    await world.barrier();
    const inter = await (world.rank === 0 ? half.accept(port) : half.connect(port));
    assert.deepEqual(await inter.allgather(world.rank), world.rank === 0 ? [1, 2] : [0]);
    if (world.rank === 0) await world.closePort(port);
    await world.barrier();
    await raises(half.connect(port), "CONNECT_FAILED");
    await raises(half.connect("no port"), "CONNECT_FAILED");
  },

  /** Rank 1 dies, and so does its first replacement. */
  async rebuild(world, context) {
    let comm = world;
    for (;;) {
      if (comm.rank === 1 && context.generation < 2) await context.crash();
      const generations = await comm.allgather(context.generation).catch(() => comm.revoke());
      if (await comm.agree(generations !== undefined).catch(() => false)) {
        assert.deepEqual(generations, [0, 2, 0]);
        assert.equal(context.origin, comm.rank === 1 ? "rebuild" : "start");
        return;
      }
      const { rank } = comm;
      comm = await comm.rebuild();
      assert.equal(comm.rank, rank);
    }
  },

  /** With two spares. */
  async spares(world, context) {
    let comm = world;
    if (context.origin === "start") comm = await comm.grow({ max: 1 });
    if (context.origin !== "rebuild") {
      assert.deepEqual(await comm.allgather(context.origin), ["start", "start", "start", "grow"]);
      await comm.agree(true);
      if (comm.rank === 0) await context.crash();
      comm = await comm.rebuild({ sparesOnly: true });
    }
    comm = await comm.grow();
    assert.equal(comm.size, 4);
    if (comm.rank === 2) await context.crash();
    await raises(comm.rebuild({ sparesOnly: true }), { code: "SPAWN_FAILED", message: /0 spares/ });
    assert.equal((await comm.shrink()).size, 3);
  },

  /** Each round kills the last rank, shrinks, spawns and merges. Every fifth child dies at once. */
  async churn(world, context) {
    const rounds = Number(context.args[1]);
    let [comm, round] = [world, 0];
    if (context.parent !== null) {
      round = Number(context.args[2]);
      if (context.args[3] === "doomed") await context.crash();
      comm = await context.parent.merge({ high: true });
    }
    for (; round < rounds; round++) {
      assert.equal(await comm.allreduce(1, "sum"), 4);
      await comm.agree(true);
      if (comm.rank === 3) await context.crash();
      const shrunk = await comm.shrink();
      comm.free();
      for (const fate of round % 5 === 0 ? ["doomed", "sound"] : ["sound"]) {
        using inter = await spawn(shrunk, 1, "churn", String(rounds), String(round + 1), fate);
        if (fate === "doomed") await raises(inter.merge(), "PROC_FAILED");
        else comm = await inter.merge();
      }
      shrunk.free();
    }
    assert.equal(await comm.allreduce(1, "sum"), 4);
  },

  /** For `explore`: every survivor reports what each call did. */
  async spawnAndMerge(world, context) {
    let inter = context.parent;
    const spawned = inter
      ? "ok"
      : await codeOf(spawn(world, 2, ...context.args).then((made) => inter = made));
    if (inter === null) return [spawned];
    let merged;
    const outcome = await codeOf(inter.merge().then((made) => merged = made));
    return [spawned, outcome, merged && (await merged.shrink()).size];
  },

  /** For `explore`: rank 1 dies once, and the loop must outlast any further death. */
  async rebuildLoop(world, context) {
    if (world.rank === 1 && context.generation === 0) await context.crash();
    for (let comm = world;; comm = await comm.rebuild()) {
      const ranks = await comm.allgather(comm.rank).catch(() => comm.revoke());
      if (await comm.agree(ranks !== undefined).catch(() => false)) return ranks;
    }
  },

  /** Two jobs: "server" prints a port, and "client" is given it. */
  async meeting(world, context) {
    const [, side, given, fate] = context.args;
    const port = side === "server" && world.rank === 0 ? await world.openPort() : given;
    if (side === "server" && world.rank === 0) console.log(`port ${port}`);
    const inter = await (side === "server" ? world.accept(port) : world.connect(port));
    const merged = await inter.merge();
    console.log(`${side} ${await merged.allgather(side)}`);
    await merged.agree(true);
    if (fate !== "waits") return;
    console.log("waiting");
    await until(context, () => merged.getFailed().length === inter.remoteSize);
    console.log(`${side} is left with ${(await merged.shrink()).size}`);
  },
};

export default dispatch(cases);
