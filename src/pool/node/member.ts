import type { NodeCore } from "../../runtime/node/core.ts";
import type { NodeEvent } from "../../runtime/node/io.ts";
import { messageOf } from "../../wire/errors.ts";
import { type ActorId, type NodeId, nodeOf } from "../../wire/ids.ts";
import { START_TRIES, TASK_TRIES } from "../../wire/limits.ts";
import { BlobSearch } from "../blobs/blob_search.ts";
import { FULL_BROADCAST_PERIOD, LeaderState, NEXT_SUCCESSORS } from "./leader_state.ts";
import { LocalActors } from "./local_actors.ts";
import { LogSync } from "../results/log_sync.ts";
import type { MemberIo, MemberMessage, MemberSetup } from "./messages.ts";
import {
  type ActorCommand,
  type ActorReport,
  isAhead,
  type JobOutcome,
  type Snapshot,
} from "../protocol.ts";
import { type Partition, PartitionHealer } from "./partition_healer.ts";
import { type LeaderAnnouncement, progressOf, supersedes } from "../status.ts";

export const MEMBER_TICK_MS = 250;
const ANNOUNCE_TICKS = 4;
const MAX_CONTACTS = 8;
const SMALL_POOL = 32;

/**
 * One node's part in a pool: it fetches the job, keeps workers, follows a master, holds a copy of
 * the master's state, and takes over when its turn comes. A pure state machine.
 */
export class Member {
  reign: LeaderAnnouncement | undefined;
  outcome: JobOutcome | undefined;
  private readonly id: NodeId;
  private readonly search: BlobSearch;
  private readonly logSync: LogSync;
  private readonly crew: LocalActors;
  private readonly reunion = new PartitionHealer();
  /** Present while this node has the master. */
  private court: LeaderState | undefined;
  private snapshot: Snapshot | undefined;
  private isReady = false;
  private isSpent = false;
  private losses: number;
  private ticks = 0;
  private ticksWithoutMaster = 0;
  private masterCrashes = 0;
  private readonly met = new Set<NodeId>();

  constructor(
    private readonly core: NodeCore,
    private readonly setup: MemberSetup,
    private readonly io: MemberIo,
  ) {
    const { id, manifest, profile, module } = setup;
    this.id = id;
    this.snapshot = setup.snapshot;
    this.losses = setup.losses ?? 0;
    this.search = new BlobSearch(3 * manifest.timeoutMs);
    this.logSync = new LogSync(manifest.facts.isLogged ? io.log : undefined, {
      send: (node, message) => this.tell([node], message),
      fail: (error) => this.refuse(messageOf(error)),
    });
    const { spec, facts } = manifest;
    this.crew = new LocalActors(id, core, io.seats, {
      spec,
      facts,
      hostName: profile.name,
      module,
    });
    for (const addresses of setup.lost) this.reunion.remember(addresses);
  }

  /** `announcement` is what the node that admitted this one was following. */
  start(reign?: LeaderAnnouncement, contact?: NodeId): void {
    this.reign = reign;
    this.fetch(contact);
  }

  get side(): Partition {
    const leader = this.reign === undefined ? this.id : nodeOf(this.reign.master);
    const { nodes } = this.core.membership;
    return { job: this.setup.manifest.id, leader, size: nodes.length, addresses: this.contacts };
  }

  /** Where a node could join: this one, the master's, and its heirs. */
  get contacts(): string[][] {
    const { master, successors: heirs = [] } = this.reign ?? {};
    const nodes = new Set([
      this.id,
      nodeOf(master ?? 0),
      ...heirs,
      ...this.core.membership.nodes.slice(0, MAX_CONTACTS),
    ]);
    const addresses = [...nodes].filter((node) => this.isAlive(node)).map(this.io.addressesOf);
    return addresses.filter(({ length }) => length > 0).slice(0, MAX_CONTACTS);
  }

