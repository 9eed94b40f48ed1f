/**
 * Serves the ranks' requests to the supervisor: `spawn`, `grow`, `rebuild` and ports. It does no
 * I/O, so the real supervisor and the simulator share it.
 *
 * A collective request is carried out once, however many ranks send it. Every member sends the same
 * request under the same key and gets the same answer, so no member's death leaves it half done.
 *
 * New ranks start in two steps. First each gets a thread and loads its module, without running it.
 * Only if none reports a problem are they all given their world. Otherwise all are dismissed and
 * the request fails, before any of them could have sent a message.
 */
import type { Place } from "../../collectives/layout.ts";
import { parentContext } from "../../mpi/dynamic/spawn_connect.ts";
import type {
  Answer,
  CollectiveRequest,
  RankSet,
  SpawnRequest,
  SupervisorRequest,
} from "../../mpi/dynamic/supervisor_requests.ts";
import { messageOf, SkeinError } from "../../wire/errors.ts";
import { type ActorId, deriveContext, type NodeId, nodeOf } from "../../wire/ids.ts";
import { MAX_RANKS_PER_NODE } from "../../wire/limits.ts";
import { PortRegistry, type PortRegistryIo } from "../connect/port_registry.ts";
import type { InitialWorld, RankCommand, RankReport } from "../rank/rank.ts";
import { SlotAllocator } from "./slot_allocator.ts";
import type { OutcomeTracker } from "./outcome_tracker.ts";

export interface RankSpec extends RankCommand {
  /** The prefix of its output under `--tag-output`. */
  label: string;
}

export interface ProcessManagerIo extends PortRegistryIo {
  /** Makes a module ready to run anywhere, and resolves to its URL. */
  prepare(module: string): Promise<string>;
  /** Starts a node, on the host of `near` if that is given, and adds it to the slot allocator. */
  addNode(slots: number, near?: Place): Promise<NodeId | undefined>;
  /**
   * Starts a thread that loads the module, reports "loaded", and waits for `start` or `dismiss`.
   */
  load(actor: ActorId, spec: RankSpec): void;
  start(actors: ActorId[], initial: InitialWorld): void;
  dismiss(actor: ActorId): void;
  answer(actor: ActorId, id: number, answer: Answer): void;
}

/** A new rank that has a thread, but has not yet been given its world. */
interface PendingRank {
  actor: ActorId;
  isSpare: boolean;
  /** Resolves to what is wrong with its module, if anything. */
  loaded: Promise<string | undefined>;
}

export class ProcessManager {
  readonly allocator: SlotAllocator;
  readonly ports: PortRegistry;
  /**
   * Set once a resilient program has started: the last epoch whose state had enough copies to
   * survive a node's loss.
   */
  redundantEpoch: number | undefined;
  private readonly specs = new Map<ActorId, RankSpec>();
  private readonly loading = new Map<ActorId, (problem?: string) => void>();
  /** The answer to each collective request, kept until every member has asked or has ended. */
  private readonly answers = new Map<number, { answer: Promise<unknown>; due: Set<ActorId> }>();
  /** Slots are allocated for one request at a time. Each request waits for this promise. */
  private allocating: Promise<unknown> = Promise.resolve();

  constructor(private readonly tracker: OutcomeTracker, private readonly io: ProcessManagerIo) {
    this.allocator = new SlotAllocator(tracker.running);
    this.ports = new PortRegistry(io, this.allocator);
  }

  /** Registers one of the ranks that the program starts with. Call it in rank order. */
  addInitialRank(node: NodeId, spec: RankSpec): ActorId {
    const actor = this.allocator.take(node)!;
    this.specs.set(actor, spec);
    this.tracker.register(actor, `rank ${spec.label}`);
    this.tracker.append(actor);
    return actor;
  }

  report(actor: ActorId, report: RankReport): void {
    if (this.tracker.deadNodes.has(nodeOf(actor))) return;
    if (report.type === "loaded") return this.loading.get(actor)?.(report.problem);
    if (report.type === "vacated") return this.allocator.release(actor);
    if (report.type === "concluded") return this.tracker.conclude(report.epoch);
    if (report.type === "redundant") {
      this.redundantEpoch = Math.max(this.redundantEpoch ?? -1, report.epoch);
    } else if (report.type === "request") {
      this.serve(actor, report.request as SupervisorRequest).then(
        (value): Answer => ({ value }),
        (error): Answer => ({ code: error.code ?? "SPAWN_FAILED", message: messageOf(error) }),
      ).then((answer) => this.io.answer(actor, report.id, answer));
    } else {
      this.tracker.report(actor, report);
      this.review();
    }
  }

  nodeDied(node: NodeId, reason: string): void {
    this.allocator.remove(node);
    this.tracker.nodeDied(node, reason);
    this.review();
  }

  private review(): void {
    const { running } = this.tracker;
    for (const [actor, loaded] of this.loading) if (!running.has(actor)) loaded();
    for (const [key, { due }] of this.answers) {
      if (![...due].some((actor) => running.has(actor))) this.answers.delete(key);
    }
    this.ports.review();
  }

  private async serve(actor: ActorId, request: SupervisorRequest): Promise<unknown> {
    switch (request.type) {
      case "offer":
        return this.tracker.offer(actor, request.epoch, request.value);
      case "openPort":
        return await this.ports.open(actor);
      case "closePort":
        return this.ports.close(request.port, "The port was closed");
      case "accept":
      case "connect":
        return await this.serveOnce(actor, request, () => this.ports.request(request));
      case "spawn":
      case "grow":
      case "rebuild":
        return await this.serveOnce(actor, request, () => this.startRanks(request));
    }
  }

