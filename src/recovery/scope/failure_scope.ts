import type { Communicator } from "../../mpi/comm/communicator.ts";
import { quietly } from "../../mpi/promises.ts";
import { RevokedError, type SkeinError } from "../../wire/errors.ts";

export interface Revocable {
  revoke(): void;
}

const FAILURES = ["PROC_FAILED", "PROC_FAILED_PENDING", "REVOKED", "NO_QUORUM", "EXPELLED"];

/** Whether an error comes from the loss of a rank, and not from a mistake. */
export function isFailure(error: unknown): boolean {
  return FAILURES.includes((error as SkeinError | undefined)?.code ?? "");
}

/** Agrees on whether every rank says yes. With `survivorsSuffice`, a dead rank's silence is no veto. */
export function vote(comm: Communicator, yes: boolean, survivorsSuffice = false): Promise<boolean> {
  return comm.agree(yes).catch((error) => {
    if (error.code !== "PROC_FAILED") throw error;
    return survivorsSuffice && error.flag === true;
  });
}

/** For each rank of `child`, its rank in `parent`. */
export function ranksIn(parent: Communicator, child: Communicator): number[] {
  return child.group.translate(Array(child.size).keys(), parent.group) as number[];
}

/**
 * A set of communicators, windows and waits that are revoked together, on every rank, when a member
 * dies or any rank calls `break`. Epochs and try blocks are scopes.
 */
export class FailureScope {
  /**
   * Revoking this communicator tells all ranks that the scope is broken. Each rank notices through
   * a probe for a message from itself, so a rank must never send to itself on it.
   */
  readonly control: Communicator;
  isBroken = false;
  private readonly ending = new AbortController();
  private readonly dependants = new Set<Revocable>();

  constructor(parent: Communicator) {
    this.control = parent.createGroup(parent.group, { errorScope: "group" });
    this.control.probe({ source: parent.rank, signal: this.ending.signal }).catch((error) =>
      isFailure(error) && this.break()
    );
  }

  break(): void {
    if (this.isBroken || this.ending.signal.aborted) return;
    this.isBroken = true;
    this.control.revoke();
    for (const dependant of this.dependants) dependant.revoke();
    this.dependants.clear();
  }

  /** Breaks the scope if `error` comes from the loss of a rank. Any other error is thrown again. */
  readonly breakOn = (error: unknown): undefined => {
    if (!isFailure(error)) throw error;
    this.break();
  };

  /** Ends the scope without revoking what depends on it. */
  end(): void {
    this.ending.abort(null);
    this.dependants.clear();
    this.control.free();
  }

  /** Arranges for `dependant` to be revoked when the scope breaks, or at once if it is broken. */
  adopt<T extends Revocable>(dependant: T): T {
    if (this.isBroken) dependant.revoke();
    else this.dependants.add(dependant);
    return dependant;
  }

  release(dependant: Revocable): void {
    this.dependants.delete(dependant);
  }

  /**
   * Waits for `work`, but raises `RevokedError` if the scope breaks first. An agreement needs this:
   * a revoke does not end it, and ranks that have left the scope will never join it.
   */
  race<T>(work: Promise<T>): Promise<T> {
    const { promise, resolve, reject } = Promise.withResolvers<T>();
    const waiter = this.adopt({ revoke: () => reject(new RevokedError()) });
    work.then(resolve, reject).then(() => this.release(waiter));
    return quietly(promise);
  }
}
