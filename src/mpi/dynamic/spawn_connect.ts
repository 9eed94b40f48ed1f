/** The calls that bring in new ranks: `spawn`, `rebuild`, `grow`, `accept` and `connect`. */
import { bcast } from "../../collectives/broadcast.ts";
import { childContext, ignore } from "../../collectives/call.ts";
import { barrier, checkSame, type Exchange } from "../../collectives/exchange.ts";
import type { CallName } from "../../collectives/stamp.ts";
import { checkInteger, messageOf, show, SkeinError } from "../../wire/errors.ts";
import { deriveContext, nodeOf, programOf } from "../../wire/ids.ts";
import { MAX_RANKS, REBUILD_ROUNDS } from "../../wire/limits.ts";
import type { Roster } from "../../wire/messages.ts";
import { checkArgs, checkKeys, type Settings, withDefaults } from "../options.ts";
import { quietly } from "../promises.ts";
import { AgreementClient } from "../state/agreement_client.ts";
import type { CollectiveRunner } from "../state/collective_runner.ts";
import { CommState } from "../state/comm_state.ts";
import type { RankState } from "../state/rank_state.ts";
import type { RankTable } from "../state/rank_table.ts";
import {
  ask,
  type CollectiveRequest,
  type ConnectResult,
  type RankSet,
  type SpawnRequest,
} from "./supervisor_requests.ts";

/** What to start. */
export interface SpawnOptions {
  ranks: number;
  /** The new ranks' `context.args`. */
  args?: readonly string[];
}

/** Where replacements come from. */
export interface RebuildOptions {
  /** Takes only spares, and raises `SPAWN_FAILED` on all ranks if too few wait. Default false. */
  sparesOnly?: boolean;
}

/** How to wait at a port. */
export interface PortOptions {
  /** The rank whose port and timeout count. Default 0. */
  root?: number;
  /** Raises `CONNECT_FAILED` after this long. Default: never. */
  timeoutMs?: number;
}

/** What an intercommunicator is made from. Parents and acceptors are the `low` group. */
export interface Bridge {
  self: RankState;
  low: RankTable;
  high: RankTable;
  context: number;
  settings: Settings;
}

/** The context of the intercommunicator that the spawn with this key makes. */
export const parentContext = (key: number): number => deriveContext(key, 1);

/** Two supervisors would each answer in their own way. */
function checkOneJob({ roll, actor }: CommState, call: string): void {
  const job = programOf(nodeOf(actor.id));
  if (roll.actors.every((member) => programOf(nodeOf(member)) === job)) return;
  throw new RangeError(`Cannot ${call} on a communicator that spans two jobs`);
}

function jointOf({ roll, settings }: CommState, key: number): CollectiveRequest {
  return { key, members: roll.actors, settings };
}

/** If this succeeds anywhere it succeeds on every survivor, and all go on to the supervisor. */
function resolveJointly<T extends object>(
  collectives: CollectiveRunner,
  call: CallName,
  prepare: (exchange: Exchange) => Promise<T>,
): Promise<CollectiveRequest & T> {
  const { channel } = collectives;
  return collectives.run(call, async (exchange) => {
    checkOneJob(channel, call);
    if (channel.blanks.size > 0) {
      throw new RangeError(`Cannot ${call} on a communicator with blanks: shrink or rebuild it`);
    }
    const key = childContext(exchange, channel.roll.actors);
    return { ...await prepare(exchange), ...jointOf(channel, key) };
  }, ignore);
}

/** Asks the supervisor for new ranks, and returns the table that it answers with. */
async function requestRanks(self: RankState, request: SpawnRequest): Promise<RankTable> {
  const { actors, places } = await ask<RankSet>(self, request);
  return self.meet(actors, places);
}

export async function spawn(
  collectives: CollectiveRunner,
  module: string | URL,
  options: SpawnOptions,
): Promise<Bridge> {
  const { self, roll, settings, size } = collectives.channel;
  const joint = await resolveJointly(collectives, "spawn", async (exchange) => {
    if (typeof module !== "string" && !(module instanceof URL)) {
      throw new TypeError(`Cannot spawn ${show(module)}: give a module's URL or path`);
    }
    checkKeys("spawn", options, ["ranks", "args"]);
    const ranks = checkInteger("The number of ranks", options.ranks, 1, MAX_RANKS - size);
    const wanted = { module: String(module), ranks, args: checkArgs(options.args) };
    await checkSame(exchange, "spawn", wanted);
    return wanted;
  });
  const high = await requestRanks(self, { type: "spawn", ...joint });
  return { self, low: roll, high, context: parentContext(joint.key), settings };
}

