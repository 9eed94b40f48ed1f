import type { Actor } from "../actors/actor.ts";
import { type Operation, peerOf, Send } from "../actors/operations.ts";
import type { Call } from "../collectives/call.ts";
import { describeStamp } from "../collectives/stamp.ts";
import type { Verdict } from "../runtime/verdict.ts";
import { ANY } from "../wire/ids.ts";

const MOST_SHOWN = 4;

/** What a stuck rank waits for, in words. Ranks are numbered as in the world. */
export function describeWaits(
  actor: Actor,
  verdict: Verdict,
  lastAgreement: string,
): string {
  const describe = (operation: Operation): string => {
    const { name = "any rank", status = "running" } = verdict.describe(peerOf(operation)) ?? {};
    const peer = status === "running" ? name : `${name} (${status})`;
    if ("call" in operation) {
      return `in ${describeStamp((operation.call as Call).stamp)} for ${peer}`;
    }
    const tag = operation.tag === ANY ? "any tag" : `tag ${operation.tag}`;
    return operation instanceof Send
      ? `to send to ${peer}, ${tag}`
      : `to receive from ${peer}, ${tag}`;
  };
  const waits = new Set(actor.mailbox.operations().map(describe));
  if (actor.agreements > 0) {
    waits.add(`in ${lastAgreement}() for the ranks that have not called it`);
  }
  if (actor.accesses > 0) waits.add("for a window's lock or access");
  if (waits.size === 0) return "for something outside Skein, such as real I/O or a promise";
  const more = waits.size > MOST_SHOWN ? `; and ${waits.size - MOST_SHOWN} more` : "";
  return [...waits].slice(0, MOST_SHOWN).join("; and ") + more;
}
