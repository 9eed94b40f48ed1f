/**
 * The requests that ranks send to their supervisor, which alone starts ranks and connects programs.
 */
import type { Place } from "../../collectives/layout.ts";
import { ExpelledError, NoQuorumError, SkeinError } from "../../wire/errors.ts";
import type { ActorId } from "../../wire/ids.ts";
import type { ToActor } from "../../wire/messages.ts";
import type { Settings } from "../options.ts";
import { never } from "../promises.ts";
import type { RankState } from "../state/rank_state.ts";
import type { RankTable } from "../state/rank_table.ts";

/** Ranks, and the places of their nodes. */
export interface RankSet {
  actors: readonly ActorId[];
  places: Place[];
}

/**
 * A request that every surviving member sends. The supervisor carries it out once for its `key`, so
 * no single rank's death can leave it half done.
 */
export interface CollectiveRequest {
  key: number;
  members: readonly ActorId[];
  settings: Settings;
}

export type ConnectRequest = CollectiveRequest & {
  type: "accept" | "connect";
  port: string;
  timeoutMs: number | undefined;
  /**
   * Set if this side of an `accept` or a `connect` has failed, so that the other side is told why
   * instead of waiting.
   */
  failure?: string;
};

export type SpawnRequest =
  & CollectiveRequest
  & (
    | { type: "spawn"; module: string; ranks: number; args: string[] }
    | { type: "rebuild"; dead: number[]; sparesOnly: boolean; round: number }
    | { type: "grow"; max: number }
  );

export type SupervisorRequest =
  | SpawnRequest
  | ConnectRequest
  | { type: "openPort" }
  | { type: "closePort"; port: string }
  /** A compiled program wants something of its folder, its input or its output. */
  | { type: "outside"; request: unknown }
  /** What the rank will return if attempt `epoch` of a resilient program is the last. */
  | { type: "offer"; epoch: number; value: unknown };

/** The supervisor's reply: a value, or the code and message of a `SkeinError`. */
export type Answer = { value: unknown } | { code: string; message: string };

/** The other side of an `accept` or a `connect`, and the context that the two share. */
export interface ConnectResult extends RankSet {
  context: number;
  partitions: Settings["partitions"];
}

/**
 * Sends a request and resolves to its answer. It rejects if this rank is expelled or a node becomes
 * unreachable, since the answer might then never come.
 */
export function ask<T>(caller: RankState, request: SupervisorRequest): Promise<T> {
  const { actor } = caller;
  if (caller.io.step?.(request.type)) return never();
  return new Promise((resolve, reject) => {
    const id = ++caller.lastRequestId;
    const listener = (event?: ToActor): void => {
      const order = event?.type === "order"
        ? event.order as { id: number; answer: Answer }
        : undefined;
      if (actor.isExpelled) reject(new ExpelledError());
      else if (order?.id === id) {
        const { answer } = order;
        if ("value" in answer) resolve(answer.value as T);
        else reject(new SkeinError(answer.code, answer.message));
      } else if (actor.unreachable.size > 0) reject(new NoQuorumError());
      else return;
      caller.listeners.delete(listener);
      actor.supervisorRequest = undefined;
    };
    actor.supervisorRequest = request.type;
    caller.io.supervisorRequest(id, request);
    caller.listeners.add(listener);
    listener();
  });
}

/** Asks the supervisor for new ranks, and returns the table that it answers with. */
export async function requestRanks(caller: RankState, request: SpawnRequest): Promise<RankTable> {
  const { actors, places } = await ask<RankSet>(caller, request);
  return caller.addRanks(actors, places);
}