  /** Call every `MEMBER_TICK_MS`. */
  tick(): void {
    if (this.outcome !== undefined || this.isSpent) return;
    this.ticks++;
    this.crew.tick(MEMBER_TICK_MS);
    this.logSync.tick(MEMBER_TICK_MS);
    if (!this.isReady) {
      if (!this.search.isHopeless(this.others, MEMBER_TICK_MS)) return this.fetch();
      return this.refuse("No member that this host can reach has the job's code and data any more");
    }
    if (this.court === undefined) {
      this.ticksWithoutMaster = this.hasMaster ? 0 : this.ticksWithoutMaster + 1;
      return this.succeed();
    }
    if (this.ticks % ANNOUNCE_TICKS === 0) {
      this.announce(this.ticks % (FULL_BROADCAST_PERIOD * ANNOUNCE_TICKS) === 0);
    }
    if (this.ticks % Math.ceil(this.setup.manifest.timeoutMs / 2 / MEMBER_TICK_MS) !== 0) return;
    this.met.clear();
    for (
      const door of this.reunion.candidates(this.core.membership.nodes.map(this.io.addressesOf))
    ) {
      this.io.knock(door);
    }
  }

  /** `io.fetch` has ended. If chunks are still missing, the next tick asks another node. */
  fetched(): void {
    this.search.answered(this.io.missingChunks());
    if (this.io.missingChunks() === 0 && this.outcome === undefined && !this.isSpent) this.fetch();
  }

  /** Another side has answered a knock. */
  meet(other: Partition): void {
    const own = this.side;
    if (other.job !== own.job || this.isAlive(other.leader) || this.met.has(other.leader)) return;
    this.met.add(other.leader);
    if (!this.reunion.shouldMigrate(own, other)) return;
    this.tell(this.others, { type: "migrate", addresses: other.addresses });
    this.retire("it has found the rest of the pool", other.addresses);
  }

  /** Another node of this host has started, perhaps on another side. */
  hearOf(addresses: string[]): void {
    this.reunion.remember(addresses);
  }

  /** Passes on an order from an open pool's caller. */
  order(order: ActorCommand): void {
    if (this.court !== undefined) this.crew.order([this.crew.master], order);
  }

  /** Ends the job on every node. */
  end(outcome: JobOutcome): void {
    if (this.outcome !== undefined) return;
    this.outcome = outcome;
    this.tell(this.others, { type: "outcome", outcome });
    this.io.event({ type: "outcome", outcome, from: this.id, manifest: this.setup.manifest });
  }

  /** Whether this node has all that its host needs in order to give that outcome. */
  canConclude(outcome: JobOutcome): boolean {
    return outcome.status !== "done" || this.logSync.covers(outcome.tasks);
  }

  /** Says goodbye, so that this node's tasks, and the master's role, go to others at once. */
  leave(): void {
    if (this.court && this.snapshot) {
      this.tell(this.reign!.successors.slice(0, NEXT_SUCCESSORS), {
        type: "snapshot",
        snapshot: this.snapshot,
      });
    }
    this.isSpent = true;
    this.core.inform({ type: "leave" });
    this.core.leave();
  }

  seatEnded(actor: ActorId, reason: string): void {
    const message = this.crew.remove(actor, reason);
    const wasMaster = actor === this.crew.master;
    // Before the notice of its death, which cannot overtake this.
    if (!wasMaster) this.toMasterNode({ type: "blame", actor, message });
    this.core.actorDied(actor);
    if (this.outcome !== undefined || this.isSpent) return;
    if (this.crew.cannotStart(actor)) {
      const { name } = this.setup.manifest.spec;
      return this.refuse(
        `This host cannot run ${name}: a worker ended ${START_TRIES} times while it was loading the job. ${message}`,
      );
    }
    if (wasMaster && ++this.masterCrashes >= TASK_TRIES) {
      return this.end({
        status: "failed",
        message: `The master ended ${TASK_TRIES} times. ${message}`,
        exitCode: 1,
      });
    }
    const next = this.crew.replace(actor);
    if (next === undefined) this.retire("its workers keep ending");
    else if (wasMaster && this.court) this.lead();
  }

  receive(event: NodeEvent): void {
    if (this.outcome !== undefined || this.isSpent) return;
    if (event.type === "expelled") this.retire("it was presumed dead");
    else if (event.type === "nodeDied") this.lose(event.node, event.confirmed);
    else if (event.type === "joined" && this.court && event.node !== this.id) {
      this.tell([event.node], { type: "reign", reign: this.reign! });
      this.logSync.include(event.node);
    } else if (event.type === "report") {
      if (nodeOf(event.from) === this.id) this.fromSeat(event.from, event.report as ActorReport);
      else this.fromNode(nodeOf(event.from), event.report as MemberMessage);
    }
  }

