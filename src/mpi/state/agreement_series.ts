import { union } from "../../ft/votes.ts";
import { ExpelledError, NoQuorumError } from "../../wire/errors.ts";
import type { Roster, ToActor, Vote } from "../../wire/messages.ts";
import type { CommState } from "./comm_state.ts";

/** One series of agreements, which all ranks number in the order of their calls. */
export class AgreementSeries {
  next = 0;
  /**
   * Whether the next vote must tell the node who takes part. The first one must. After `shrink`
   * every one must, because the node may then forget the series.
   */
  needsRoster: "once" | "always" | "no" = "once";
  /** The agreements that have a number and whose decision this rank has not received. */
  private readonly open = new Set<number>();
  /**
   * The agreements that failed for lack of a quorum, each with its kind of call. Repeating that
   * call resumes the agreement, so the numbers stay in step with the other ranks'.
   */
  private readonly retries = new Map<number, number>();

  constructor(
    private readonly state: CommState,
    private readonly id: number,
    private readonly rules: Pick<Roster, "revokedBy" | "origin">,
  ) {}

  /**
   * Returns the number for the next call. `calls` is its kind, by which a retry is recognised. A
   * uniform collective (see `CollectiveRunner`) passes no kind, because it is never retried.
   */
  reserve(calls?: number): number {
    for (const [seq, earlier] of [...this.retries].sort(([a], [b]) => a - b)) {
      this.retries.delete(seq);
      if (earlier === calls) return seq;
      // The rank made another kind of call instead of retrying. Its old vote still counts, but
      // needs no answer.
      this.open.delete(seq);
    }
    const seq = this.next++;
    this.open.add(seq);
    return seq;
  }

  /** Resolves with the decision, once the deaths in it are known to this rank. */
  vote(seq: number, calls: number, flag: number, highFlag?: number): Promise<Vote> {
    const { state, id } = this;
    const { actor, caller } = state;
    if (actor.isExpelled) return Promise.reject(new ExpelledError());
    const vote: Vote = {
      calls,
      flag,
      highFlag,
      failed: [...state.failed],
      acked: union(state.failed.slice(0, state.acked), [...state.blanks]),
      absent: [],
      left: [],
      revoked: state.isRevoked,
      have: Math.min(...this.open),
    };
    const { promise, resolve, reject } = Promise.withResolvers<Vote>();
    const listener = (event: ToActor): void => {
      const isOurs = event.type === "decided" && event.series === id && event.seq === seq;
      if (!isOurs && event.type !== "expelled") return;
      caller.listeners.delete(listener);
      actor.agreements--;
      const decision = isOurs ? event.decision : undefined;
      for (const rank of decision ? deadIn(decision) : []) caller.markDead(state.actorOf(rank));
      if (actor.isExpelled) return reject(new ExpelledError());
      if (decision === undefined) {
        this.retries.set(seq, calls);
        return reject(new NoQuorumError());
      }
      this.open.delete(seq);
      resolve(decision);
    };
    caller.listeners.add(listener);
    actor.agreements++;
    actor.sendToNode({ type: "vote", series: id, seq, vote, roster: this.roster() });
    actor.endpoint.expect();
    return promise;
  }

  /**
   * Tells the node that this rank will not vote in any further agreement numbered under `below`.
   */
  abstain(below: number): void {
    const roster = this.roster();
    this.state.actor.sendToNode({ type: "abstain", series: this.id, below, roster });
  }

  private roster(): Roster | undefined {
    if (this.needsRoster === "no") return undefined;
    if (this.needsRoster === "once") this.needsRoster = "no";
    const { table: { actors }, settings: { partitions } } = this.state;
    return { actors, partitions, ...this.rules };
  }
}

/**
 * The ranks that a decision counts as dead: those that did not vote, and those that a voter
 * reported.
 */
export function deadIn({ absent, failed }: Vote): number[] {
  return union(absent, failed).toSorted((a, b) => a - b);
}
