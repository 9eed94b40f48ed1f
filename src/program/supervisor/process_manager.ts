/**
 * Serves the ranks' requests to the supervisor: `spawn`, `grow`, `rebuild` and ports. It also
 * starts a resilient program again when all its ranks are lost. It does no I/O, so the real supervisor and the simulator share it.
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
import { JobFailedError, messageOf, SkeinError } from "../../wire/errors.ts";
import { type ActorId, deriveContext, type NodeId, nodeOf } from "../../wire/ids.ts";
import { MAX_FUTILE_RECOVERIES, MAX_NOTICES } from "../../wire/limits.ts";
import { PortRegistry, type PortRegistryIo } from "../connect/port_registry.ts";
import type { InitialWorld, RankReport } from "../rank/rank.ts";
import { type PendingRank, type RankSpec, Recruitment } from "./recruitment.ts";
import { RestartPolicy } from "./restart_policy.ts";
import { SlotAllocator } from "./slot_allocator.ts";
import type { OutcomeTracker } from "./outcome_tracker.ts";

export interface ProcessManagerIo extends PortRegistryIo {
  /** Makes a module ready to run anywhere, and resolves to its URL. */
  prepare(module: string): Promise<string> | string;
  /** Answers a compiled program's request. `rank` is undefined if the sender has been replaced. */
  serveOutside(rank: number | undefined, request: unknown): unknown;
  /** Starts a node, on the host of `near` if that is given, and adds it to the slot allocator. */
  addNode(slots: number, near?: Place): Promise<NodeId | undefined>;
  /**
   * Starts a thread that loads the module, reports "loaded", and waits for `start` or `dismiss`.
   */
  load(actor: ActorId, spec: RankSpec): void;
  start(actors: ActorId[], initial: InitialWorld): void;
  dismiss(actor: ActorId): void;
  answer(actor: ActorId, id: number, answer: Answer): void;
  /** Tells all ranks, now and later, how many spares are waiting. */
  announceSpares(spares: number): void;
  notify(text: string): void;
  firstRankReplaced?(): void;
  /** Called when the program may have ended without any report or death. */
  review?(): void;
}

export class ProcessManager {
  readonly allocator: SlotAllocator;
  readonly ports: PortRegistry;
  readonly policy = new RestartPolicy();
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
  private restarts = 0;
  private announcedSpares = 0;
  /** The keys of the notices that have been printed. */
  private readonly notices = new Set<string>();

  /** `world` describes the communicator that the program starts with. */
  constructor(
    private readonly tracker: OutcomeTracker,
    private readonly io: ProcessManagerIo,
    private readonly world: Pick<InitialWorld, "context" | "settings">,
  ) {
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
    if (this.specs.get(actor)?.rank !== undefined) this.policy.observe(report);
    if (report.type === "rules") return this.announceSpares();
    if (report.type === "notice") return this.notify(report.key, report.text);
    if (report.type === "outside") return void this.serve(actor, report).catch(() => {});
    if (report.type === "loaded") return this.loading.get(actor)?.(report.problem);
    if (report.type === "vacated") return this.allocator.release(actor);
    if (report.type === "concluded") return this.tracker.conclude(report.epoch);
    if (report.type === "redundant") {
      this.redundantEpoch = Math.max(this.redundantEpoch ?? -1, report.epoch);
    } else if (report.type === "request") {
      const request = report.request as SupervisorRequest;
      const codeOf = ({ code }: SkeinError) => (request.type !== "spawn" && code) || "SPAWN_FAILED";
      this.serve(actor, request).then(
        (value): Answer => ({ value }),
        (error): Answer => ({ code: codeOf(error), message: messageOf(error) }),
      ).then((answer) => this.io.answer(actor, report.id, answer));
    } else {
      this.tracker.report(actor, report);
      this.review(false);
    }
  }

  /** Prints a notice, unless one with the same key has been printed. */
  notify(key: string, text: string): void {
    if (this.notices.has(key) || this.notices.size >= MAX_NOTICES) return;
    this.notices.add(key);
    this.io.notify(String(text).slice(0, 2000));
  }

  /** Adds a node whose ranks are all spares, on a host that has joined while the program runs. */
  addSpares(place: Place, spares: number): void {
    this.allocator.add(place, spares, spares);
    this.announceSpares();
  }

  /** Gives no more ranks to a node that has been asked to leave. */
  nodeLeaves(node: NodeId): void {
    this.allocator.remove(node);
    this.announceSpares();
  }

  nodeDied(node: NodeId, reason: string): void {
    this.nodeLeaves(node);
    this.tracker.nodeDied(node, reason);
    this.review(true);
  }

  private announceSpares(): void {
    if (!this.policy.rules?.isElastic || this.allocator.spares === this.announcedSpares) return;
    this.io.announceSpares(this.announcedSpares = this.allocator.spares);
  }

  private review(hasNodeDied: boolean): void {
    const { running } = this.tracker;
    for (const [actor, loaded] of this.loading) if (!running.has(actor)) loaded();
    for (const [key, { due }] of this.answers) {
      if (![...due].some((actor) => running.has(actor))) this.answers.delete(key);
    }
    this.ports.review();
    this.considerRestart(hasNodeDied);
  }