  private get others(): NodeId[] {
    return this.core.membership.nodes.filter((node) => node !== this.id);
  }

  private get hasMaster(): boolean {
    return this.reign !== undefined &&
      !this.core.membership.deadNodes.has(nodeOf(this.reign.master));
  }

  private isAlive(node: NodeId): boolean {
    return this.core.membership.nodes.includes(node);
  }

  private tell(nodes: NodeId[], message: MemberMessage): void {
    if (nodes.length > 0) this.core.sendReport(nodes, message);
  }

  private toMasterNode(message: MemberMessage): void {
    if (this.court !== undefined) this.fromNode(this.id, message);
    else if (this.hasMaster) this.tell([nodeOf(this.reign!.master)], message);
  }

  /** Takes this host out of the pool. */
  private refuse(message: string): void {
    this.isSpent = true;
    this.io.event({ type: "unusable", message });
  }

  private retire(reason: string, addresses?: string[][]): void {
    this.isSpent = true;
    this.io.event({ type: "spent", reason, addresses });
  }

  /** Asks for what is missing, and starts work once nothing is. */
  private fetch(from?: NodeId): void {
    if (this.io.missingChunks() > 0) {
      const { others } = this;
      if (others.length === 0) return this.retire("the pool went away before it had sent the job");
      const supplier = this.search.next(others, from);
      return void (supplier !== undefined && this.io.fetch(supplier));
    }
    if (this.isReady) return;
    this.isReady = true;
    this.crew.files = this.setup.files?.(this.setup.manifest);
    this.io.event({ type: "ready", manifest: this.setup.manifest });
    if (this.hasMaster) this.follow(true);
    else this.succeed();
    this.crew.startWorkers(this.setup.profile.workers);
  }

  private lose(node: NodeId, confirmed: boolean): void {
    const profile = this.court?.nodes.get(node);
    if (profile) this.losses++;
    this.reunion.remember(this.io.addressesOf(node));
    this.logSync.forget(node);
    if (this.outcome !== undefined) return;
    this.court?.nodes.delete(node);
    if (profile) this.court!.record(confirmed ? "left" : "lost", profile.name, this.io.now());
    if (profile) this.announce(false);
    else if (this.isReady) this.succeed();
  }

  /** The first heir alive takes over at once. Should it fail to, the others do, one by one. */
  private succeed(): void {
    if (this.hasMaster) return;
    const heir = this.reign?.successors.find((node) => this.isAlive(node));
    const place = this.core.membership.nodes.indexOf(this.id);
    const patienceMs = (heir === undefined ? 0 : 2 * this.setup.manifest.timeoutMs) +
      2 * place * MEMBER_TICK_MS;
    const waitedMs = this.ticksWithoutMaster * MEMBER_TICK_MS;
    if (this.setup.profile.canLead) {
      if (heir === this.id || waitedMs >= patienceMs) this.lead();
    } else if (this.others.length === 0 || waitedMs > 3 * this.setup.manifest.timeoutMs) {
      this.retire("it lost the master");
    }
  }

  private lead(): void {
    const { reign: before, setup: { manifest, profile }, io } = this;
    const court = this.court = new LeaderState(manifest, this.crew.ensureMaster(), before);
    const former = before?.status.hosts.find(({ hasMaster }) => hasMaster);
    if (former && !this.hasMaster) {
      const confirmed = this.core.membership.deadNodes.get(nodeOf(before!.master));
      court.record(confirmed ? "left" : "lost", former.name, io.now());
      this.losses++;
    }
    court.record("master", profile.name, io.now());
    court.nodes.set(this.id, { ...profile, tasks: 0 });
    this.crew.order([court.master], { type: "lead", snapshot: this.snapshot });
    this.announce(true);
    this.crew.follow(court.master);
    io.event({ type: "leading" });
  }

  private announce(toAll: boolean): void {
    const reign = this.reign = this.court!.announcement(this.losses);
    // In a large pool, most nodes hear only now and then.
    const listeners = toAll || this.others.length <= SMALL_POOL ? this.others : reign.successors;
    this.tell(toAll ? listeners : this.uncongested(listeners), { type: "reign", reign });
    this.showStatus(reign);
  }

