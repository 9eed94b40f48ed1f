/** Runs a program as one rank. Threads and the simulator share this. */
import type { Actor } from "../actors/actor.ts";
import type { Place } from "../collectives/layout.ts";
import { Channel } from "../mpi/channel.ts";
import { Communicator } from "../mpi/communicator.ts";
import type { Settings } from "../mpi/options.ts";
import { Roll } from "../mpi/roll.ts";
import { never, type RankHost, Self } from "../mpi/self.ts";
import { type ActorId, actorId, nodeOf, WORLD_CONTEXT } from "../wire/ids.ts";
import { ExpelledError, NoQuorumError, show, stackOf } from "../wire/errors.ts";

/** What a rank has beside the world. */
export interface Context {
  /** The arguments after the program's name. */
  args: string[];
  /** Null in the ranks that a job starts with. */
  parent: null;
  /** Aborted when this host has been asked to leave. */
  signal: AbortSignal;
  /** Waits. In the simulator the time is virtual. */
  sleep(ms: number): Promise<void>;
  /** Fault injection: this rank dies now, with no goodbye. */
  crash(): Promise<never>;
}

/** The default export of a program's module. Every rank runs it. */
export type Program<T = unknown> = (world: Communicator, context: Context) => T | Promise<T>;

/** What a rank tells its supervisor. */
export type RankReport =
  | { type: "returned"; value: unknown; told: ActorId[] }
  | { type: "lost"; reason: string }
  | { type: "threw"; stack: string }
  | { type: "aborted"; exitCode: number }
  /** The module is not a program. */
  | { type: "unusable"; message: string };

/** Where the ranks are. */
export interface WorldPlan {
  /** For each rank. */
  nodeOfRank: number[];
  /** For each node. */
  hostOfNode: number[];
  zoneOfNode: number[];
}

/** A node's ranks take its seats in order, from 1. */
export function worldRoll({ nodeOfRank, hostOfNode, zoneOfNode }: WorldPlan): Roll {
  const seats: number[] = [];
  const actors = nodeOfRank.map((node) => actorId(node, seats[node] = (seats[node] ?? 0) + 1));
  return new Roll(actors, (actor): Place => {
    const node = nodeOf(actor);
    return { node, host: hostOfNode[node], zone: zoneOfNode[node] };
  });
}

export interface RankSetup {
  world: Roll;
  settings: Settings;
  args: string[];
  host: Omit<RankHost, "abort">;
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

export class Rank {
  readonly self: Self;
  private readonly world: Communicator;
  private readonly leaving = new AbortController();

  /** Must exist before the actor is given any news. */
  constructor(private readonly actor: Actor, private readonly setup: RankSetup) {
    const abort = (exitCode: number): void => setup.report({ type: "aborted", exitCode });
    this.self = new Self(actor, setup.world, { ...setup.host, abort });
    this.world = new Communicator(
      new Channel(this.self, setup.world, WORLD_CONTEXT, setup.settings),
    );
    actor.listeners.add((news) => news.type === "leave" && this.leaving.abort());
  }

  /** Resolves when the outcome has been reported. The actor then lingers, to finish its sends. */
  async run(program: Program): Promise<void> {
    const { actor, self, setup: { host, args, report } } = this;
    const context: Context = {
      args: [...args],
      parent: null,
      signal: this.leaving.signal,
      sleep: (ms) => new Promise((resolve) => host.later(ms, resolve)),
      crash: () => {
        host.die("it called crash()");
        return never();
      },
    };
    try {
      const value = await program(this.world, context);
      for (const error of self.unseenMisuses) throw error;
      self.hasReturned = true;
      // The news must not overtake what this rank has sent.
      await actor.port.flushed();
      actor.tell({ type: "returned" });
      report({ type: "returned", value, told: [...self.told] });
    } catch (error) {
      this.fail(error);
    }
  }

  /** Deals with an exception that nothing caught. */
  fail(error: unknown): void {
    if (error instanceof ExpelledError) this.setup.host.die("it was expelled");
    else if (error instanceof NoQuorumError) this.setup.host.die("it had no quorum");
    else this.setup.report({ type: "threw", stack: stackOf(error) });
  }
}
