import { union } from "../../ft/votes.ts";
import { ExpelledError, NoQuorumError } from "../../wire/errors.ts";
import type { Roster, ToActor, Vote } from "../../wire/messages.ts";
import type { CommState } from "./comm_state.ts";

/** One numbered series of agreements. */
export class AgreementSeries {
  next = 0;
  /** The node must be told who takes part before the first vote, and may forget after `shrink`. */
  needsRoster: "once" | "always" | "no" = "once";
  /** Numbered, and not yet decided here. */
  private readonly open = new Set<number>();
  /** Given up for lack of a quorum, with the kind of call. The same call takes one up again. */
  private readonly retries = new Map<number, number>();

  constructor(
    private readonly state: CommState,
    private readonly id: number,
    private readonly rules: Pick<Roster, "revokedBy" | "origin">,
  ) {}

  /** A uniform call is never repeated, and so has no `calls`. */
  reserve(calls?: number): number {
    for (const [seq, earlier] of [...this.retries].sort(([a], [b]) => a - b)) {
      this.retries.delete(seq);
      if (earlier === calls) return seq;
      // The rank has gone on to something else. Its vote stands, and it needs no answer.
      this.open.delete(seq);
    }
    const seq = this.next++;
    this.open.add(seq);
    return seq;
  }

  /** Resolves with the decision, once the deaths in it are known to this rank. */
  vote(seq: number, calls: number, flag: number, highFlag?: number): Promise<Vote> {
    const { state, id } = this;
    const { actor, self } = state;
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
      self.listeners.delete(listener);
      actor.agreements--;
      const decision = isOurs ? event.decision : undefined;
      for (const rank of decision ? deadIn(decision) : []) self.markDead(state.actorOf(rank));
      if (actor.isExpelled) return reject(new ExpelledError());
      if (decision === undefined) {
        this.retries.set(seq, calls);
        return reject(new NoQuorumError());
      }
      this.open.delete(seq);
      resolve(decision);
    };
    self.listeners.add(listener);
    actor.agreements++;
    actor.sendToNode({ type: "vote", series: id, seq, vote, roster: this.roster() });
    actor.endpoint.expect();
    return promise;
  }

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

export function deadIn({ absent, failed }: Vote): number[] {
  return union(absent, failed).toSorted((a, b) => a - b);
}
