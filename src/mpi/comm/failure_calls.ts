import { checkInteger } from "../../wire/errors.ts";
import type { Roster } from "../../wire/messages.ts";
import type { RebuildOptions } from "../dynamic/options.ts";
import { rebuild } from "../dynamic/spawn_connect.ts";
import { never } from "../promises.ts";
import { CommState } from "../state/comm_state.ts";
import { CollectiveCalls } from "./collective_calls.ts";

/**
 * A communicator's calls for dealing with failures. `Comm` is always `Communicator`. It is a
 * parameter so that this file need not import the class that extends it.
 */
export abstract class FailureCalls<Comm> extends CollectiveCalls {
  /**
   * Makes the communicator that a call returns.
   * @internal
   */
  protected abstract wrap(state: CommState, origin?: Roster["origin"]): Comm;

  /**
   * Ends the whole program. The promise never resolves.
   *
   * @param exitCode From 0 to 255. Default 1.
   * @throws {RangeError} If the exit code is invalid.
   */
  abort(exitCode = 1): Promise<never> {
    return this.state.caller.checked(() => {
      this.state.caller.io.abort(checkInteger("An exit code", exitCode, 0, 255));
      return never();
    });
  }

  /**
   * Acknowledges deaths, so that they no longer make wildcard receives and `agree` raise. Local.
   *
   * @param count How many of the first entries of `getFailed` to acknowledge. Default: all.
   * @returns How many are acknowledged now.
   * @throws {RangeError} If `count` is negative.
   */
  ackFailed(count?: number): number {
    return this.state.acknowledge(count);
  }

  /**
   * Gives every survivor the AND of all flags. It works on a revoked communicator too.
   *
   * @param flag A boolean, or a 32-bit integer for a bitwise AND.
   * @throws {ProcFailedError} On all survivors, if a rank died without contributing and some
   *   survivor had not acknowledged that. The error's `flag` is still the agreed value.
   * @throws {NoQuorumError} On the side of a partition that may not decide.
   */
  agree(flag: boolean): Promise<boolean>;
  agree(flag: number): Promise<number>;
  agree(flag: number | boolean): Promise<number | boolean> {
    return this.agreement.agree(flag);
  }

  /**
   * Agrees on which ranks are dead, and turns them into blanks: collectives skip them, and sends to
   * them do nothing. All ranks keep their numbers. Collectives that are still pending fail with the
   * code `VALIDATED`. Collective.
   *
   * @returns The dead ranks.
   * @throws {RevokedError | NoQuorumError} If the communicator is revoked, or there is no quorum.
   */
  validate(): Promise<number[]> {
    return this.agreement.begin("validate", () => this.collectives.validate());
  }

  /**
   * A new communicator of the survivors in their old order, the same on all of them. It works on a
   * revoked communicator, and through further deaths.
   *
   * ```ts
   * comm.revoke();
   * comm = await comm.shrink();
   * ```
   *
   * @throws {NoQuorumError} On the side of a partition that may not decide.
   */
  shrink(): Promise<Comm> {
    return this.agreement.begin("shrink", async () => {
      const { caller, table, settings } = this.state;
      const { survivors, context, origin } = await this.agreement.agreeOnSurvivors("shrink");
      return this.wrap(new CommState(caller, table.with(survivors), context, settings), origin);
    });
  }

  /**
   * A new communicator of the same size and order, with a new rank in the place of each dead one. A
   * new rank runs the program from its start, with this communicator as its world. Like `shrink`,
   * it works on a revoked communicator and through further deaths.
   *
   * @param options Whether only spares may be the replacements.
   * @throws As `shrink`, or the code `SPAWN_FAILED` on all ranks if no replacement can be had.
   */
  rebuild(options: RebuildOptions = {}): Promise<Comm> {
    return this.agreement.begin("rebuild", async () => {
      const { state, origin } = await rebuild(this.state, this.agreement, options);
      return this.wrap(state, origin);
    });
  }
}
