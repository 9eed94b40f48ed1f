/**
 * One run of a resilient program's body (the user's function), from its entry until it returns or
 * is given up.
 */
import type { Communicator } from "../../mpi/comm/communicator.ts";
import { quietly } from "../../mpi/promises.ts";
import type { Context } from "../../program/rank/rank.ts";
import { ABANDONED, type RecoveryHooks } from "../../program/rank/recovery_hooks.ts";
import { fromBytes } from "../../wire/codec.ts";
import { RevokedError, show } from "../../wire/errors.ts";
import type { CheckpointInterval } from "./interval.ts";

/** How a library keeps its state in the program's checkpoints. */
export interface Registration<T> {
  /** Returns the state to store. It is called at every checkpoint. */
  save(): T;
  /** Is given the state from the checkpoint that the body starts from. */
  restore(saved: T): void;
}

/** What a resilient program has beside its communicator. Ranks are numbered as at the start. */
export interface Run<State = unknown, Setup = undefined> extends Context {
  /** What this rank gave to the last complete checkpoint, if there is one. */
  readonly restored: State | undefined;
  /** After a shrink or a blank: the states of the lost ranks that this rank takes over. */
  readonly adopted: { rank: number; state: State }[];
  /** What `setup` returned. */
  readonly setup: Setup;
  /** How many repairs the program has made. */
  readonly recoveries: number;
  /** The ranks whose loss caused the last repair. */
  readonly lost: number[];
  /** Whether this rank is a replacement whose peers have not rolled back. */
  readonly rejoins: boolean;
  /**
   * Aborted when this run of the body is given up for a rollback. Pass it to whatever the body
   * awaits outside Skein, since the recovery waits for the body to end.
   */
  readonly rollbackSignal: AbortSignal;
  /**
   * Stores a copy of `state`. Collective.
   *
   * @param state Anything that can be sent in a message.
   * @throws {SkeinError} With the code `MESSAGE_CROSSES` on all ranks if a message has been sent
   *   and not received, or a collective is under way. With `IO` if a file cannot be written.
   * @throws {TypeError | RangeError} If `state` cannot be cloned, or the last checkpoint has not
   *   been awaited.
   */
  checkpoint(state: State): Promise<void>;
  /**
   * Takes a checkpoint if the interval has passed, a host has been asked to leave, or an elastic
   * program can grow. Collective, and cheap enough for every step. A rank whose host is leaving ends
   * in this call, once it has handed its state over.
   *
   * @param state As for `checkpoint`. It must not change until the call has resolved.
   * @returns Whether a checkpoint was taken.
   * @throws As `checkpoint`.
   */
  checkpointIfDue(state: State): Promise<boolean>;
  /**
   * Adds a library's state to every checkpoint. If there is a restored state, `restore` is called
   * now.
   *
   * @param name Identifies the library's state in the checkpoint.
   * @throws {RangeError} If the name is registered already.
   */
  register<T>(name: string, library: Registration<T>): void;
  /**
   * Registers a handler for when this run of the body is abandoned for a rollback. Handlers are
   * called in reverse order.
   *
   * @throws {TypeError} If `handler` is not a function.
   */
  onCleanup(handler: () => void | Promise<void>): void;
  /**
   * Registers a hook that returns the state to save when a rank dies, or undefined to save none.
   *
   * @throws {TypeError} Unless `repair` is `"abort"` and the store is a directory.
   */
  onFailure(hook: () => State | undefined): void;
}

/** The function that `resilient` runs on every rank, and runs again after a rollback. */
export type Body<T, State, Setup> = (comm: Communicator, run: Run<State, Setup>) => T | Promise<T>;

/** The key of a run's `Insides`. */
export const INSIDES: unique symbol = Symbol("skein.insides");

/** What a body of Skein's own has beside `Run`. */
export interface Insides {
  hooks: RecoveryHooks;
  interval: CheckpointInterval;
  /** How many recoveries in a row have lost the same ranks again, at most a checkpoint apart. */
  repeats: number;
  /** Like `checkpointIfDue`, for ranks that have agreed that one is due. It copies the state at once. */
  handOver(state: unknown): Promise<void>;
}

export interface AttemptArgs extends Omit<Insides, "handOver"> {
  comm: Communicator;
  context: Context;
  setup: unknown;
  /** The rank's number at the start of the program. */
  id: number;
  /** The encoded states from the checkpoint, by id: this rank's and those that it adopts. */
  parts: ReadonlyMap<number, Uint8Array>;
  rejoins: boolean;
  savesOnFailure: boolean;
  repairs: { recoveries: number; lost: number[] };
  checkpoint(state: SavedState, handsOver?: boolean): Promise<void>;
  checkpointIfDue(state: () => SavedState): Promise<boolean>;
}

/** One rank's part of a checkpoint. The field names are stored in checkpoint files. */
export interface SavedState {
  state: unknown;
  libraries: [string, unknown][];
}