  private considerRestart(hasNodeDied: boolean): void {
    const { tracker, policy } = this;
    if (!tracker.isOver || tracker.failure !== undefined) return;
    if (tracker.outcomes.some((outcome) => outcome?.status === "returned")) return;
    if (!policy.begin(hasNodeDied)) return;
    if (policy.isExhausted) {
      const reason = `all ranks were lost ${MAX_FUTILE_RECOVERIES} times in a row as they started`;
      return void (tracker.failure = new JobFailedError(`Cannot recover: ${reason}`));
    }
    tracker.isRestarting = true;
    this.restart().catch((error) => {
      if (policy.isConfirmed) this.io.notify(`cannot start the program again. ${messageOf(error)}`);
      policy.isFinal = true;
    }).then(() => {
      tracker.isRestarting = false;
      this.considerRestart(true);
      this.io.review?.();
    });
  }

  private async serve(actor: ActorId, request: SupervisorRequest): Promise<unknown> {
    switch (request.type) {
      case "outside":
        return await this.io.serveOutside(this.tracker.describe(actor)?.rank, request.request);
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
    const { tracker, allocator, io, policy } = this;
    const module = request.type === "spawn" ? await io.prepare(request.module) : "";
    const dead = request.type === "rebuild" ? request.dead.map((rank) => members[rank]) : [];
    const pending = await this.recruit((recruitment) => {
      if (request.type === "spawn") return recruitment.spawn(module, request.args, request.ranks);
      if (request.type === "grow") {
        return recruitment.grow(members[0], tracker.outcomes.length, request.max);
      }
      const needsCache = policy.rules?.usesCache === true && new Set(dead.map(nodeOf)).size > 1;
      return recruitment.replace(dead, request.sparesOnly, needsCache);
    });
    const fresh = pending.map(({ actor }) => actor);
    let actors = [...members];
    const { recollection } = policy;
    const initial = { origin: request.type, context: key, settings, recollection } as InitialWorld;
    if (request.type === "spawn") {
      actors = fresh;
      initial.context = deriveContext(key, 2);
      initial.parents = { ...allocator.rankSetOf(members), context: parentContext(key) };
    } else if (request.type === "grow") {
      actors.push(...fresh);
      for (const actor of fresh) tracker.append(actor);
    } else {
      initial.rebuild = { round: request.round + 1, sparesOnly: request.sparesOnly };
      actors = this.handOver(members, pending);
    }
    const rankSet = allocator.rankSetOf(actors);
    io.start(fresh, { ...initial, ...rankSet });
    return rankSet;
  }

  /** Starts a resilient program again in a new world, after all its ranks have been lost. */
  private async restart(): Promise<void> {
    const { tracker, policy, io } = this;
    const { isElastic, sparesOnly = false } = policy.rules ?? {};
    const { holders } = tracker;
    const lost = isElastic && policy.past ? policy.past.living.map((id) => holders[id]) : holders;
    const context = deriveContext(this.world.context, ++this.restarts, 3);
    const pending = await this.recruit((recruitment) =>
      recruitment.replace(lost, sparesOnly, true)
    );
    if (!policy.isConfirmed) return this.dismiss(pending);
    io.notify("all ranks were lost, so the program starts again");
    tracker.excuseAll();
    const rankSet = this.allocator.rankSetOf(this.handOver(lost, pending));
    const { recollection } = policy;
    const initial = { ...this.world, ...rankSet, origin: "start", context, recollection } as const;
    io.start([...rankSet.actors], initial);
  }

  /** Gives the dead ranks' places to their replacements, and returns the new list of members. */
  private handOver(members: readonly ActorId[], pending: PendingRank[]): ActorId[] {
    const successors = new Map(pending.map(({ replaces, actor }) => [replaces!, actor]));
    for (const [dead, actor] of successors) {
      this.tracker.replace(dead, actor);
      if (this.specs.get(actor)!.rank === 0) this.io.firstRankReplaced?.();
    }
    return members.map((member) => successors.get(member) ?? member);
  }

  /** Resolves once the ranks that `find` picks have all loaded their module, or died. */
  private async recruit(
    find: (recruitment: Recruitment) => Promise<void> | void,
  ): Promise<PendingRank[]> {
    const { tracker, specs, io, restarts } = this;
    const recruitment = new Recruitment(this.allocator, {
      addNode: (slots, near) => io.addNode(slots, near),
      specOf: (actor) => ({ spec: specs.get(actor)!, name: tracker.describe(actor)!.name }),
      load: (actor, spec, name) => {
        specs.set(actor, spec);
        tracker.register(actor, name);
        const { promise, resolve } = Promise.withResolvers<string | undefined>();
        this.loading.set(actor, resolve);
        io.load(actor, spec);
        return promise.finally(() => this.loading.delete(actor));
      },
    });
    const { pending } = recruitment;
    try {
      const allocating = this.allocating.then(() => find(recruitment));
      this.allocating = allocating.catch(() => {});
      await allocating;
      const problems = await Promise.all(pending.map(({ loaded }) => loaded));
      const problem = problems.find((text) => text !== undefined);
      if (problem !== undefined && this.policy.rules?.isElastic) {
        // Spares that cannot load the module would otherwise be tried at every checkpoint.
        problems.forEach((text, at) => pending[at].isSpare &&= text === undefined);
        this.notify("unusable spare", `a new rank is left out: ${problem}`);
      }
      if (problem !== undefined) throw new Error(problem);
      if (restarts !== this.restarts) throw new Error("those that asked for it have all been lost");
      return pending;
    } catch (error) {
      this.dismiss(pending);
      throw new SkeinError("SPAWN_FAILED", `Cannot start a rank: ${messageOf(error)}`);
    } finally {
      this.announceSpares();
    }
  }

  private dismiss(pending: PendingRank[]): void {
    for (const { actor, isSpare } of pending) {
      this.tracker.withdraw(actor);
      this.specs.delete(actor);
      this.loading.delete(actor);
      if (isSpare) this.allocator.returnSpare(actor);
      this.io.dismiss(actor);
    }
  }
}
