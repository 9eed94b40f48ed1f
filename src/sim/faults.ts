import { checkChoice, checkInteger, show } from "../wire/errors.ts";
import { nodeOf } from "../wire/ids.ts";
import { LEAVE_GRACE_MS, MAX_RANKS_PER_NODE } from "../wire/limits.ts";
import type { Machine } from "./machine.ts";
import type { SimulatedRank } from "./parts/sim_rank.ts";
import type { SimSupervisor } from "./parts/sim_supervisor.ts";
import type { Recorder } from "./recorder.ts";

/** A rank of the world, or `"+0"`, `"+1"`, … for those that come later, in order of arrival. */
export type FaultRank = number | `+${number}`;

export function rankAt(index: number, ranks: number): FaultRank {
  return index < ranks ? index : `+${index - ranks}`;
}

export function indexOf(rank: FaultRank, ranks: number): number {
  return typeof rank === "number" ? rank : ranks + Number(rank);
}

/**
 * When a fault happens: at a virtual time in milliseconds; just before a rank's step (its calls and
 * the messages of its collectives, counted from 0); or just before the nth packet between nodes.
 */
export type Moment = number | { rank?: FaultRank; step: number } | { packet: number };

/** Something that goes wrong, or a host that comes or goes. A fault with `forMs` is undone after that long; without, it lasts. */
export type Fault =
  /** A rank's thread ends. If `at` has a `step` but no `rank`, it is a step of this rank. */
  | { type: "crash"; rank: FaultRank; at: Moment }
  /** A node's process is killed, and its supervisor confirms that. */
  | { type: "kill"; node: number; at: Moment }
  /** The same, for the node that holds a rank. */
  | { type: "kill"; rank: FaultRank; at: Moment }
  /** A node stands still, as under SIGSTOP or when its host has lost power. */
  | { type: "freeze"; node: number; at: Moment; forMs?: number }
  /** These nodes are cut off from the rest. */
  | { type: "partition"; nodes: readonly number[]; at: Moment; forMs?: number }
  /** Nothing passes between two nodes, or with `oneWay` from the first to the second. */
  | {
    type: "cut";
    between: readonly [number, number];
    oneWay?: boolean;
    at: Moment;
    forMs?: number;
  }
  /** Traffic between two nodes takes longer. */
  | { type: "delay"; between: readonly [number, number]; byMs: number; at: Moment; forMs?: number }
  /** The connection between two nodes breaks, and what was on its way is lost. */
  | { type: "reset"; between: readonly [number, number]; at: Moment }
  /**
   * The lanes of a node break, and what was on their way is lost. With `silent`, they drop all traffic
   * and report no error. It needs the option `lanes`.
   */
  | { type: "breakLanes"; node: number; silent?: boolean; at: Moment }
  /** A new host comes, with `slots` spares (default 1). */
  | { type: "join"; slots?: number; at: Moment }
  /** The host of a node gets SIGTERM, and is gone after `graceMs` (default 1500). */
  | { type: "leave"; node: number; graceMs?: number; at: Moment }
  /** The same, for the host of a rank. */
  | { type: "leave"; rank: FaultRank; graceMs?: number; at: Moment };

/** Applies each fault at its moment. */
export class Injector {
  /** Timed faults and repairs that are still to come. */
  pending = 0;
  /** When a fault was last applied or undone. */
  lastChangeMs = 0;
  /** The faults that have happened, in order. One whose rank or node was not running has not. */
  readonly struck: Fault[] = [];
  private readonly triggered = new Map<string, Fault[]>();

  constructor(
    private readonly machine: Machine,
    private readonly supervisor: SimSupervisor,
    private readonly recorder: Recorder,
    private readonly rank: (rank: FaultRank) => SimulatedRank | undefined,
  ) {}

  add(fault: Fault): void {
    const { at } = fault;
    if (typeof at === "number") return this.schedule(at, () => this.inject(fault));
    const key = "packet" in at ? `packet ${at.packet}` : `${stepRank(fault)} ${at.step}`;
    this.triggered.set(key, [...this.triggered.get(key) ?? [], fault]);
  }

  onMoment(what: FaultRank | "packet", count: number): void {
    if (this.triggered.size === 0) return;
    for (const fault of this.triggered.get(`${what} ${count}`) ?? []) this.inject(fault);
  }

  private schedule(atMs: number, work: () => void): void {
    this.pending++;
    this.machine.clock.at(atMs, () => {
      this.pending--;
      work();
    });
  }

  private inject(fault: Fault): void {
    if (!this.hasTarget(fault)) return;
    this.struck.push(fault);
    this.recorder.mark(fault.type, fault);
    const nodes = [...this.machine.nodes.keys()];
    this.apply(fault, 1, nodes);
    if ("forMs" in fault && Number.isFinite(fault.forMs)) {
      this.schedule(this.machine.clock.nowMs + fault.forMs!, () => this.apply(fault, -1, nodes));
    }
  }

