/**
 * The calls that bring in new ranks: `spawn`, `rebuild`, `grow`, `accept` and `connect`.
 *
 * Each has the same outcome on all survivors, even if ranks die during the call. It takes two
 * steps:
 *
 * 1. The ranks agree on the request, by a uniform collective or, in `rebuild`, by an agreement on
 *    who is dead. So either all survivors go on to step 2, or none does.
 * 2. Every survivor sends the same request, with the same key, to the supervisor. The supervisor
 *    acts once for each key and gives all the same answer. No rank acts for the others, so no death
 *    can leave the call half done.
 */
import { bcast } from "../../collectives/broadcast.ts";
import { childContext, ignore } from "../../collectives/call.ts";
import { checkSame, type Exchange } from "../../collectives/exchange.ts";
import { barrier } from "../../collectives/shared/algorithms.ts";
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
import type { PortOptions, RebuildOptions, SpawnOptions } from "./options.ts";
import {
  ask,
  type CollectiveRequest,
  type ConnectResult,
  requestRanks,
} from "./supervisor_requests.ts";

/** The two groups of an intercommunicator. The parents or the acceptors are the `low` group. */
export interface GroupPair {
  self: RankState;
  low: RankTable;
  high: RankTable;
  context: number;
  settings: Settings;
}

/** The context of the intercommunicator that the spawn with this key makes. */
export const parentContext = (key: number): number => deriveContext(key, 1);

/**
 * Refuses a communicator that spans two programs, because their supervisors could answer
 * differently.
 */
function checkOneJob({ table, actor }: CommState, call: string): void {
  const job = programOf(nodeOf(actor.id));
  if (table.actors.every((member) => programOf(nodeOf(member)) === job)) return;
  throw new RangeError(`Cannot ${call} on a communicator that spans two jobs`);
}

/**
 * Step 1: builds the request in a uniform collective. If this succeeds on one rank, it succeeds on
 * every survivor.
 */
function agreeOnRequest<T extends object>(
  collectives: CollectiveRunner,
  call: CallName,
  prepare: (exchange: Exchange) => Promise<T>,
): Promise<CollectiveRequest & T> {
  const { state } = collectives;
  return collectives.run(call, async (exchange) => {
    checkOneJob(state, call);
    if (state.blanks.size > 0) {
      throw new RangeError(`Cannot ${call} on a communicator with blanks: shrink or rebuild it`);
    }
    const key = childContext(exchange, state.table.actors);
    return {
      ...await prepare(exchange),
      key,
      members: state.table.actors,
      settings: state.settings,
    };
  }, ignore);
}

export async function spawn(
  collectives: CollectiveRunner,
  module: string | URL,
  options: SpawnOptions,
): Promise<GroupPair> {
  const { caller, table, settings, size } = collectives.state;
  const request = await agreeOnRequest(collectives, "spawn", async (exchange) => {
    if (typeof module !== "string" && !(module instanceof URL)) {
      throw new TypeError(`Cannot spawn ${show(module)}: give a module's URL or path`);
    }
    checkKeys("spawn", options, ["ranks", "args"]);
    const ranks = checkInteger("The number of ranks", options.ranks, 1, MAX_RANKS - size);
    const wanted = { module: String(module), ranks, args: checkArgs(options.args) };
    await checkSame(exchange, "spawn", wanted);
    return wanted;
  });
  const high = await requestRanks(caller, { type: "spawn", ...request });
  return { self: caller, low: table, high, context: parentContext(request.key), settings };
}

export async function grow(collectives: CollectiveRunner, options: { max?: number }) {
  const { caller, settings, size } = collectives.state;
  const request = await agreeOnRequest(collectives, "grow", async (exchange) => {
    checkKeys("grow", options, ["max"]);
    const max = checkInteger('"max"', options.max ?? MAX_RANKS, 0, MAX_RANKS);
    await checkSame(exchange, "grow", { max });
    return { max: Math.min(max, MAX_RANKS - size) };
  });
  const table = await requestRanks(caller, { type: "grow", ...request });
  return new CommState(caller, table, request.key, settings);
}

/**
 * Agrees on the dead and has them replaced, in rounds, until a round finds nobody dead. A
 * replacement calls this too, before its program starts, to join from the next `round`.
 */
export async function rebuild(
  first: CommState,
  firstAgreement: AgreementClient,
  options: RebuildOptions,
  { round, settings } = { round: 0, settings: first.settings },
): Promise<{ state: CommState; origin: Roster["origin"] }> {
  checkKeys("rebuild", options, ["sparesOnly"]);
  checkOneJob(first, "rebuild");
  const { caller } = first;
  const sparesOnly = options.sparesOnly === true;
  for (let [state, agreement] = [first, firstAgreement];; round++) {
    const { dead, context, origin } = await agreement.agreeOnSurvivors("rebuild");
    if (round > 0) state.free();
    if (dead.length === 0) {
      return { state: new CommState(caller, state.table, context, settings), origin };
    }
    if (round >= REBUILD_ROUNDS) {
      throw new SkeinError("SPAWN_FAILED", `Ranks were still dying after ${round} replacements`);
    }
    const request = {
      key: context,
      members: state.table.actors,
      settings,
      dead,
      sparesOnly,
      round,
    };
    const table = await requestRanks(caller, { type: "rebuild", ...request });
    state = new CommState(caller, table, context, interimSettings(settings));
    agreement = new AgreementClient(state, origin);
  }
}

/**
 * The options of the communicators between the rounds of `rebuild`. They must not revoke or abort
 * on a death, because the next round deals with it.
 */
export function interimSettings({ partitions }: Settings): Settings {
  return withDefaults({ partitions });
}

/** Implements `accept` and `connect`. The supervisor pairs the two sides at the port. */
export async function rendezvous(
  collectives: CollectiveRunner,
  type: "accept" | "connect",
  port: string | undefined,
  options: PortOptions,
): Promise<GroupPair> {
  const { state } = collectives;
  const { caller, table, settings, sequence } = state;
  const key = deriveContext(sequence.context, sequence.next);
  const request = await agreeOnRequest(collectives, type, async (exchange) => {
    checkKeys(type, options, ["root", "timeoutMs"]);
    const { root = 0, timeoutMs } = options;
    state.checkRank(`root ${type} at`, root);
    if (timeoutMs !== undefined) checkInteger('"timeoutMs"', timeoutMs, 0, 2 ** 30);
    if (state.rank === root && typeof port !== "string") {
      throw new TypeError(`Cannot ${type} at ${show(port)}: give what openPort() returned`);
    }
    const rootArgs = await bcast(exchange, { port, timeoutMs }, root);
    await barrier(exchange);
    return rootArgs as { port: string; timeoutMs: number | undefined };
  }).catch((error) => {
    // Report the failure at the port, or the other side would wait for this one for ever.
    if (typeof port === "string" && error instanceof SkeinError) {
      const fields = { key, members: table.actors, settings, port, timeoutMs: undefined };
      quietly(ask(caller, { type, ...fields, failure: messageOf(error) }));
    }
    throw error;
  });
  const peer = await ask<ConnectResult>(caller, { type, ...request });
  const other = caller.addRanks(peer.actors, peer.places);
  const [low, high] = type === "accept" ? [table, other] : [other, table];
  // Both sides must follow the same rules in an agreement, whatever their own options.
  const shared = withDefaults({ partitions: peer.partitions, uniform: "local" }, settings);
  return { self: caller, low, high, context: peer.context, settings: shared };
}
