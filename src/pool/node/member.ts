/**
 * One node's part in a pool. It fetches the job, runs workers for the current master, keeps a copy
 * of the master's state (a snapshot), and takes over when the master's node dies. A pure state
 * machine.
 *
 * It guarantees that the job ends, with the same result, as long as one node that can lead is
 * alive. Leadership needs no quorum, because a task's value depends only on the job and the task's
 * index. Two masters may run at once and repeat work, but they compute the same totals. When they
 * hear of each other, the later announcement wins and the snapshot that is further ahead is kept.
 */
import type { NodeCore } from "../../runtime/node/core.ts";
import type { NodeEvent } from "../../runtime/node/io.ts";
import { messageOf } from "../../wire/errors.ts";
import { type ActorId, type NodeId, nodeOf } from "../../wire/ids.ts";
import { START_TRIES, TASK_TRIES } from "../../wire/limits.ts";
import { BlobSearch } from "../blobs/blob_search.ts";
import { CheckpointSync } from "../checkpoints/checkpoint_sync.ts";

import { FULL_BROADCAST_PERIOD, LeaderState, NEXT_SUCCESSORS, setAsideIn } from "./leader_state.ts";
import { LocalActors } from "./local_actors.ts";
import { LogSync } from "../results/log_sync.ts";
import type { MemberIo, MemberMessage, MemberSetup, PrintedLines } from "./messages.ts";
import {
  type ActorCommand,
  type ActorReport,
  type Host,
  isAhead,
  type JobOutcome,
  PAGED_BLOBS,
  type Snapshot,
} from "../protocol.ts";
import { type Partition, PartitionHealer } from "./partition_healer.ts";
import { type LeaderAnnouncement, progressOf, supersedes } from "../status.ts";

export const MEMBER_TICK_MS = 250;
const ANNOUNCE_TICKS = 4;
const MAX_CONTACTS = 8;
const SMALL_POOL = 32;
const OUTPUT_DROPPED = new TextEncoder().encode("(some output is left out here)\n");

export class Member {
  announcement: LeaderAnnouncement | undefined;
  outcome: JobOutcome | undefined;
  private readonly id: NodeId;
  private readonly search: BlobSearch;
  private readonly logSync: LogSync;
  private readonly actors: LocalActors;
  private readonly host: Host;
  private readonly checkpoints: CheckpointSync;
  private readonly healer = new PartitionHealer();
  /** Present while this node has the master. */
  private leaderState: LeaderState | undefined;
  private snapshot: Snapshot | undefined;
  private isReady = false;
  private isRetired = false;