  private hasTarget(fault: Fault): boolean {
    if (fault.type === "breakLanes") return this.machine.lanes!.hasAny(fault.node);
    if ("rank" in fault) {
      const { thread } = this.rank(fault.rank) ?? {};
      return (fault.type === "crash" ? thread?.isRunning : thread?.node.isAlive) === true;
    }
    return !("node" in fault) || this.machine.nodes[fault.node].isAlive;
  }

  /**
   * Applies a fault if `sign` is 1, and undoes it if -1. `all` are the nodes that existed when it
   * began.
   */
  private apply(fault: Fault, sign: number, all: number[]): void {
    const { network, nodes, clock, lanes } = this.machine;
    this.lastChangeMs = clock.nowMs;
    const { supervisor } = this;
    if (fault.type === "crash") return this.rank(fault.rank)!.crash("it was crashed by a fault");
    if (fault.type === "join") return supervisor.join(fault.slots ?? 1);
    if (fault.type === "kill" || fault.type === "leave") {
      const node = "rank" in fault ? nodeOf(this.rank(fault.rank)!.thread.id) : fault.node;
      if (fault.type === "kill") return supervisor.kill(node);
      return supervisor.leave(node, fault.graceMs ?? LEAVE_GRACE_MS);
    }
    if (fault.type === "freeze") return nodes[fault.node].freeze(sign);
    if (fault.type === "breakLanes") return lanes!.break(fault.node, fault.silent === true);
    if (fault.type === "reset") return network.reset(...fault.between);
    const pairs = fault.type === "partition"
      ? fault.nodes.flatMap((a) => all.filter((b) => !fault.nodes.includes(b)).map((b) => [a, b]))
      : [fault.between];
    for (const [a, b] of pairs) {
      const ways = fault.type === "cut" && fault.oneWay ? [[a, b]] : [[a, b], [b, a]];
      for (const [from, to] of ways) {
        if (fault.type === "delay") network.delay(from, to, sign * fault.byMs);
        else network.cut(from, to, sign);
      }
    }
  }
}

function stepRank(fault: Fault): FaultRank | undefined {
  return (fault.at as { rank?: FaultRank }).rank ?? ("rank" in fault ? fault.rank : undefined);
}

/**
 * Throws if a fault is invalid. One that never happens would let a test pass without testing
 * anything.
 */
export function checkFault(fault: Fault, ranks: number, nodes: number, hasLanes: boolean): void {
  const types = [
    "crash",
    "kill",
    "freeze",
    "partition",
    "cut",
    "delay",
    "reset",
    "join",
    "leave",
    "breakLanes",
  ];
  const name = `The ${checkChoice("A fault's type", fault?.type, types)} fault's`;
  const checkNode = (node: unknown): number => checkInteger(`${name} node`, node, 0, nodes - 1);
  const checkRank = (key: string, rank: unknown): unknown =>
    (typeof rank === "string" && /^\+(0|[1-9]\d*)$/.test(rank)) ||
    checkInteger(`${name} ${key}`, rank, 0, ranks - 1);
  const checkMs = (key: string, ms: unknown): void => {
    if (typeof ms === "number" && ms >= 0) return;
    throw new TypeError(`${name} "${key}" must be a time in milliseconds, not ${show(ms)}`);
  };
  if (fault.type === "crash") checkRank("rank", fault.rank);
  else if (fault.type === "kill" || fault.type === "leave") {
    if ("rank" in fault) checkRank("rank", fault.rank);
    else checkNode(fault.node);
  } else if (fault.type === "freeze" || fault.type === "breakLanes") checkNode(fault.node);
  else if (fault.type === "join") {
    checkInteger(`${name} slots`, fault.slots ?? 1, 1, MAX_RANKS_PER_NODE);
  } else if (fault.type === "partition") (fault.nodes ?? [undefined]).forEach(checkNode);
  else [fault.between?.[0], fault.between?.[1]].forEach(checkNode);
  if (fault.type === "breakLanes" && !hasLanes) {
    throw new TypeError('The breakLanes fault needs the option "lanes"');
  }
  if (fault.type === "delay") checkMs("byMs", fault.byMs);
  if (fault.type === "leave") checkMs("graceMs", fault.graceMs ?? 0);
  if ("forMs" in fault && fault.forMs !== undefined) checkMs("forMs", fault.forMs);
  const { at } = fault;
  if (typeof at !== "object" || at === null) checkMs("at", at);
  else if ("packet" in at) checkInteger(`${name} packet`, at.packet, 0, 2 ** 53);
  else {
    checkInteger(`${name} step`, at.step, 0, 2 ** 53);
    checkRank('"at.rank"', stepRank(fault));
  }
}
