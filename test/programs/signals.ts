// Programs whose nodes are killed, stopped and disturbed for real. Each rank has a node of its own.
import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { readdirSync, readFileSync, readlinkSync } from "node:fs";
import process from "node:process";
import { codeOf, dispatch, pattern, raises } from "./helpers.ts";

/** Every rank has the list before any goes on. */
async function pidsOf(world) {
  const pids = await world.allgather(process.pid);
  await world.agree(true);
  return pids;
}

/** Resets this process's TCP connections: on Linux, connecting to no address does that. */
function resetConnections() {
  const libc = Deno.dlopen("libc.so.6", {
    connect: { parameters: ["i32", "buffer", "u32"], result: "i32" },
  });
  const established = readFileSync("/proc/self/net/tcp", "utf8").split("\n")
    .map((line) => line.trim().split(/\s+/))
    .filter((fields) => fields[3] === "01")
    .map((fields) => `socket:[${fields[9]}]`);
  return readdirSync("/proc/self/fd").filter((fd) => {
    try {
      return established.includes(readlinkSync(`/proc/self/fd/${fd}`));
    } catch {
      return false;
    }
  }).filter((fd) => libc.symbols.connect(Number(fd), new Uint8Array(16), 16) === 0).length;
}

export default dispatch({
  async killed(world) {
    const pids = await pidsOf(world);
    if (world.rank === 0) console.log(`pids ${pids}`);
    if (world.rank === 0) process.kill(pids[1], "SIGKILL");
    await raises(world.recv({ source: 1 }), "PROC_FAILED");
  },

  async busyThenIdle(world, { sleep, args }) {
    await world.barrier();
    const endMs = performance.now() + Number(args[1]);
    while (world.rank === 1 && performance.now() < endMs);
    await world.barrier();
    await sleep(Number(args[1]));
    await world.barrier();
    return world.getFailed();
  },

  async zombie(world) {
    const pids = await pidsOf(world);
    if (world.rank === 2) {
      // It stops itself: another rank could stop it while it is still in pidsOf.
      const waiting = world.recv({ source: 0, tag: 7 });
      process.kill(process.pid, "SIGSTOP");
      await raises(waiting, "EXPELLED");
      const codes = await Promise.all(
        [world.send("ghost", { dest: 0 }), world.shrink()].map(codeOf),
      );
      world.revoke();
      world.abort(42);
      console.log(`zombie got ${codes}`);
      throw new Error("The zombie's exception counts for nothing");
    }
    await raises(world.barrier(), { code: "PROC_FAILED", ranks: [2] });
    const comm = await world.shrink();
    if (world.rank === 0) {
      process.kill(pids[2], "SIGCONT");
      await Deno.stdin.read(new Uint8Array(1));
    }
    assert.deepEqual([await comm.allreduce(1, "sum"), world.isRevoked], [2, false]);
  },

  async waitsForInput(world) {
    await world.barrier();
    console.log(`pid ${process.pid}`);
    if (world.rank === 0) await Deno.stdin.read(new Uint8Array(1));
    return [await world.agree(true), await world.allreduce(1, "sum"), world.getFailed()];
  },

  async resets(world) {
    const size = (at) => at % 3 === 0 ? 3_000_000 : 5000;
    let resets = 0;
    if (world.rank === 0) {
      await Promise.all(
        [...Array(30).keys()].map((at) => world.send(pattern(size(at), at), { dest: 1, tag: at })),
      );
    } else {
      const arrivals = [...Array(30).keys()].map(() => world.recv({ source: 0 }));
      for (const [at, arrival] of arrivals.entries()) {
        const { data, tag } = await arrival;
        assert.deepEqual([tag, Buffer.compare(data, pattern(size(at), at))], [at, 0]);
        if (at % 6 === 0) resets += resetConnections();
      }
    }
    await world.barrier();
    assert.deepEqual(world.getFailed(), []);
    return resets;
  },

  async twoVanish(world) {
    const pids = await pidsOf(world);
    if (world.rank === 0) { for (const victim of [2, 3]) process.kill(pids[victim], "SIGSTOP"); }
    if (world.rank === 2 || world.rank === 3) await world.recv({ source: 0 });
    return await (await world.shrink()).allgather(world.rank);
  },

  async firstOfTwoVanishes(world) {
    const pids = await pidsOf(world);
    if (world.rank === 1) process.kill(pids[0], "SIGSTOP");
    return [
      await codeOf(world.recv({ source: 1 - world.rank })),
      await world.shrink().then(({ size }) => size, ({ code }) => code),
    ];
  },

  async strangerDies(world) {
    if (world.rank === 3) process.kill(process.pid, "SIGKILL");
    const { code, flag, ranks } = await raises(world.agree(0xff ^ 1 << world.rank), Error);
    return [code, flag, ranks];
  },

  /** Whoever is first kills others at random, often while they are all still recovering. */
  async shrinksToOne(world, { args }) {
    const pids = await pidsOf(world);
    let state = Number(args[1]);
    const random = (
      below,
    ) => (state = (state * 1103515245 + 12345) % 2 ** 31, (state >> 8) % below);
    const order = pids.map((pid, rank) => ({ pid, rank, key: random(1000) })).sort((a, b) =>
      a.key - b.key
    );
    const doomed = order.slice(1);
    let comm = world;
    const sizes = [];
    while (comm.size > 1) {
      const strike = () =>
        doomed.splice(0, 1 + random(2)).forEach(({ pid }) => process.kill(pid, "SIGKILL"));
      try {
        if (world.rank === order[0].rank) setTimeout(strike, random(20));
        while (true) assert.equal(await comm.allreduce(1, "sum"), comm.size);
      } catch (error) {
        if (error.code !== "PROC_FAILED" && error.code !== "REVOKED") throw error;
        comm.revoke();
        if (world.rank === order[0].rank && random(2) === 0) setTimeout(strike, random(3));
        comm = await comm.shrink();
        sizes.push(comm.size);
      }
    }
    return sizes;
  },

  async leaves(world, { signal }) {
    await world.barrier();
    const aborted = new Promise((resolve) => signal.addEventListener("abort", resolve));
    console.log(`pid ${process.pid} of ${world.rank}`);
    if (world.rank === 0) {
      return console.log(`heard ${(await world.recv()).data}, then ${await codeOf(world.recv())}`);
    }
    await aborted;
    await world.send("goodbye", { dest: 0 });
    await world.recv();
  },
});
