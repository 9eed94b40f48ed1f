import { checkInteger } from "../../wire/errors.ts";
import { CollectiveCalls } from "./collective_calls.ts";
import { never } from "../state/rank_state.ts";

/** The calls by which ranks learn of failures, agree about them, and end a communicator. */
export class FaultCalls extends CollectiveCalls {
  /** Lets go of the communicator. Local. Operations that are under way still finish. */
  free(): void {
    this.channel.free();
  }

  /** The same as `free`, for `using`. */
  [Symbol.dispose](): void {
    this.free();
  }

  /** Ends the whole job, with this exit status (default 1). */
  abort(exitCode = 1): Promise<never> {
    try {
      this.channel.self.host.abort(checkInteger("An exit code", exitCode, 0, 255));
    } catch (error) {
      return this.channel.self.misuse(error);
    }
    return never();
  }

  /**
   * Acknowledges the first `count` entries of `getFailed` (default all), which quiets wildcard
   * receives and `agree`. Returns how many are acknowledged.
   */
  ackFailed(count?: number): number {
    const { channel } = this;
    if (count !== undefined) checkInteger("The count", count, 0, Number.MAX_SAFE_INTEGER);
    channel.acknowledge(count ?? Infinity);
    return channel.acked;
  }

  /**
   * Gives every survivor the AND of all flags, also on a revoked communicator. If a rank died
   * without contributing and some survivor had not acknowledged that, all raise `ProcFailedError`.
   */
  agree(flag: boolean): Promise<boolean>;
  agree(flag: number): Promise<number>;
  agree(flag: number | boolean): Promise<number | boolean> {
    return this.agreeing.agree(flag);
  }

  /** Agrees on the dead and turns them into blanks, keeping all ranks' numbers. Returns them. */
  validate(): Promise<number[]> {
    return this.agreeing.begin("validate", () => this.agreeing.validate());
  }
}
