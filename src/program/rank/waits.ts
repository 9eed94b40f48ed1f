/** What a rank is waiting for: collected on its thread, and put into words by the supervisor. */
import type { Actor } from "../../actors/actor.ts";
import { type Operation, peerOf, Send } from "../../actors/operations.ts";
import type { Call } from "../../collectives/call.ts";
import { describeStamp } from "../../collectives/stamp.ts";
import { type ActorId, ANY } from "../../wire/ids.ts";

const WAITS_SHOWN = 4;

/** Only the supervisor knows the name of a peer, which goes between the two texts. */
export type Wait = [before: string, peer?: ActorId, after?: string];

export interface Waits {
  first: Wait[];
  count: number;
  /**
   * Whether the rank awaits something that only other ranks of its program can give it. A receive
   * that is posted but not awaited does not count, nor does a request to the supervisor.
   */
  isBlocked: boolean;
  /** The functions of a compiled program that the rank is in. */
  place?: string;
}

/** Knows each rank's name, and whether it still runs. The supervisor's `OutcomeTracker` is one. */
interface RankDirectory {
  describe(actor: ActorId): { name: string; status: string } | undefined;
}

function waitOf(operation: Operation): Wait {
  const peer = peerOf(operation);
  if ("call" in operation) {
    return [`in ${describeStamp((operation.call as Call).stamp)} for `, peer];
  }
  const tag = operation.tag === ANY ? "any tag" : `tag ${operation.tag}`;
  return [operation instanceof Send ? "to send to " : "to receive from ", peer, `, ${tag}`];
}

/** The wait of a collective, as opposed to that of a send or a receive. */
export function isCollectiveWait([before]: Wait): boolean {
  return before.startsWith("in ");
}

/** `explain` may replace the waits of Skein's own calls by those of the user's. */
export function waitsOf(actor: Actor, explain = (waits: Wait[]): Wait[] => waits): Waits {
  // A probe for a message from oneself is how an epoch or a try block listens for its end.
  const operations = actor.mailbox.operations().filter((operation) =>
    operation instanceof Send || !operation.peeks ||
    (operation.source !== actor.id && !("isListener" in operation))
  );
  const all = operations.map(waitOf);
  if (actor.agreements > 0) {
    all.push([`in ${actor.lastAgreement}() for the ranks that have not called it`]);
  }
  if (actor.accesses > 0) all.push(["for a window's lock or access"]);
  if (actor.supervisorRequest !== undefined) {
    all.push([`in ${actor.supervisorRequest}() for the supervisor`]);
  }
  const distinct = [...new Map(explain(all).map((wait) => [wait.join(), wait])).values()];
  const isAwaited = actor.agreements + actor.accesses > 0 ||
    operations.some((operation) => !("isAwaited" in operation) || operation.isAwaited);
  const isBlocked = isAwaited && distinct.length > 0 && actor.supervisorRequest === undefined;
  return { first: distinct.slice(0, WAITS_SHOWN), count: distinct.length, isBlocked };
}

/** Puts a rank's waits into words. Peers are named by their ranks in the world. */
export function describeWaits({ first, count, place }: Waits, tracker: RankDirectory): string {
  if (count === 0 && place) return `waits ${place}`;
  if (count === 0) return "waits for something outside Skein, such as real I/O or a promise";
  const nameOf = (peer: ActorId): string => {
    const { name = "any rank", status = "running" } = tracker.describe(peer) ?? {};
    return status === "running" ? name : `${name} (${status})`;
  };
  const texts = first.map(([before, peer, after = ""]) =>
    before + (peer === undefined ? "" : nameOf(peer)) + after
  );
  const more = count > first.length ? [`${count - first.length} more`] : [];
  return `waits ${[...texts, ...more].join("; and ")}${place ? `, ${place}` : ""}`;
}