export async function grow(
  collectives: CollectiveRunner,
  options: { max?: number },
): Promise<CommState> {
  const { self, settings, size } = collectives.channel;
  const joint = await resolveJointly(collectives, "grow", async (exchange) => {
    checkKeys("grow", options, ["max"]);
    const max = checkInteger('"max"', options.max ?? MAX_RANKS, 0, MAX_RANKS);
    await checkSame(exchange, "grow", { max });
    return { max: Math.min(max, MAX_RANKS - size) };
  });
  const table = await requestRanks(self, { type: "grow", ...joint });
  return new CommState(self, table, joint.key, settings);
}

/**
 * Counts the dead and replaces them, until a count finds none. The new ranks join in from the next
 * `round`, before their program starts.
 */
export async function rebuild(
  first: CommState,
  firstAgreeing: AgreementClient,
  options: RebuildOptions,
  { round, settings } = { round: 0, settings: first.settings },
): Promise<{ channel: CommState; origin: Roster["origin"] }> {
  checkKeys("rebuild", options, ["sparesOnly"]);
  checkOneJob(first, "rebuild");
  const { self } = first;
  const sparesOnly = options.sparesOnly === true;
  for (let [channel, agreeing] = [first, firstAgreeing];; round++) {
    const { dead, context, origin } = await agreeing.census("rebuild");
    if (round > 0) channel.free();
    if (dead.length === 0) {
      return { channel: new CommState(self, channel.roll, context, settings), origin };
    }
    if (round >= REBUILD_ROUNDS) {
      throw new SkeinError("SPAWN_FAILED", `Ranks were still dying after ${round} replacements`);
    }
    const request = { ...jointOf(channel, context), settings, dead, sparesOnly, round };
    const table = await requestRanks(self, { type: "rebuild", ...request });
    channel = new CommState(self, table, context, interim(settings));
    agreeing = new AgreementClient(channel, origin);
  }
}

/** A death between two rounds of `rebuild` is for the next round to deal with. */
export function interim({ partitions }: CommState["settings"]): CommState["settings"] {
  return withDefaults({ partitions });
}

export async function meet(
  collectives: CollectiveRunner,
  type: "accept" | "connect",
  port: string | undefined,
  options: PortOptions,
): Promise<Bridge> {
  const { channel } = collectives;
  const { self, roll, settings, sequence } = channel;
  const key = deriveContext(sequence.context, sequence.next);
  const joint = await resolveJointly(collectives, type, async (exchange) => {
    checkKeys(type, options, ["root", "timeoutMs"]);
    const { root = 0, timeoutMs } = options;
    channel.checkRank(`root ${type} at`, root);
    if (timeoutMs !== undefined) checkInteger('"timeoutMs"', timeoutMs, 0, 2 ** 30);
    if (channel.rank === root && typeof port !== "string") {
      throw new TypeError(`Cannot ${type} at ${show(port)}: give what openPort() returned`);
    }
    const terms = await bcast(exchange, { port, timeoutMs }, root);
    await barrier(exchange);
    return terms as { port: string; timeoutMs: number | undefined };
  }).catch((error) => {
    // The other side must not go on waiting for this one.
    if (typeof port === "string" && error instanceof SkeinError) {
      const request = { ...jointOf(channel, key), port, timeoutMs: undefined };
      quietly(ask(self, { type, ...request, failure: messageOf(error) }));
    }
    throw error;
  });
  const peer = await ask<ConnectResult>(self, { type, ...joint });
  const other = self.meet(peer.actors, peer.places);
  const [low, high] = type === "accept" ? [roll, other] : [other, roll];
  // Both sides must follow the same rules in an agreement, whatever their own options.
  const shared = withDefaults({ partitions: peer.partitions, uniform: "local" }, settings);
  return { self, low, high, context: peer.context, settings: shared };
}