  private serveOnce(
    actor: ActorId,
    collective: CollectiveRequest,
    work: () => Promise<unknown>,
  ): Promise<unknown> {
    const { key, members } = collective;
    const shared = this.answers.get(key) ?? { answer: work(), due: new Set(members) };
    this.answers.set(key, shared);
    shared.due.delete(actor);
    if (shared.due.size === 0) this.answers.delete(key);
    return shared.answer;
  }

  private async startRanks(request: SpawnRequest): Promise<RankSet> {
    const { key, members, settings } = request;
    const { tracker, allocator, io } = this;
    if (request.type === "spawn") {
      request = { ...request, module: await io.prepare(request.module) };
    }
    const pending: PendingRank[] = [];
    try {
      const allocating = this.allocating.then(() => this.allocate(request, pending));
      this.allocating = allocating.catch(() => {});
      await allocating;
      const problems = await Promise.all(pending.map(({ loaded }) => loaded));
      const problem = problems.find((text) => text !== undefined);
      if (problem !== undefined) throw new Error(problem);
    } catch (error) {
      for (const rank of pending) this.dismiss(rank);
      throw new SkeinError("SPAWN_FAILED", `Cannot start a rank: ${messageOf(error)}`);
    }
    const fresh = pending.map(({ actor }) => actor);
    let actors = [...members];
    const initial = { origin: request.type, context: key, settings } as InitialWorld;
    if (request.type === "spawn") {
      actors = fresh;
      initial.context = deriveContext(key, 2);
      initial.parents = { ...allocator.rankSetOf(members), context: parentContext(key) };
    } else if (request.type === "grow") {
      actors.push(...fresh);
      for (const actor of fresh) tracker.append(actor);
    } else {
      initial.rebuild = { round: request.round + 1, sparesOnly: request.sparesOnly };
      request.dead.forEach((rank, at) => tracker.replace(members[rank], actors[rank] = fresh[at]));
    }
    const rankSet = allocator.rankSetOf(actors);
    io.start(fresh, { ...initial, ...rankSet });
    return rankSet;
  }

  /**
   * Finds a thread for each new rank. Adds to `pending`, which the caller must dismiss if this
   * throws.
   */
  private async allocate(request: SpawnRequest, pending: PendingRank[]): Promise<void> {
    const { allocator, io, tracker, specs } = this;
    const load = (
      actor: ActorId | undefined,
      isSpare: boolean,
      spec: RankSpec,
      name: string,
    ): void => {
      if (actor === undefined) throw new Error("no node has room, and no other could be started");
      specs.set(actor, spec);
      tracker.register(actor, name);
      const loaded = new Promise<string | undefined>((resolve) => this.loading.set(actor, resolve));
      pending.push({ actor, isSpare, loaded: loaded.finally(() => this.loading.delete(actor)) });
      io.load(actor, spec);
    };
    const anywhere = async (slots: number): Promise<ActorId | undefined> =>
      allocator.takeAny() ?? allocator.take(await io.addNode(Math.min(slots, MAX_RANKS_PER_NODE)));
    if (request.type === "spawn") {
      for (let rank = 0; rank < request.ranks; rank++) {
        const spec = {
          module: request.module,
          args: request.args,
          label: `+${rank}`,
          generation: 0,
        };
        const spare = allocator.takeSpare();
        const actor = spare ?? await anywhere(request.ranks - rank);
        load(actor, spare !== undefined, spec, `spawned rank ${rank}`);
      }
    } else if (request.type === "grow") {
      for (let spare; pending.length < request.max && (spare = allocator.takeSpare());) {
        const label = String(tracker.outcomes.length + pending.length);
        const spec = { ...specs.get(request.members[0])!, label, generation: 0 };
        load(spare, true, spec, `rank ${label}`);
      }
    } else {
      const dead = request.dead.map((rank) => request.members[rank]);
      if (request.sparesOnly && allocator.spares < dead.length) {
        throw new Error(`${dead.length} are needed, and ${allocator.spares} spares are waiting`);
      }
      // A dead node's ranks get a fresh node. Packing them onto the survivors would make the next
      // death cost more ranks.
      const fresh = new Map<NodeId, Promise<NodeId | undefined>>();
      const unplaced = Map.groupBy(dead.slice(allocator.spares), nodeOf);
      for (const [node, { length }] of unplaced) {
        if (!allocator.has(node)) fresh.set(node, io.addNode(length, allocator.placeOf(node)));
      }
      for (const old of dead) {
        const spare = allocator.takeSpare();
        const nearby = spare ?? allocator.take(await fresh.get(nodeOf(old)) ?? nodeOf(old));
        const spec = { ...specs.get(old)!, generation: specs.get(old)!.generation + 1 };
        load(nearby ?? await anywhere(1), spare !== undefined, spec, tracker.describe(old)!.name);
      }
    }
  }

  private dismiss({ actor, isSpare }: PendingRank): void {
    this.tracker.withdraw(actor);
    this.specs.delete(actor);
    this.loading.delete(actor);
    if (isSpare) this.allocator.returnSpare(actor);
    this.io.dismiss(actor);
  }
}
