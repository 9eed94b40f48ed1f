/**
 * Where a module stops for a snapshot.
 *
 * A module is "at rest" while it is in a wait that a restored copy could take up again. That is the
 * wait of many calls, and also a detour that it is sent on before a call or at a tick of its loops.
 * While the guard holds it, such a wait does not end, even if what it waits for has come.
 */
import type { Instance } from "./instance.ts";

/** Whoever takes the snapshots. */
export interface Guard {
  /** Whether the module must stay at rest, once it is there. */
  holds(): boolean;
  /** Is called often while the module runs. It may return something to wait for. */
  look(): Promise<void> | undefined;
  /** The same, before an MPI call. */
  lookBeforeMpi(): Promise<void> | undefined;
}

export class Gate {
  isAtRest = false;
  /** Whether the next MPI call must ask the guard. Most need not, which saves reading the clock. */
  isAlert = false;
  /** How many MPI calls are unfinished. One that runs a function of the program's cannot be saved. */
  openCalls = 0;
  guard: Guard | undefined = undefined;
  private held: (() => void)[] = [];

  /** `isGuarded` says whether the module will have a guard. */
  constructor(private readonly instance: Instance, readonly isGuarded: boolean) {}

  /** Whether the module is at rest, and stays there. */
  get isStopped(): boolean {
    return this.isAtRest && this.guard?.holds() === true;
  }

  /** Call when the module begins a wait that a restored copy could take up again, if need be in an MPI call. */
  rest(isInMpi = false): void {
    this.isAtRest = this.openCalls === Number(isInMpi);
  }

  /** Runs `next` now, or once the module is no longer stopped. */
  pass(next: () => void): void {
    if (this.isStopped) this.held.push(next);
    else next();
  }

  /** Call when the guard may have let go. */
  review(): void {
    const { held } = this;
    this.held = [];
    for (const next of held) this.pass(next);
  }

  /** Call when a wait has ended. */
  leave(): void {
    this.isAtRest = false;
    this.isAlert = this.isGuarded;
  }

  /** Waits at rest. A restored module makes the whole import's call again. */
  atRest<T>(promise: Promise<T>): Promise<T> {
    this.rest();
    return new Promise((resolve, reject) => {
      const end = (value: T): void => {
        this.leave();
        resolve(value);
      };
      promise.then((value) => this.pass(() => end(value)), reject);
    });
  }

  /** The import that a module's loops call every so often. */
  tick(): number | Promise<number> {
    const detour = this.detour(false);
    return detour === undefined ? 0 : this.atRest(detour).then(() => 0);
  }

  /** Makes an import begin with a detour, if the guard wants one. */
  guarding<Args extends unknown[]>(
    call: (...args: Args) => number | Promise<number>,
  ): (...args: Args) => number | Promise<number> {
    if (!this.isGuarded) return call;
    return (...args) => {
      const detour = this.detour(false);
      // The call may print, which the guard must know before a message leaves.
      this.isAlert = true;
      return detour === undefined ? call(...args) : this.atRest(detour).then(() => call(...args));
    };
  }

  /** What the module must wait for before it goes on, if anything. */
  detour(isBeforeMpi: boolean): Promise<void> | undefined {
    const { guard } = this;
    if (guard === undefined || this.instance.isNested) return undefined;
    if (this.openCalls === 0 && guard.holds()) return Promise.resolve();
    return isBeforeMpi ? guard.lookBeforeMpi() : guard.look();
  }
}
