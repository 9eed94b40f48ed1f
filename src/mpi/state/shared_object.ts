import { CollectiveRunner } from "./collective_runner.ts";
import type { CommState } from "./comm_state.ts";

/** The base of `Window` and `SharedFile`. Ranks are numbered as in the communicator that made it. */
export class SharedObject {
  /** The caller's number, from 0. */
  readonly rank: number;
  /** How many ranks there are, the dead included. */
  readonly size: number;
  /** @internal */
  declare protected readonly channel: CommState;
  /** @internal */
  declare protected readonly collectives: CollectiveRunner;

  /** @internal */
  constructor(channel: CommState) {
    this.rank = channel.rank;
    this.size = channel.size;
    Object.defineProperty(this, "channel", { value: channel });
    Object.defineProperty(this, "collectives", { value: new CollectiveRunner(channel) });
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
   * The ranks that this rank knows to be dead, in order of discovery. It only grows.
   */
  getFailed(): number[] {
    return this.channel.pollFailed();
  }
}
