// What each host of a simulated pool of this size receives: while nothing happens, and for each
// join or death. Half of the deaths are kills, and half are freezes that must time out.
import { SimulatedPool, type Traffic } from "../test/support/simulated_pool.ts";

const CHANGES = 20;
/** The time from one change to the next, which outlasts the failure timeout. */
const PAUSE_MS = 15_000;

const pool = new SimulatedPool(Number(Deno.args[0]));
const { clock } = pool.machine;

/** What each host that is there throughout receives in the pause after `change`. */
function trafficAfter(change: () => void): Traffic[] {
  const before = [...pool.live].map((id) => ({ id, ...pool.traffic.get(id)! }));
  change();
  pool.run(PAUSE_MS);
  if (!pool.agrees() || pool.expelled.length > 0) throw new Error("The hosts disagree");
  return before.filter(({ id }) => pool.live.has(id)).map(({ id, messages, bytes }) => {
    const now = pool.traffic.get(id)!;
    return { messages: now.messages - messages, bytes: now.bytes - bytes };
  });
}

const mean = (all: Traffic[], key: keyof Traffic): number =>
  all.reduce((sum, traffic) => sum + traffic[key], 0) / all.length;

pool.run(PAUSE_MS);
const idle = trafficAfter(() => {});
let [joinedAtMs, spreadMs] = [0, 0];
pool.onEvent = (_, { type }) => {
  if (type === "joined") spreadMs = Math.max(spreadMs, clock.nowMs - joinedAtMs);
};
const busy = Array.from({ length: CHANGES }, (_, at) =>
  trafficAfter(() => {
    if (at % 2 === 1) return pool[at % 4 === 1 ? "kill" : "freeze"](pool.anyNode());
    joinedAtMs = clock.nowMs;
    pool.join();
  })).flat();
console.log(JSON.stringify({
  idle: mean(idle, "messages") / (PAUSE_MS / 1000),
  messages: mean(busy, "messages") - mean(idle, "messages"),
  bytes: mean(busy, "bytes") - mean(idle, "bytes"),
  busiest: busy.reduce((most, { messages }) => Math.max(most, messages), 0),
  spread: spreadMs,
  most: Math.max(...[...pool.live].map((id) => pool.connectionsOf(id).size)),
}));
