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
import {
  ExpelledError,
  messageOf,
  NoQuorumError,
  show,
  SkeinError,
  stackOf,
} from "../../wire/errors.ts";
import type { CheckpointCache, RunLabel } from "../checkpoints/cache.ts";
import type { HostNews } from "./host_news.ts";
import {
  type ExitReport,
  HOOKS,
  IS_RESILIENT,
  type OutsideReport,
  type Past,
  type Recollection,
  type RecoveryHooks,
  type RecoveryRules,
} from "./recovery_hooks.ts";
import { type Waits, waitsOf } from "./waits.ts";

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
  /** Aborted when this host has been asked to leave, or the program to stop. */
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
  /** Skein cannot go on with the program, for a reason that is not an exception of the user's. */
  | { type: "gaveUp"; message: string }
  | ExitReport
  | OutsideReport
  /** The module is not a program. */
  | { type: "unusable"; message: string }
  | { type: "waiting"; waits: Waits; isStalled: boolean }
  /** The rank has waited in Skein for `DEADLOCK_NOTICE_MS` without any traffic. */
  | { type: "stalled" }
  /** The rank has loaded its module. Only one that was added after the start reports a problem. */
  | { type: "loaded"; problem?: string; isResilient?: boolean }
  | { type: "notice"; key: string; text: string }
  /** `program` names the folder of its checkpoints in the cache. */
  | { type: "rules"; rules: RecoveryRules; program?: string }
  | { type: "past"; past: Past }
  | { type: "request"; id: number; request: unknown }
  /** This rank's end is expected, so the program may succeed even if no survivor hears of it. */
  | { type: "excused" }
  /** "vacating": the thread is about to end in good order. "vacated": it has ended, in any way. */
  | { type: "vacating" }
  | { type: "vacated" }
  | { type: "redundant"; epoch: number }
  | { type: "concluded"; epoch: number };

/** The world communicator with which a rank starts, and its parents if it was spawned. */
export interface InitialWorld extends RankSet {
  origin: Context["origin"];
  context: number;
  settings: Settings;
  parents?: RankSet & { context: number };
  /** The round at which a replacement joins the `rebuild` that made it. */
  rebuild?: { round: number; sparesOnly: boolean };
  recollection?: Recollection;
}

/** What a rank is to run. */
export interface RankCommand {
  module: string;
  args: string[];
  generation: number;
  /** Its place among the outcomes. A spawned rank has none. */
  rank?: number;
}

export interface RankSetup extends RankCommand {
  news: HostNews;
  runLabel?: RunLabel;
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

/** Passes a report to `send`, which encodes it. A return value goes along only if it is kept. */
export function sendReport(
  report: RankReport,
  keepsValues: boolean,
  send: (report: RankReport) => void,
): void {
  if (report.type !== "returned") return send(report);
  try {
    send(keepsValues ? report : { ...report, value: undefined });
  } catch (error) {
    const cause = messageOf(error).replace("data.report.", "");
    throw new TypeError(`The return value cannot be sent. ${cause}`);
  }
}

export function isResilient(program: unknown): boolean {
  return typeof program === "function" && IS_RESILIENT in program;
}

/** A rank's checkpoint cache, and the name of its program's folder there if it has one. */
export type RankCache = CheckpointCache & { program?: string };

export function rankTableOf({ actors, places }: RankSet): RankTable {
  return new RankTable(actors, new Map(places.map((place) => [place.node, place])));
}

export class Rank {
  readonly self: RankState;
  private readonly world: CommState;
  private readonly parent: Intercommunicator | null = null;
  private hooks: RecoveryHooks | undefined;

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
  async run(program: Program, cache: RankCache | undefined, onReturn?: () => void): Promise<void> {
    const { actor, self, initial, setup: { report } } = this;
    try {
      const world = initial.rebuild
        ? await this.finishRebuild()
        : new PlainCommunicator(this.world);
      const value = await program(world, this.context(program, cache));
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
    else if (error instanceof SkeinError && ["DATA_LOST", "UNRECOVERABLE"].includes(error.code)) {
      this.setup.report({ type: "gaveUp", message: error.message });
    } else this.setup.report({ type: "threw", stack: stackOf(error) });
  }

  /** What the rank is waiting for, in terms of the user's own calls. */
  waits(): Waits {
    return {
      ...waitsOf(this.actor, this.hooks?.explainWaits),
      place: this.hooks?.describePlace?.(),
    };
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

  private context(main: Program, cache: RankCache | undefined): Context {
    const { self, initial: { origin, actors, recollection } } = this;
    const { io, args, generation, news, report } = this.setup;
    const hooks: RecoveryHooks = this.hooks = {
      program: this.setup.module.replace(/.*\//, ""),
      main,
      entries: 0,
      id: this.setup.rank,
      worldSize: actors.length,
      recollection,
      cache,
      runLabel: this.setup.runLabel,
      news,
      poll: () => void this.actor.endpoint.poll(),
      announce: (rules) => report({ type: "rules", rules, program: cache?.program }),
      record: (past) => report({ type: "past", past }),
      notify: (text, key = text) => report({ type: "notice", key, text }),
      quit: (reason) => this.quit(reason),
      redundant: (epoch) => report({ type: "redundant", epoch }),
      offer: (epoch, value) =>
        ask(self, { type: "offer", epoch, value: this.setup.keepsValues ? value : undefined }),
      ask: (request) => ask(self, request),
      report,
      die: io.die,
      concluded: (epoch) => report({ type: "concluded", epoch }),
    };
    const context: Context = {
      args: [...args],
      parent: this.parent,
      origin,
      generation,
      signal: news.signal,
      sleep: (ms) => new Promise((resolve) => io.later(ms, resolve)),
      crash: () => {
        io.die("it called crash()");
        return never();
      },
    };
    return Object.defineProperty(context, HOOKS, { value: hooks });
  }
}