/** A body that has been given up may sleep on for this long. After that its sleeps raise. */
const SLEEP_PATIENCE_MS = 500;

export class Attempt {
  readonly outcome: Promise<{ value: unknown } | { error: unknown }>;
  private readonly libraries = new Map<string, Registration<unknown>>();
  /** What was restored for libraries that have not registered yet. It is saved again as it is. */
  private readonly unclaimed: Map<string, unknown>;
  private readonly cleanups: (() => void | Promise<void>)[] = [];
  private hook: (() => unknown) | undefined;
  private readonly givenUp = new AbortController();
  /** Rejects each sleep that is under way. */
  private readonly sleepers = new Set<(error: Error) => void>();
  private refusesSleep = false;

  constructor(body: Body<unknown, unknown, unknown>, args: AttemptArgs) {
    const { comm, context, setup, id, rejoins, repairs } = args;
    const parts = [...args.parts].map(([rank, bytes]) => ({
      rank,
      ...fromBytes(bytes) as SavedState,
    }));
    const own = parts.find(({ rank }) => rank === id);
    this.unclaimed = new Map(own?.libraries);
    const run: Run<unknown, unknown> = {
      ...context,
      restored: own?.state,
      adopted: parts.filter((part) => part !== own).map(({ rank, state }) => ({ rank, state }))
        .sort((a, b) => a.rank - b.rank),
      setup,
      rejoins,
      get recoveries() {
        return repairs.recoveries;
      },
      get lost() {
        return [...repairs.lost];
      },
      rollbackSignal: this.givenUp.signal,
      sleep: (ms) => this.sleep(context.sleep(ms)),
      checkpoint: (state) => quietly((async () => await args.checkpoint(this.pack(state)))()),
      checkpointIfDue: (state) => quietly(args.checkpointIfDue(() => this.pack(state))),
      register: (name, library) => this.register(name, library),
      onCleanup: (handler) => void this.cleanups.push(checkFunction("onCleanup", handler)),
      onFailure: (hook) => {
        if (args.savesOnFailure) this.hook = checkFunction("onFailure", hook);
        else throw new TypeError('onFailure needs repair "abort" and a directory as the store');
      },
    };
    const { hooks, interval, repeats } = args;
    const handOver = (state: unknown): Promise<void> => args.checkpoint(this.pack(state), true);
    const insides: Insides = { hooks, interval, repeats, handOver };
    Object.defineProperty(run, INSIDES, { value: insides });
    this.outcome = (async () => await body(comm, run))().then(
      (value) => ({ value }),
      (error) => ({ error }),
    );
  }

  /** The rank's current state, for the checkpoint that is taken when a rank dies. */
  stateAtFailure(): SavedState | undefined {
    const state = this.hook?.();
    return state === undefined ? undefined : this.pack(state);
  }

  /**
   * Waits for the body to end. The caller must have made the body's operations raise, or this could
   * wait for ever. A body that only sleeps between looks at something else is ended too.
   */
  async end(): Promise<void> {
    this.givenUp.abort(new RevokedError());
    const timer = setTimeout(() => {
      this.refusesSleep = true;
      for (const reject of this.sleepers) reject(abandoned());
    }, SLEEP_PATIENCE_MS);
    await this.outcome;
    clearTimeout(timer);
    this.refusesSleep = false;
  }

  /** Ends the body, and runs its cleanup handlers. */
  async unwind(): Promise<void> {
    await this.end();
    for (let handler; (handler = this.cleanups.pop());) await handler();
  }

  private sleep(timer: Promise<void>): Promise<void> {
    const { promise, resolve, reject } = Promise.withResolvers<void>();
    if (this.refusesSleep) reject(abandoned());
    this.sleepers.add(reject);
    timer.then(() => resolve(void this.sleepers.delete(reject)));
    return quietly(promise);
  }

  private register(name: string, library: Registration<unknown>): void {
    if (typeof name !== "string") throw new TypeError(`A name must be text, not ${show(name)}`);
    if (this.libraries.has(name)) throw new RangeError(`${show(name)} is registered already`);
    for (const key of ["save", "restore"] as const) {
      checkFunction(`register's ${key}`, library?.[key]);
    }
    this.libraries.set(name, library);
    if (this.unclaimed.has(name)) library.restore(this.unclaimed.get(name));
    this.unclaimed.delete(name);
  }

  private pack(state: unknown): SavedState {
    const saved = [...this.libraries].map((
      [name, library],
    ): [string, unknown] => [name, library.save()]);
    return { state, libraries: [...saved, ...this.unclaimed] };
  }
}

function abandoned(): Error {
  return Object.defineProperty(new RevokedError(), ABANDONED, { value: true });
}

function checkFunction<T>(name: string, value: T): T {
  if (typeof value === "function") return value;
  throw new TypeError(`${name} needs a function, not ${show(value)}`);
}
