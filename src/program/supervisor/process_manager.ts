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
import type { InitialWorld, RankReport } from "../rank/rank.ts";
import { SlotAllocator } from "./slot_allocator.ts";
import type { OutcomeTracker } from "./outcome_tracker.ts";

/** What a rank is to run. */
export interface RankSpec {
  module: string;
  args: string[];
  /** For `--tag-output`. */
  label: string;
  generation: number;
}

export interface ProcessManagerIo extends PortRegistryIo {
  /** Makes a module ready to run anywhere, and resolves to its URL. */
  prepare(module: string): Promise<string>;
  /** Starts a node, on the host of `near` if that is given, and adds it to the slot allocator. */
  addNode(slots: number, near?: Place): Promise<NodeId | undefined>;
  /**
   * Starts a thread that loads the module, reports "loaded", and waits for `start` or `dismiss`.
   */
  seat(actor: ActorId, role: RankSpec): void;
  start(actors: ActorId[], birth: InitialWorld): void;
  dismiss(actor: ActorId): void;
  answer(actor: ActorId, id: number, answer: Answer): void;
}

/** A new rank that has a thread, but has not yet been given its world. */
interface Recruit {
  actor: ActorId;
  isSpare: boolean;
  /** Resolves to what is wrong with its module, if anything. */
  loaded: Promise<string | undefined>;
}

export class ProcessManager {
  readonly sites: SlotAllocator;
  readonly ports: PortRegistry;
  /** Set once a resilient program has started: the last attempt whose state was redundant. */
  redundantEpoch: number | undefined;
  private readonly roles = new Map<ActorId, RankSpec>();
  private readonly loading = new Map<ActorId, (problem?: string) => void>();
  /** The answer to each collective request, kept until every member has asked or has ended. */
  private readonly grants = new Map<number, { answer: Promise<unknown>; due: Set<ActorId> }>();
  /** Slots are allocated for one request at a time. Each request waits for this promise. */
  private recruiting: Promise<unknown> = Promise.resolve();

  constructor(private readonly verdict: OutcomeTracker, private readonly stage: ProcessManagerIo) {
    this.sites = new SlotAllocator(verdict.running);
    this.ports = new PortRegistry(
      stage,
      (actors) => ({ actors, places: this.sites.placesOf(actors) }),
    );
  }

  /** Registers one of the ranks that the job starts with. Call it in rank order. */
  addInitialRank(node: NodeId, role: RankSpec): ActorId {
    const actor = this.sites.take(node)!;
    this.roles.set(actor, role);
    this.verdict.enter(actor, `rank ${role.label}`);
    this.verdict.append(actor);
    return actor;
  }

  report(actor: ActorId, report: RankReport): void {
    if (this.verdict.deadNodes.has(nodeOf(actor))) return;
    if (report.type === "loaded") return this.loading.get(actor)?.(report.problem);
    if (report.type === "vacated") return this.sites.release(actor);
    if (report.type === "concluded") return this.verdict.conclude(report.epoch);
    if (report.type === "redundant") {
      this.redundantEpoch = Math.max(this.redundantEpoch ?? -1, report.epoch);
    } else if (report.type === "petition") {
      this.grant(actor, report.petition as SupervisorRequest).then(
        (value): Answer => ({ value }),
        (error): Answer => ({ code: error.code ?? "SPAWN_FAILED", message: messageOf(error) }),
      ).then((answer) => this.stage.answer(actor, report.id, answer));
    } else {
      this.verdict.report(actor, report);
      this.review();
    }
  }

  nodeDied(node: NodeId, reason: string): void {
    this.sites.remove(node);
    this.verdict.nodeDied(node, reason);
    this.review();
  }

  private review(): void {
    const { running } = this.verdict;
    for (const [actor, loaded] of this.loading) if (!running.has(actor)) loaded();
    for (const [key, { due }] of this.grants) {
      if (![...due].some((actor) => running.has(actor))) this.grants.delete(key);
    }
    this.ports.review((actor) => running.has(actor));
  }

  private async grant(actor: ActorId, petition: SupervisorRequest): Promise<unknown> {
    switch (petition.type) {
      case "offer":
        return this.verdict.offer(actor, petition.epoch, petition.value);
      case "openPort":
        return await this.ports.open(actor);
      case "closePort":
        return this.ports.close(petition.port, "The port was closed");
      case "accept":
      case "connect":
        return await this.once(actor, petition, () => this.ports.meet(petition));
      default:
        return await this.once(
          actor,
          petition as SpawnRequest,
          () => this.admit(petition as SpawnRequest),
        );
    }
  }

  private once(
    actor: ActorId,
    joint: CollectiveRequest,
    work: () => Promise<unknown>,
  ): Promise<unknown> {
    const { key, members } = joint;
    const grant = this.grants.get(key) ?? { answer: work(), due: new Set(members) };
    this.grants.set(key, grant);
    grant.due.delete(actor);
    if (grant.due.size === 0) this.grants.delete(key);
    return grant.answer;
  }

