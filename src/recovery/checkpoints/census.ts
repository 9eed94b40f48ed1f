/** The first step of a checkpoint, in which the ranks add up what each of them has to tell. */
import { nameRanks, SkeinError } from "../../wire/errors.ts";
import type { Epoch } from "../resilient/epoch.ts";

/** At one rank: messages sent less messages received, and the operations that are under way. */
export type Balance = [messages: number, pending: number];

const FACTS = [
  /** The rank's state differs from the one that it was restored with. */
  "hasChanged",
  /** Its host has been asked to leave. */
  "isLeaving",
  /** The whole program has been told to stop. */
  "isStopping",
  /** It has heard that spares are waiting. */
  "hasSpares",
  /** Its last write to the cache folder is still under way, or has failed. */
  "isWriting",
  "hasWriteFailed",
] as const;

/** What one rank tells the others; or, as the result, whether that holds for any rank. */
export type Census = Partial<Record<typeof FACTS[number], boolean>>;

/**
 * Collective. Throws on all ranks if a message or a collective is under way: a message that is sent
 * before a checkpoint and received after it would be lost in a rollback.
 */
export async function takeCensus(
  { control }: Epoch,
  balance: Balance,
  own: Census,
  action: string,
): Promise<Census> {
  const counts = Float64Array.of(...balance, ...FACTS.map((fact) => Number(own[fact] === true)));
  const [messages, pending, ...sums] = await control.collectiveAs("checkpoint", counts, "sum");
  if (messages === 0 && pending === 0) {
    return Object.fromEntries(FACTS.map((fact, at) => [fact, sums[at] > 0]));
  }
  const all = await control.allgather(balance);
  const busy = [...all.keys()].filter((rank) => all[rank]?.[1] > 0);
  const what = messages === 0
    ? `operations are still under way at ${nameRanks(busy)}`
    : `${messages} more message${messages === 1 ? " has" : "s have"} been sent than received`;
  throw new SkeinError("MESSAGE_CROSSES", `Cannot ${action}: ${what}`);
}
