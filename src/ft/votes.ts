/**
 * Combines the votes of an agreement. Combining is associative and commutative, apart from the
 * order within lists, so the shape of the Paxos tree does not affect the outcome.
 */
import type { Vote } from "../wire/messages.ts";

/** The vote that changes nothing when combined with another. */
export const NO_VOTE: Vote = {
  calls: 0,
  flag: 0xffffffff,
  failed: [],
  acked: null,
  absent: [],
  left: [],
  revoked: false,
  have: Number.MAX_SAFE_INTEGER,
};

export function combineVotes(a: Vote, b: Vote): Vote {
  return {
    calls: a.calls | b.calls,
    flag: (a.flag & b.flag) >>> 0,
    highFlag: a.highFlag === undefined ? b.highFlag : (a.highFlag & (b.highFlag ?? -1)) >>> 0,
    failed: union(a.failed, b.failed),
    acked: a.acked === null || b.acked === null ? a.acked ?? b.acked : common(a.acked, b.acked),
    absent: union(a.absent, b.absent),
    left: union(a.left, b.left),
    revoked: a.revoked || b.revoked,
    have: Math.min(a.have, b.have),
  };
}

export function union(a: number[], b: number[]): number[] {
  if (a.length === 0 || b.length === 0) return a.length === 0 ? b : a;
  return [...new Set([...a, ...b])];
}

function common(a: number[], b: number[]): number[] {
  if (a.length === 0) return a;
  const inB = new Set(b);
  return a.filter((rank) => inB.has(rank));
}