  private showStatus({ status, successors: heirs, master }: LeaderAnnouncement): void {
    const isLeading = nodeOf(master) === this.id;
    this.io.event({
      type: "status",
      status,
      contacts: this.contacts,
      hasHeir: heirs.length > 0,
      isLeading,
    });
  }

  /** Copies are skipped for a node that is still far behind with the last. */
  private uncongested(nodes: NodeId[]): NodeId[] {
    return nodes.filter((node) => !this.core.router.isBackedUp(node));
  }

  private follow(isNew: boolean): void {
    const reign = this.reign!;
    this.toMasterNode({ type: "present", profile: this.setup.profile, isNew });
    if (this.snapshot && this.snapshot.folded > reign.folded) {
      this.toMasterNode({ type: "snapshot", snapshot: this.snapshot });
    }
    this.crew.follow(reign.master);
  }

  private keep(snapshot: Snapshot): boolean {
    if (!isAhead(snapshot, this.snapshot)) return false;
    this.snapshot = snapshot;
    this.io.event({ type: "snapshot", snapshot });
    return true;
  }

  private fromSeat(actor: ActorId, report: ActorReport): void {
    const { court } = this;
    if (report.type === "running") return this.crew.running(actor, report.isRunning);
    if (report.type === "crashed") return this.crew.end(actor, report.message);
    if (report.type === "unusable") return this.io.event(report);
    if (report.type === "started") return this.crew.started(actor);
    if (actor !== this.crew.master) return;
    if (report.type === "segment") {
      this.logSync.append(report.segment);
      return this.crew.order([actor], { type: "logged", bytes: report.segment.bundle.length });
    }
    if (report.type === "outcome") {
      const { outcome } = report;
      // Every host prints the result, so each must have the log before this node goes.
      return this.logSync.shareWith(
        outcome.status === "done" ? this.others : [],
        () => this.end(outcome),
      );
    }
    if (report.type === "settled") return this.io.event(report);
    if (court === undefined) return;
    if (report.type === "progress") {
      court.update(report.progress);
      const progress = progressOf({ ...report.progress, losses: this.losses });
      return this.io.event({ type: "progress", progress });
    }
    if (!this.keep(report.snapshot)) return;
    this.masterCrashes = 0;
    this.tell(this.uncongested(court.nextHolders(this.reign!.successors)), report);
  }

  private fromNode(from: NodeId, message: MemberMessage): void {
    const { court, io } = this;
    switch (message.type) {
      case "reign":
        return this.hearReign(from, message.reign);
      case "present": {
        if (court === undefined || court.nodes.has(from)) return;
        court.nodes.set(from, { ...message.profile, tasks: 0 });
        if (message.isNew) court.record("joined", message.profile.name, io.now());
        if (this.snapshot && message.profile.canLead) {
          this.tell([from], { type: "snapshot", snapshot: this.snapshot });
        }
        return this.announce(false);
      }
      case "snapshot":
        return this.logSync.whenCovered(message.snapshot.folded, from, () => {
          if (this.keep(message.snapshot)) this.order({ type: "lead", snapshot: message.snapshot });
        });
      case "blame":
        return this.order(message);
      case "migrate":
        return this.retire("it has found the rest of the pool", message.addresses);
      case "outcome":
        // A node that lacks results goes on, and finishes the job alone.
        if (!this.canConclude(message.outcome)) return;
        this.outcome = message.outcome;
        return io.event({
          type: "outcome",
          outcome: message.outcome,
          from,
          manifest: this.setup.manifest,
        });
      default:
        return this.logSync.receive(from, message);
    }
  }

  private hearReign(from: NodeId, reign: LeaderAnnouncement): void {
    const before = this.reign;
    const isSame = before?.master === reign.master && before.term === reign.term;
    if (!isSame && this.hasMaster && !supersedes(reign, before!)) {
      return void (this.court && this.tell([from], { type: "reign", reign: before! }));
    }
    this.reign = reign;
    this.losses = Math.max(this.losses, reign.status.losses);
    this.showStatus(reign);
    if (isSame) return;
    this.order({ type: "rest" });
    this.court = undefined;
    if (this.isReady) this.follow(false);
  }
}
