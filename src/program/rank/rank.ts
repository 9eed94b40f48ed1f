/** Runs a program as one rank. Threads and the simulator share this. */
import type { Actor } from "../../actors/actor.ts";
import { AgreementClient } from "../../mpi/state/agreement_client.ts";
import { CommState } from "../../mpi/state/comm_state.ts";
import { type Communicator, PlainCommunicator } from "../../mpi/comm/communicator.ts";
import { interimSettings, rebuild } from "../../mpi/dynamic/spawn_connect.ts";
import { Intercommunicator } from "../../mpi/comm/intercommunicator.ts";
import type { Settings } from "../../mpi/options.ts";
import { ask, type RankSet } from "../../mpi/dynamic/supervisor_requests.ts";
import { RankTable } from "../../mpi/state/rank_table.ts";
import { never } from "../../mpi/promises.ts";
import { type RankIo, RankState } from "../../mpi/state/rank_state.ts";
import type { ActorId } from "../../wire/ids.ts";
import { ExpelledError, NoQuorumError, show, type SkeinError, stackOf } from "../../wire/errors.ts";
import type { Waits } from "./waits.ts";

/** A program's second argument: what a rank is given besides the world communicator. */
export interface Context {
  /** The arguments after the program's name. */
  args: string[];
  /** In a spawned rank, the ranks that spawned it. */
  parent: Intercommunicator | null;
  /** What started this rank: the program's start, or one of these calls. */
  origin: "start" | "spawn" | "rebuild" | "grow";
  /** 0 at first, and one more for each replacement of this rank. */
  generation: number;
  /** Aborted when this host has been asked to leave. */
  signal: AbortSignal;
  /** Waits. In the simulator the time is virtual. */
  sleep(ms: number): Promise<void>;
  /** Fault injection: this rank dies now, with no goodbye. */
  crash(): Promise<never>;
}

/** The default export of a program's module. Every rank runs it. */
export type Program<T = unknown> = (world: Communicator, context: Context) => T | Promise<T>;

/** What a rank tells its supervisor. `told` lists the deaths that the rank's program has seen. */
export type RankReport =
  | { type: "returned"; value: unknown; told: ActorId[] }
  | { type: "lost"; reason: string }
  | { type: "threw"; stack: string }
  | { type: "aborted"; exitCode: number }
  /** The module is not a program. */
  | { type: "unusable"; message: string }
  | { type: "waiting"; waits: Waits }
  /** A rank that was added after the start has loaded its module, or has failed to. */
  | { type: "loaded"; problem?: string }
  | { type: "request"; id: number; request: unknown }
  /** This rank's end is expected, so the program may succeed even if no survivor hears of it. */
  | { type: "excused" }
  /** "vacating": the thread is about to end in good order. "vacated": it has ended, in any way. */
  | { type: "vacating" }
  | { type: "vacated" }
  | { type: "redundant"; epoch: number }
  | { type: "concluded"; epoch: number };

/** How `resilient` keeps the supervisor informed. It is on the context, under a symbol. */
export interface RecoveryHooks {
  /** The name of the program's file. */
  program: string;
  /**
   * The function that the rank runs. A resilient program's value is the rank's outcome only if that
   * program is `main` itself.
   */
  main: Program;
  /** Reports that the state of `epoch` now has enough copies to survive a node's loss. */
  redundant(epoch: number): void;
  offer(epoch: number, value: unknown): Promise<void>;
  concluded(epoch: number): void;
  /** Ends this rank. It counts as lost, but no survivor needs to hear of that. */
  quit(reason: string): void;
}

/** The world communicator with which a rank starts, and its parents if it was spawned. */
export interface InitialWorld extends RankSet {
  origin: Context["origin"];
  context: number;
  settings: Settings;
  parents?: RankSet & { context: number };
  /** The round at which a replacement joins the `rebuild` that made it. */
  rebuild?: { round: number; sparesOnly: boolean };
}

/** What a rank is to run. */
export interface RankCommand {
  module: string;
  args: string[];
  generation: number;
}

export interface RankSetup extends RankCommand {
  signal: AbortSignal;
  keepsValues: boolean;
  io: Omit<RankIo, "abort" | "supervisorRequest">;
  /** Passes a report on. Throws if it cannot be sent. */
  report(report: RankReport): void;
}