  private hasDroppedOutput = false;
  private losses: number;
  private ticks = 0;
  private ticksWithoutMaster = 0;
  private masterCrashes = 0;
  private readonly comparedLeaders = new Set<NodeId>();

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
      send: (node, message) => this.send([node], message),
      fail: (error) => this.refuse(messageOf(error)),
    });
    const { spec, facts, blobs } = manifest;
    // An open pool has no snapshots, and its caller's host alone can lead.
    this.checkpoints = new CheckpointSync(profile.canLead && !spec.isOpen, {
      holders: () =>
        this.leaderState &&
        (spec.isOpen ? [] : this.leaderState.holders(this.announcement!.successors)),
      isBusy: (node) => core.router.isBackedUp(node),
      send: (nodes, checkpoint) =>
        this.send(nodes.filter((node) => node !== id), { type: "checkpoint", checkpoint }),
      toMaster: (checkpoint) => this.toMaster({ type: "checkpoint", checkpoint }),
      kept: (checkpoint) => io.event({ type: "checkpoint", checkpoint }),
    });
    for (const checkpoint of setup.checkpoints ?? []) this.checkpoints.table.keep(checkpoint);
    const host = this.host = { id: profile.id, name: profile.name, isStarter: profile.isStarter };
    const pages = Object.fromEntries(
      PAGED_BLOBS.flatMap((name) => blobs[name] ? [[name, blobs[name].pages]] : []),
    );
    const actorSetup = {
      spec,
      facts,
      host,
      hasWorkers: profile.workers > 0,
      pages,
      module,
      codeSnapshot: setup.codeSnapshot,
      childTag: setup.childTag,
    };
    this.actors = new LocalActors(id, core, io.actorHost, actorSetup);
    for (const addresses of setup.lost) this.healer.remember(addresses);
  }

  /**
   * Starts work. A joiner passes the node that admitted it, and that node's latest announcement.
   */
  start(announcement?: LeaderAnnouncement, contact?: NodeId): void {
    this.announcement = announcement;
    this.fetch(contact);
  }

  get partition(): Partition {
    const leader = this.announcement === undefined ? this.id : nodeOf(this.announcement.master);
    const { nodes } = this.core.membership;
    return { job: this.setup.manifest.id, leader, size: nodes.length, addresses: this.contacts };
  }

  /**
   * Addresses at which a new node could join: this node's, the leader's and its successors' first.
   */
  get contacts(): string[][] {
    const { master, successors = [] } = this.announcement ?? {};
    const nodes = new Set([
      this.id,
      nodeOf(master ?? 0),
      ...successors,
      ...this.core.membership.nodes.slice(0, MAX_CONTACTS),
    ]);
    const addresses = [...nodes].filter((node) => this.isAlive(node)).map(this.io.addressesOf);
    return addresses.filter(({ length }) => length > 0).slice(0, MAX_CONTACTS);
  }

  /** Call every `MEMBER_TICK_MS`. */
  tick(): void {
    if (this.outcome !== undefined || this.isRetired) return;
    this.ticks++;
    this.actors.tick(MEMBER_TICK_MS);
    this.logSync.tick(MEMBER_TICK_MS);
    if (!this.isReady) {
      if (!this.search.isHopeless(this.others, MEMBER_TICK_MS)) return this.fetch();
      return this.refuse("No member that this host can reach has the job's code and data any more");
    }
    if (this.leaderState === undefined) {
      this.ticksWithoutMaster = this.hasMaster ? 0 : this.ticksWithoutMaster + 1;
      return this.takeOverIfDue();
    }
    if (this.ticks % ANNOUNCE_TICKS === 0) {
      this.announce(this.ticks % (FULL_BROADCAST_PERIOD * ANNOUNCE_TICKS) === 0);
    }
    if (this.ticks % Math.ceil(this.setup.manifest.timeoutMs / 2 / MEMBER_TICK_MS) !== 0) return;
    this.comparedLeaders.clear();
    const members = this.core.membership.nodes.map(this.io.addressesOf);
    for (const addresses of this.healer.candidates(members)) this.io.probe(addresses);
  }

  /** `io.fetch` has ended. If chunks are still missing, the next tick asks another node. */
  fetched(): void {
    this.search.answered(this.io.missingChunks());
    if (this.io.missingChunks() === 0 && this.outcome === undefined && !this.isRetired) {
      this.fetch();
    }
  }

  /**
   * Another partition of the pool has answered a probe. The smaller of the two moves to the larger.
   */
  comparePartition(other: Partition): void {
    const own = this.partition;
    const isKnown = this.isAlive(other.leader) || this.comparedLeaders.has(other.leader);
    if (other.job !== own.job || isKnown) return;
    this.comparedLeaders.add(other.leader);
    if (!this.healer.shouldMigrate(own, other)) return;
    this.send(this.others, { type: "migrate", addresses: other.addresses });
    this.retire("it has found the rest of the pool", other.addresses);
  }

  /**
   * Adds a node to probe: another node of this host, which may have started in another partition.
   */
  addCandidate(addresses: string[]): void {
    this.healer.remember(addresses);
  }

  /** Passes a command to the master, if this node is the leader. */
  command(command: ActorCommand): void {
    if (command.type === "cancel") {
      this.checkpoints.table.prune({ folded: 0, finished: [command.index] });
    }
    if (this.leaderState !== undefined) this.actors.command([this.actors.master], command);
  }

  /** Ends the job on every node. */
  end(outcome: JobOutcome): void {
    if (this.outcome !== undefined) return;
    this.outcome = outcome;
    this.send(this.others, { type: "outcome", outcome });
    this.io.event({ type: "outcome", outcome, from: this.id, manifest: this.setup.manifest });
  }

  /**
   * Whether this node holds all the results that the outcome counts, so its host can print them.
   */
  canConclude(outcome: JobOutcome): boolean {
    return outcome.status !== "done" || this.logSync.covers(outcome.tasks);
  }

  /**
   * Stops this node's workers. If any of their tasks save checkpoints, it returns true, and calls
   * `done` once each has saved one more.
   */
  saveTasks(done: () => void): boolean {
    this.checkpoints.isLeaving = true;
    return this.actors.stopWorkers(done);
  }

  /** A worker has been at one task for long, with these results unsent, or has now gone on. */
  workerStalled(actor: ActorId, batch: Uint8Array | undefined): void {
    if (batch === undefined || !this.actors.workers.has(actor)) {
      return void this.actors.stalls.delete(actor);
    }
    this.actors.stalls.set(actor, batch);
    this.toMasterNode({ type: "stalled", actor, host: this.host, batch });
  }

  /** Sends what tasks have printed to the starter. While the link is busy, lines are left out. */
  forwardOutput(stream: PrintedLines["stream"], lines: Uint8Array): void {
    const { starter } = this.announcement ?? {};
    if (starter === undefined || starter === this.id || !this.isAlive(starter)) return;
    const isBusy = this.core.router.isBackedUp(starter);
    const printed = { type: "printed", host: this.host.name } as const;
    if (!isBusy) this.send([starter], { ...printed, stream, lines });
    else if (!this.hasDroppedOutput) {
      this.send([starter], { ...printed, stream: "stderr", lines: OUTPUT_DROPPED });
    }
    this.hasDroppedOutput = isBusy;
  }

  /**
   * Tells the others that this node is going, so that they take over without waiting for a timeout.
   */
  leave(): void {
    this.checkpoints.share();
    if (this.leaderState && this.snapshot) {
      const successors = this.announcement!.successors.slice(0, NEXT_SUCCESSORS);
      this.send(successors, { type: "snapshot", snapshot: this.snapshot });
    }
    this.isRetired = true;
    this.core.inform({ type: "leave" });
    this.core.leave();
  }

  actorEnded(actor: ActorId, reason: string): void {
    const message = this.actors.remove(actor, reason);
    const wasMaster = actor === this.actors.master;
    this.io.reap(actor);
    // The master must have the cause before it hears of the death, or it would not blame the task.
    // Both messages use one ordered link, so sending this one first is enough.
    if (!wasMaster) this.toMasterNode({ type: "crashCause", actor, message });
    this.core.actorDied(actor);
    if (this.outcome !== undefined || this.isRetired) return;
    if (this.actors.cannotStart(actor)) {
      const { name } = this.setup.manifest.spec;
      return this.refuse(
        `This host cannot run ${name}: a worker ended ${START_TRIES} times while it was loading the job. ${message}`,
      );
    }
    if (wasMaster && ++this.masterCrashes >= TASK_TRIES) {
      const cause = `The master ended ${TASK_TRIES} times. ${message}`;
      return this.end({ status: "failed", message: cause, exitCode: 1 });
    }
    const next = this.actors.replace(actor);
    if (next === undefined) this.retire("its workers keep ending");
    else if (wasMaster && this.leaderState) this.lead();
  }

  receive(event: NodeEvent): void {
    if (this.outcome !== undefined || this.isRetired) return;
    if (event.type === "expelled") this.retire("it was presumed dead");
    else if (event.type === "nodeDied") this.nodeDied(event.node, event.confirmed);
    else if (event.type === "joined" && this.leaderState && event.node !== this.id) {
      this.send([event.node], { type: "announcement", announcement: this.announcement! });
      this.logSync.include(event.node);
    } else if (event.type === "report") {
      if (nodeOf(event.from) === this.id) this.fromActor(event.from, event.report as ActorReport);
      else this.fromNode(nodeOf(event.from), event.report as MemberMessage);
    }
  }

  private get others(): NodeId[] {
    return this.core.membership.nodes.filter((node) => node !== this.id);
  }

  private get hasMaster(): boolean {
    return this.announcement !== undefined &&
      !this.core.membership.deadNodes.has(nodeOf(this.announcement.master));
  }

  private isAlive(node: NodeId): boolean {
    return this.core.membership.nodes.includes(node);
  }

  private send(nodes: NodeId[], message: MemberMessage): void {
    if (nodes.length > 0) this.core.sendReport(nodes, message);
  }

  private toMasterNode(message: MemberMessage): void {
    if (this.leaderState !== undefined) this.fromNode(this.id, message);
    else if (this.hasMaster) this.send([nodeOf(this.announcement!.master)], message);
  }

  private toMaster(command: ActorCommand & MemberMessage): void {
    if (this.leaderState !== undefined) this.command(command);
    else this.toMasterNode(command);
  }

  /** Takes this host out of the pool. */
  private refuse(message: string): void {
    this.isRetired = true;
    this.io.event({ type: "unusable", message });
  }

  /**
   * Stops taking part, and asks the supervisor for a new node, which joins at `addresses` if given.
   */
  private retire(reason: string, addresses?: string[][]): void {
    this.isRetired = true;
    this.io.event({ type: "restartNeeded", reason, addresses });
  }

  /** Asks another node for the job's missing chunks, or starts the workers if none is missing. */
  private fetch(from?: NodeId): void {
    if (this.io.missingChunks() > 0) {
      const { others } = this;
      if (others.length === 0) return this.retire("the pool went away before it had sent the job");
      const supplier = this.search.next(others, from);
      return void (supplier !== undefined && this.io.fetch(supplier));
    }
    if (this.isReady) return;
    this.isReady = true;
    this.actors.files = this.setup.files?.(this.setup.manifest);
    if (this.setup.manifest.spec.command) this.actors.scratch = this.setup.scratch?.();
    this.io.event({ type: "ready", manifest: this.setup.manifest });
    if (this.hasMaster) this.follow(true);
    else this.takeOverIfDue();
    this.actors.startWorkers(this.setup.profile.workers);
  }

  private nodeDied(node: NodeId, confirmed: boolean): void {
    const profile = this.leaderState?.nodes.get(node);
    if (profile) this.losses++;
    this.healer.remember(this.io.addressesOf(node));
    this.logSync.forget(node);
    if (this.outcome !== undefined) return;
    this.leaderState?.nodes.delete(node);
    if (profile) this.leaderState!.record(confirmed ? "left" : "lost", profile, this.io.now());
    if (profile) this.announce(false);
    else if (this.isReady) this.takeOverIfDue();
  }

  /**
   * Makes this node the leader if there is none and its turn has come. The first live successor
   * takes over at once. In case it does not, each other node waits a different time, so they try
   * one by one.
   */
  private takeOverIfDue(): void {
    if (this.hasMaster) return;
    const successor = this.announcement?.successors.find((node) => this.isAlive(node));
    const place = this.core.membership.nodes.indexOf(this.id);
    const patienceMs = (successor === undefined ? 0 : 2 * this.setup.manifest.timeoutMs) +
      2 * place * MEMBER_TICK_MS;
    const waitedMs = this.ticksWithoutMaster * MEMBER_TICK_MS;
    if (this.setup.profile.canLead) {
      if (successor === this.id || waitedMs >= patienceMs) this.lead();
    } else if (this.others.length === 0 || waitedMs > 3 * this.setup.manifest.timeoutMs) {
      this.retire("it lost the master");
    }
  }

  /** Becomes the leader: starts a master from this node's snapshot, and announces a new term. */
  private lead(): void {
    const { announcement: before, setup: { manifest, profile }, io } = this;
    const master = this.actors.ensureMaster();
    const leaderState = this.leaderState = new LeaderState(manifest, master, before);
    const former = before?.status.hosts.find(({ hasMaster }) => hasMaster);
    if (former && !this.hasMaster) {
      const confirmed = this.core.membership.deadNodes.get(nodeOf(before!.master));
      leaderState.record(confirmed ? "left" : "lost", former, io.now());
      this.losses++;
    }
    leaderState.record("master", profile, io.now());
    leaderState.nodes.set(this.id, { ...profile, tasks: 0 });
    this.offerRunningTasks();
    this.command({ type: "lead", snapshot: this.snapshot, setAside: setAsideIn(before) });
    this.announce(true);
    this.actors.follow(master);
    io.event({ type: "leading" });
  }

  private announce(toAll: boolean): void {
    const announcement = this.announcement = this.leaderState!.announcement(this.losses);
    // In a large pool, only the successors get every announcement. The others get one in ten.
    const listeners = this.others.length <= SMALL_POOL ? this.others : announcement.successors;
    const recipients = toAll ? this.others : this.uncongested(listeners);
    this.send(recipients, { type: "announcement", announcement });
    this.showStatus(announcement);
    this.checkpoints.share();
  }

  private showStatus({ status, successors, master }: LeaderAnnouncement): void {
    const isLeading = nodeOf(master) === this.id;
    const hasSuccessor = successors.length > 0;
    this.io.event({ type: "status", status, contacts: this.contacts, hasSuccessor, isLeading });
  }

  /** Leaves out nodes whose link is still busy with earlier data. They will get a later update. */
  private uncongested(nodes: NodeId[]): NodeId[] {
    return nodes.filter((node) => !this.core.router.isBackedUp(node));
  }

  /**
   * Introduces this node to a new leader, offers it a better snapshot, and redirects the workers.
   */
  private follow(isNew: boolean): void {
    const announcement = this.announcement!;
    this.toMasterNode({ type: "present", profile: this.setup.profile, isNew });
    if (this.snapshot && this.snapshot.folded > announcement.folded) {
      this.toMasterNode({ type: "snapshot", snapshot: this.snapshot });
    }
    this.offerRunningTasks();
    this.actors.follow(announcement.master);
  }

  /** Tells a new master which long tasks run here, and gives it the checkpoints that this node has. */
  private offerRunningTasks(): void {
    for (const [actor, batch] of this.actors.stalls) this.workerStalled(actor, batch);
    this.checkpoints.offerAll();
  }

  private keepSnapshot(snapshot: Snapshot): boolean {
    if (!isAhead(snapshot, this.snapshot)) return false;
    this.snapshot = snapshot;
    this.checkpoints.table.prune(snapshot);
    this.io.event({ type: "snapshot", snapshot });
    return true;
  }

  private fromActor(actor: ActorId, report: ActorReport): void {
    const { leaderState } = this;
    if (report.type === "running") return this.actors.setBusy(actor, report.isRunning);
    if (report.type === "crashed") return this.actors.end(actor, report.message);
    if (report.type === "unusable") return this.io.event(report);
    if (report.type === "started") return this.actors.started(actor);
    if (report.type === "saving") return this.actors.setSaving(actor, report.isSaving);
    if (report.type === "checkpoint") {
      const successors = this.announcement!.successors.slice(0, NEXT_SUCCESSORS);
      return this.checkpoints.fromWorker(report.checkpoint, successors);
    }
    if (report.type === "tryEnded") return this.io.reap(actor, report.serial);
    if (report.type === "warning") return this.toMasterNode(report);
    if (actor !== this.actors.master) return;
    if (report.type === "needPage") {
      const bytes = this.io.readPage(report.blob, report.page);
      return this.actors.command([actor], { ...report, type: "page", bytes });
    }
    if (report.type === "segment") {
      this.logSync.append(report.segment);
      return this.actors.command([actor], { type: "logged", bytes: report.segment.bundle.length });
    }
    if (report.type === "outcome") {
      const { outcome } = report;
      // Every host prints the result, so the others must fetch the result log before this node
      // exits.
      const readers = outcome.status === "done" ? this.others : [];
      return this.logSync.shareWith(readers, () => this.end(outcome));
    }
    if (report.type === "settled") {
      this.checkpoints.table.prune({ folded: 0, finished: report.indexes });
      return this.io.event(report);
    }
    if (leaderState === undefined) return;
    if (report.type === "progress") {
      leaderState.update(report.progress);
      const progress = progressOf({ ...report.progress, losses: this.losses });
      return this.io.event({ type: "progress", progress });
    }
    if (!this.keepSnapshot(report.snapshot)) return;
    this.masterCrashes = 0;
    this.send(this.uncongested(leaderState.nextHolders(this.announcement!.successors)), report);
  }

  private fromNode(from: NodeId, message: MemberMessage): void {
    const { leaderState, io } = this;
    switch (message.type) {
      case "announcement":
        return this.hearAnnouncement(from, message.announcement);
      case "present": {
        if (leaderState === undefined || leaderState.nodes.has(from)) return;
        leaderState.nodes.set(from, { ...message.profile, tasks: 0 });
        if (message.isNew) leaderState.record("joined", message.profile, io.now());
        if (this.snapshot && message.profile.canLead) {
          this.send([from], { type: "snapshot", snapshot: this.snapshot });
        }
        return this.announce(false);
      }
      case "snapshot":
        return this.logSync.whenCovered(message.snapshot.folded, from, () => {
          if (this.keepSnapshot(message.snapshot)) {
            this.command({ type: "lead", snapshot: message.snapshot });
          }
        });
      case "crashCause":
      case "stalled":
        return this.command(message);
      case "checkpoint":
        return this.checkpoints.fromNode(message.checkpoint, from);
      case "warning":
        return void (leaderState?.warn(message) && this.announce(true));
      case "printed":
        return void (this.setup.manifest.spec.forwardsOutput && io.event(message));
      case "migrate":
        return this.retire("it has found the rest of the pool", message.addresses);
      case "outcome":
        // A node that lacks some of the results ignores the outcome, and computes the rest itself.
        if (!this.canConclude(message.outcome)) return;
        this.outcome = message.outcome;
        return io.event({ ...message, from, manifest: this.setup.manifest });
      default:
        return this.logSync.receive(from, message);
    }
  }

  /** Follows the announced leader, unless the present one has the better claim. */
  private hearAnnouncement(from: NodeId, announcement: LeaderAnnouncement): void {
    const before = this.announcement;
    const isSame = before?.master === announcement.master && before.term === announcement.term;
    if (!isSame && this.hasMaster && !supersedes(announcement, before!)) {
      return void (this.leaderState &&
        this.send([from], { type: "announcement", announcement: before! }));
    }
    this.announcement = announcement;
    this.losses = Math.max(this.losses, announcement.status.losses);
    this.showStatus(announcement);
    if (isSame) return;
    this.command({ type: "stepDown" });
    this.leaderState = undefined;
    if (this.isReady) this.follow(false);
  }
}
