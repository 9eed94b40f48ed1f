import type { CommState } from "../state/comm_state.ts";

/** What communicators, windows and files have in common: some ranks, and a fate that they share. */
export class Revocable {
  /** The caller's number, from 0. */
  readonly rank: number;
  /** How many ranks there are, the dead included. */
  readonly size: number;
  /** @internal */
  declare protected readonly channel: CommState;

  /** @internal */
  constructor(channel: CommState) {
    this.rank = channel.rank;
    this.size = channel.size;
    Object.defineProperty(this, "channel", { value: channel });
  }

  /**
   * Makes all pending and later operations on this raise `RevokedError`, on every rank, so that all
   * of them come to recover. One rank is enough, and it is final.
   */
  revoke(): void {
    this.channel.self.host.step?.("revoke");
    this.channel.revoke();
  }

  /** Whether this rank has heard of a revoke. */
  get isRevoked(): boolean {
    this.channel.self.poll();
    return this.channel.isRevoked;
  }

  /**
   * The ranks that this rank knows to be dead, in order of discovery. It only grows. On an
   * intercommunicator they are remote ranks.
   */
  getFailed(): number[] {
    this.channel.self.poll();
    this.channel.tell(this.channel.failed);
    return [...this.channel.failed];
  }
}