export function checkProgram(program: unknown, name: string): string | undefined {
  if (typeof program === "function") return undefined;
  const isJob = typeof (program as { run?: unknown } | null)?.run === "function";
  return `${name} is not a program: its default export must be a function (world, context), ` +
    `but ${program === undefined ? "it has none" : `it is ${show(program)}`}` +
    (isJob ? `. It looks like a job: use "skein pool"` : "");
}

export function rankTableOf({ actors, places }: RankSet): RankTable {
  return new RankTable(actors, new Map(places.map((place) => [place.node, place])));
}

export class Rank {
  readonly self: RankState;
  private readonly world: CommState;
  private readonly parent: Intercommunicator | null = null;

  constructor(
    private readonly actor: Actor,
    private readonly initial: InitialWorld,
    private readonly setup: RankSetup,
    rankTable = rankTableOf(initial),
  ) {
    const { report, io } = setup;
    const { context, settings, parents } = initial;
    const self = this.self = new RankState(actor, rankTable, {
      ...io,
      abort: (exitCode) => report({ type: "aborted", exitCode }),
      supervisorRequest: (id, request) => report({ type: "request", id, request }),
    });
    const worldSettings = initial.rebuild ? interimSettings(settings) : settings;
    this.world = new CommState(self, rankTable, context, worldSettings);
    if (parents === undefined) return;
    const groups = { low: self.addRanks(parents.actors, parents.places), high: rankTable };
    this.parent = new Intercommunicator({ ...groups, self, context: parents.context, settings });
  }

  /** Resolves once the outcome has been reported. The thread stays alive to finish its sends. */
  async run(program: Program, onReturn?: () => void): Promise<void> {
    const { actor, self, initial, setup: { report } } = this;
    try {
      const world = initial.rebuild
        ? await this.finishRebuild()
        : new PlainCommunicator(this.world);
      const value = await program(world, this.context(program));
      onReturn?.();
      for (const error of self.unseenMisuses) throw error;
      self.hasReturned = true;
      // The notice of the return must not overtake this rank's messages.
      await actor.endpoint.flushed();
      actor.sendToNode({ type: "returned" });
      report({ type: "returned", value, told: [...self.told] });
    } catch (error) {
      this.fail(error);
    }
  }

  /** Deals with an exception that nothing caught. */
  fail(error: unknown): void {
    if (error instanceof ExpelledError) this.setup.io.die("it was expelled");
    else if (error instanceof NoQuorumError) this.setup.io.die("it had no quorum");
    else this.setup.report({ type: "threw", stack: stackOf(error) });
  }

  private async finishRebuild(): Promise<Communicator> {
    const { world, initial: { settings, rebuild: progress } } = this;
    const { round, sparesOnly } = progress!;
    try {
      const agreements = new AgreementClient(world);
      const made = await rebuild(world, agreements, { sparesOnly }, { round, settings });
      return new PlainCommunicator(made.state, made.origin);
    } catch (error) {
      if ((error as SkeinError).code !== "SPAWN_FAILED") throw error;
      this.quit("the rebuild that it was part of failed");
      return never();
    }
  }

  private quit(reason: string): void {
    this.setup.report({ type: "excused" });
    this.setup.io.die(reason);
  }

  private context(main: Program): Context {
    const { self, initial: { origin }, setup: { io, args, generation, signal, report } } = this;
    const hooks: RecoveryHooks = {
      program: this.setup.module.replace(/.*\//, ""),
      main,
      quit: (reason) => this.quit(reason),
      redundant: (epoch) => report({ type: "redundant", epoch }),
      offer: (epoch, value) =>
        ask(self, { type: "offer", epoch, value: this.setup.keepsValues ? value : undefined }),
      concluded: (epoch) => report({ type: "concluded", epoch }),
    };
    const context: Context = {
      args: [...args],
      parent: this.parent,
      origin,
      generation,
      signal,
      sleep: (ms) => new Promise((resolve) => io.later(ms, resolve)),
      crash: () => {
        io.die("it called crash()");
        return never();
      },
    };
    return Object.defineProperty(context, Symbol.for("skein.supervision"), { value: hooks });
  }
}
