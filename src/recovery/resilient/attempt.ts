/** One run of a resilient program's body, from its entry until it returns or is given up. */
import type { Communicator } from "../../mpi/comm/communicator.ts";
import { quietly } from "../../mpi/promises.ts";
import type { Context } from "../../program/rank/rank.ts";
import { fromBytes, toBytes } from "../../wire/codec.ts";
import { messageOf, show } from "../../wire/errors.ts";

/** How a library keeps its state in the program's checkpoints. */
export interface Registration<T> {
  save(): T;
  restore(saved: T): void;
}

/** What a resilient program has beside its communicator. Ranks are numbered as at the start. */
export interface Run<State = unknown, Setup = undefined> extends Context {
  /** What this rank gave to the last complete checkpoint, if there is one. */
  readonly restored: State | undefined;
  /** After a shrink or a blank, the lost ranks' parts of that checkpoint that fall to this one. */
  readonly adopted: { rank: number; state: State }[];
  /** What `setup` returned. */
  readonly setup: Setup;
  /** How many repairs the job has made. */
  readonly recoveries: number;
  /** The ranks that the last repair was for. */
  readonly lost: number[];
  /** Whether this is a replacement among ranks that have not gone back. */
  readonly rejoins: boolean;
  /** Stores a copy of `state`. Collective. No message may be on its way. */
  checkpoint(state: State): Promise<void>;
  /** Adds a library's state to every checkpoint. If it was restored, `restore` is called now. */
  register<T>(name: string, library: Registration<T>): void;
  /** Is called, last first, when this run of the body is given up for a rollback. */
  onCleanup(handler: () => void | Promise<void>): void;
  /** With `repair: "abort"`, gives the state to save at a failure, or undefined for none. */
  onFailure(hook: () => State | undefined): void;
}

export type Body<T, State, Setup> = (comm: Communicator, run: Run<State, Setup>) => T | Promise<T>;

export interface AttemptArgs {
  comm: Communicator;
  context: Context;
  setup: unknown;
  id: number;
  parts: ReadonlyMap<number, Uint8Array>;
  rejoins: boolean;
  savesOnFailure: boolean;
  repairs: { recoveries: number; lost: number[] };
  checkpoint(part: Uint8Array): Promise<void>;
}

interface SavedState {
  state: unknown;
  libraries: [string, unknown][];
}

export class Attempt {
  readonly outcome: Promise<{ value: unknown } | { error: unknown }>;
  private readonly libraries = new Map<string, Registration<unknown>>();
  /** What was restored for libraries that have not registered yet. It is saved again as it is. */
  private readonly unclaimed: Map<string, unknown>;
  private readonly cleanups: (() => void | Promise<void>)[] = [];
  private hook: (() => unknown) | undefined;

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
      checkpoint: (state) => quietly((async () => await args.checkpoint(this.pack(state)))()),
      register: (name, library) => this.register(name, library),
      onCleanup: (handler) => void this.cleanups.push(checkFunction("onCleanup", handler)),
      onFailure: (hook) => {
        if (args.savesOnFailure) this.hook = checkFunction("onFailure", hook);
        else throw new TypeError('onFailure needs repair "abort" and a directory as the store');
      },
    };
    this.outcome = (async () => await body(comm, run))().then(
      (value) => ({ value }),
      (error) => ({ error }),
    );
  }

  /** The live state, for a checkpoint at a failure. */
  stateAtFailure(): Uint8Array | undefined {
    const state = this.hook?.();
    return state === undefined ? undefined : this.pack(state);
  }

  /** Its operations must be failing already. */
  async unwind(): Promise<void> {
    await this.outcome;
    for (let handler; (handler = this.cleanups.pop());) await handler();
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

  private pack(state: unknown): Uint8Array {
    const saved = [...this.libraries].map(([name, library]) => [name, library.save()]);
    try {
      return toBytes({ state, libraries: [...saved, ...this.unclaimed] });
    } catch (error) {
      throw new TypeError(`The state cannot be checkpointed. ${messageOf(error)}`);
    }
  }
}

function checkFunction<T>(name: string, value: T): T {
  if (typeof value === "function") return value;
  throw new TypeError(`${name} needs a function, not ${show(value)}`);
}
