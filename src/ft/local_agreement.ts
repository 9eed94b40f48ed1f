/**
 * One agreement among ranks that are all in one node. It needs no Paxos: only this node can decide,
 * and if it dies, nobody is left to disagree.
 */
import type { ActorId } from "../wire/ids.ts";
import type { Vote } from "../wire/messages.ts";
import type { Decision } from "./paxos.ts";
import { NOBODY, type Series } from "./series.ts";

export class LocalAgreement {
  readonly votes = new Map<ActorId, Vote>();
  decision: Decision | undefined;

  constructor(
    private readonly series: Series,
    private readonly seq: number,
    private readonly decided: (value: Decision) => void,
  ) {}

  /** Decides once every rank has voted or ended. */
  advance(): void {
    if (this.decision !== undefined) return;
    const vote = this.series.localVote(this.seq, this.votes);
    if (vote !== undefined) this.decided(this.decision = { ...NOBODY, vote });
  }
}
