import { CollectiveRunner } from "./collective_runner.ts";
import type { CommState } from "./comm_state.ts";

/** The base of `Window` and `SharedFile`. Ranks are numbered as in the communicator that made it. */
export class SharedObject {
  /** The caller's number, from 0. */
  readonly rank: number;
  /** How many ranks there are, the dead included. */
  readonly size: number;
  /** @internal */
  declare protected readonly state: CommState;
  /** @internal */
  declare protected readonly collectives: CollectiveRunner;

  /** @internal */
  constructor(state: CommState) {
    this.rank = state.rank;
    this.size = state.size;
    Object.defineProperty(this, "state", { value: state });
    Object.defineProperty(this, "collectives", { value: new CollectiveRunner(state) });
  }

  /**
   * Makes all pending and later operations on this object raise `RevokedError` on every rank. One
   * rank's call is enough, and it cannot be undone. The communicator that made it is not affected.
   */
  revoke(): void {
    this.state.caller.io.step?.("revoke");
    this.state.revoke();
  }

  /** Whether this rank has heard of a revoke. */
  get isRevoked(): boolean {
    this.state.caller.poll();
    return this.state.isRevoked;
  }

  /**
   * The ranks that this rank knows to be dead, in order of discovery. It only grows.
   */
  getFailed(): number[] {
    return this.state.pollFailed();
  }
}
