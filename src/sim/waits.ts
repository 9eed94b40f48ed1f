import type { Actor } from "../actors/actor.ts";
import { type Operation, peerOf, Send } from "../actors/operations.ts";
import type { Call } from "../collectives/call.ts";
import { describeStamp } from "../collectives/stamp.ts";
import type { Roll } from "../mpi/roll.ts";
import type { Outcome } from "../runtime/verdict.ts";
import { ANY } from "../wire/ids.ts";

const MOST_SHOWN = 4;

/** What a stuck rank waits for, in words. Ranks are numbered as in the world. */
export function describeWaits(
  actor: Actor,
  world: Roll,
  outcomes: readonly (Outcome | undefined)[],
  lastAgreement: string,
): string {
  const describe = (operation: Operation): string => {
    const rank = world.rankOf(peerOf(operation));
    const ending = rank === undefined ? undefined : outcomes[rank]?.status;
    const peer = rank === undefined ? "any rank" : `rank ${rank}${ending ? ` (${ending})` : ""}`;
    if ("call" in operation) {
      return `in ${describeStamp((operation.call as Call).stamp)} for ${peer}`;
    }
    const tag = operation.tag === ANY ? "any tag" : `tag ${operation.tag}`;
    return operation instanceof Send
      ? `to send to ${peer}, ${tag}`
      : `to receive from ${peer}, ${tag}`;
  };
  const waits = new Set(actor.mailbox.operations().map(describe));
  if (actor.otherWaits > 0) {
    waits.add(`in ${lastAgreement}() for the ranks that have not called it`);
  }
  if (waits.size === 0) return "for something outside Skein, such as real I/O or a promise";
  const more = waits.size > MOST_SHOWN ? `; and ${waits.size - MOST_SHOWN} more` : "";
  return [...waits].slice(0, MOST_SHOWN).join("; and ") + more;
}