  private async admit(petition: SpawnRequest): Promise<RankSet> {
    const { key, members, settings } = petition;
    const { verdict, sites, stage } = this;
    const module = petition.type === "spawn" ? await stage.prepare(petition.module) : "";
    const recruits: Recruit[] = [];
    try {
      const recruiting = this.recruiting.then(() => this.recruit(petition, module, recruits));
      this.recruiting = recruiting.catch(() => {});
      await recruiting;
      const problems = await Promise.all(recruits.map(({ loaded }) => loaded));
      const problem = problems.find((text) => text !== undefined);
      if (problem !== undefined) throw new Error(problem);
    } catch (error) {
      for (const recruit of recruits) this.dismiss(recruit);
      throw new SkeinError("SPAWN_FAILED", `Cannot start a rank: ${messageOf(error)}`);
    }
    const fresh = recruits.map(({ actor }) => actor);
    let actors = [...members];
    const birth = { origin: petition.type, context: key, settings } as InitialWorld;
    if (petition.type === "spawn") {
      actors = fresh;
      birth.context = deriveContext(key, 2);
      birth.parents = {
        actors: members,
        places: sites.placesOf(members),
        context: parentContext(key),
      };
    } else if (petition.type === "grow") {
      actors.push(...fresh);
      for (const actor of fresh) verdict.append(actor);
    } else {
      birth.rebuild = { round: petition.round + 1, sparesOnly: petition.sparesOnly };
      petition.dead.forEach((rank, at) => verdict.succeed(members[rank], actors[rank] = fresh[at]));
    }
    const party = { actors, places: sites.placesOf(actors) };
    stage.start(fresh, { ...birth, ...party });
    return party;
  }

  /**
   * Finds a thread for each new rank. Adds to `pending`, which the caller must dismiss if this
   * throws.
   */
  private async recruit(
    petition: SpawnRequest,
    module: string,
    recruits: Recruit[],
  ): Promise<void> {
    const { sites, stage, verdict, roles } = this;
    const seat = (
      actor: ActorId | undefined,
      isSpare: boolean,
      role: RankSpec,
      name: string,
    ): void => {
      if (actor === undefined) throw new Error("no node has room, and no other could be started");
      roles.set(actor, role);
      verdict.enter(actor, name);
      const loaded = new Promise<string | undefined>((resolve) => this.loading.set(actor, resolve));
      recruits.push({ actor, isSpare, loaded: loaded.finally(() => this.loading.delete(actor)) });
      stage.seat(actor, role);
    };
    const anywhere = async (slots: number): Promise<ActorId | undefined> =>
      sites.takeAny() ?? sites.take(await stage.addNode(Math.min(slots, MAX_RANKS_PER_NODE)));
    if (petition.type === "spawn") {
      for (let rank = 0; rank < petition.ranks; rank++) {
        const role = { module, args: petition.args, label: `+${rank}`, generation: 0 };
        const spare = sites.takeSpare();
        const actor = spare ?? await anywhere(petition.ranks - rank);
        seat(actor, spare !== undefined, role, `spawned rank ${rank}`);
      }
    } else if (petition.type === "grow") {
      for (let spare; recruits.length < petition.max && (spare = sites.takeSpare());) {
        const label = String(verdict.outcomes.length + recruits.length);
        const role = { ...roles.get(petition.members[0])!, label, generation: 0 };
        seat(spare, true, role, `rank ${label}`);
      }
    } else {
      const dead = petition.dead.map((rank) => petition.members[rank]);
      if (petition.sparesOnly && sites.spares < dead.length) {
        throw new Error(`${dead.length} are needed, and ${sites.spares} spares are waiting`);
      }
      // A dead node's ranks get a fresh node. Packing them onto the survivors would make the next
      // death cost more ranks.
      const fresh = new Map<NodeId, Promise<NodeId | undefined>>();
      const homeless = Map.groupBy(dead.slice(sites.spares), nodeOf);
      for (const [node, { length }] of homeless) {
        if (!sites.has(node)) fresh.set(node, stage.addNode(length, sites.placeOf(node)));
      }
      for (const old of dead) {
        const spare = sites.takeSpare();
        const home = spare ?? sites.take(await fresh.get(nodeOf(old)) ?? nodeOf(old));
        const role = { ...roles.get(old)!, generation: roles.get(old)!.generation + 1 };
        seat(home ?? await anywhere(1), spare !== undefined, role, verdict.describe(old)!.name);
      }
    }
  }

  private dismiss({ actor, isSpare }: Recruit): void {
    this.verdict.withdraw(actor);
    this.roles.delete(actor);
    this.loading.delete(actor);
    if (isSpare) this.sites.returnSpare(actor);
    this.stage.dismiss(actor);
  }
}
