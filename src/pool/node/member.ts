/**
 * One node's part in a pool. A pure state machine. It connects four others: `JobBlobs` fetches the
 * job, `Election` says who leads, `ReplicatedState` keeps what a new master needs, and `LocalActors`
 * looks after the workers.
 *
 * It guarantees that the job ends, with the same result, as long as one node that can lead is alive.
 */
import type { NodeCore } from "../../runtime/node/core.ts";
import type { NodeEvent } from "../../runtime/node/io.ts";
import { messageOf } from "../../wire/errors.ts";
import { type ActorId, type NodeId, nodeOf } from "../../wire/ids.ts";
import { START_TRIES, TASK_TRIES } from "../../wire/limits.ts";
import { JobBlobs } from "../blobs/job_blobs.ts";
import { readPage } from "../blobs/pages.ts";
import {
  type ActorCommand,
  type ActorReport,
  BLOBS_FOR,
  type JobOutcome,
  PAGED_BLOBS,
} from "../protocol.ts";
import { misfit } from "../resources/fit.ts";
import { type LeaderAnnouncement, progressOf } from "../status.ts";
import { Election } from "./election.ts";
import { setAsideIn } from "./leader_state.ts";
import { LocalActors } from "./local_actors.ts";
import {
  MEMBER_TICK_MS,
  type MemberIo,
  type MemberMessage,
  type MemberSetup,
  type PrintedLines,
} from "./messages.ts";
import { type Partition, PartitionHealer } from "./partition_healer.ts";
import { Peers } from "./peers.ts";
import { ReplicatedState } from "./replicated_state.ts";

const OUTPUT_DROPPED = new TextEncoder().encode("(some output is left out here)\n");

export class Member {
  outcome: JobOutcome | undefined;
  readonly election: Election;
  readonly actors: LocalActors;
  readonly healer = new PartitionHealer();
  private readonly peers: Peers;
  private readonly blobs: JobBlobs;
  private readonly state: ReplicatedState;
  /** The node that has admitted this one. It is asked first for the blobs. */
  private contact: NodeId | undefined;
  private isReady = false;
  private isRetired = false;
  private hasDroppedOutput = false;
  private ticks = 0;
  private masterCrashes = 0;
  private readonly comparedLeaders = new Set<NodeId>();

  constructor(
    private readonly core: NodeCore,
    private readonly setup: MemberSetup,
    private readonly io: MemberIo,
  ) {
    const peers = this.peers = new Peers(setup.id, core);
    const fail = (error: unknown): void => this.refuse(messageOf(error));
    const needed = [...BLOBS_FOR.worker, ...setup.profile.canLead ? PAGED_BLOBS : []];
    this.blobs = new JobBlobs(setup.manifest, needed, setup.hasBlobs, io, {
      send: (node, message) => peers.send([node], message),
      changed: () => this.fetch(),
      fail,
    });
    this.election = new Election(peers, setup, io, () => this.state.checkpoints.share());
    this.state = new ReplicatedState(peers, this.election, setup, {
      ...io,
      fail,
      toMaster: (checkpoint) => {
        if (this.election.leader) this.command({ type: "checkpoint", checkpoint });
        else this.toMasterNode({ type: "checkpoint", checkpoint });
      },
    });
    this.actors = new LocalActors(core, setup, io, (message) => this.toMasterNode(message));
    for (const addresses of setup.lost) this.healer.remember(addresses);
  }

  /** Starts work. A joiner passes the node that admitted it, and that node's latest announcement. */
  start(announcement?: LeaderAnnouncement, contact?: NodeId): void {
    this.election.announcement = announcement;
    this.contact = contact;
    const { manifest: { spec }, lent } = this.setup;
    const reason = lent && misfit(spec, lent);
    if (reason === undefined) this.fetch();
    else this.refuse(`This host cannot run ${spec.name}: ${reason}`, true);
  }

  get partition(): Partition {
    const { announcement, contacts: addresses } = this.election;
    const leader = announcement === undefined ? this.setup.id : nodeOf(announcement.master);
    return {
      job: this.setup.manifest.id,
      leader,
      size: this.core.membership.nodes.length,
      addresses,
    };
  }

  /** Call every `MEMBER_TICK_MS`. */
  tick(): void {
    if (this.isOver) return;
    const { timeoutMs } = this.setup.manifest;
    this.ticks++;
    this.actors.tick(MEMBER_TICK_MS);
    this.state.log.tick(MEMBER_TICK_MS);
    if (!this.isReady) {
      if (!this.blobs.isHopeless(MEMBER_TICK_MS, 3 * timeoutMs)) return this.fetch();
      return this.refuse("No member that this host can reach has the job's code and data any more");
    }
    this.election.tick(this.ticks);
    if (this.election.leader === undefined) return this.takeOverIfDue();
    if (this.ticks % Math.ceil(timeoutMs / 2 / MEMBER_TICK_MS) !== 0) return;
    this.comparedLeaders.clear();
    const members = this.core.membership.nodes.map(this.io.addressesOf);
    for (const addresses of this.healer.candidates(members)) this.io.probe(addresses);
  }

  /**
   * Another partition of the pool has answered a probe. The smaller of the two moves to the larger.
   */
  comparePartition(other: Partition): void {
    const own = this.partition;
    const isKnown = this.peers.isAlive(other.leader) || this.comparedLeaders.has(other.leader);
    if (other.job !== own.job || isKnown) return;
    this.comparedLeaders.add(other.leader);
    if (!this.healer.shouldMigrate(own, other)) return;
    this.peers.send(this.peers.others, { type: "migrate", addresses: other.addresses });
    this.retire("it has found the rest of the pool", other.addresses);
  }

  /** Passes a command to the master, if this node is the leader. */
  command(command: ActorCommand): void {
    if (command.type === "cancel") this.state.finish([command.index]);
    if (this.election.leader) this.actors.command([this.actors.master], command);
  }

  /** Changes how many workers this node has. */
  setWorkers(workers: number): void {
    const profile = this.setup.profile = { ...this.setup.profile, workers };
    if (!this.isReady || this.state.checkpoints.isLeaving || this.isOver) return;
    if (!this.actors.setWorkers(workers)) return this.retire("it has had too many workers");
    this.toMasterNode({ type: "present", profile, isNew: false });
  }

  /** Ends the job on every node. */
  end(outcome: JobOutcome): void {
    if (this.outcome !== undefined) return;
    this.outcome = outcome;
    this.peers.send(this.peers.others, { type: "outcome", outcome });
    this.io.event({ type: "outcome", outcome, from: this.setup.id, manifest: this.setup.manifest });
  }

  /** Whether this node holds all the results that the outcome counts, so its host can print them. */
  canConclude(outcome: JobOutcome): boolean {
    return outcome.status !== "done" || this.state.log.covers(outcome.tasks);
  }

  /**
   * Stops this node's workers. If any of their tasks save checkpoints, it returns true, and calls
   * `done` once each has saved one more.
   */
  saveTasks(done: () => void): boolean {
    this.state.checkpoints.isLeaving = true;
    return this.actors.stopWorkers(done);
  }

  /** Sends what tasks have printed to the starter. While the link is busy, lines are left out. */
  forwardOutput(stream: PrintedLines["stream"], lines: Uint8Array): void {
    const { peers, election: { announcement: { starter } = {} } } = this;
    if (starter === undefined || starter === peers.self || !peers.isAlive(starter)) return;
    const isBusy = this.core.router.isBackedUp(starter);
    const printed = { type: "printed", host: this.setup.profile.name } as const;
    if (!isBusy) peers.send([starter], { ...printed, stream, lines });
    else if (!this.hasDroppedOutput) {
      peers.send([starter], { ...printed, stream: "stderr", lines: OUTPUT_DROPPED });
    }
    this.hasDroppedOutput = isBusy;
  }

  /** Tells the others that this node is going, so that they take over without waiting for a timeout. */
  leave(): void {
    this.state.checkpoints.share();
    if (this.election.leader) this.state.sendSnapshot(this.election.nextSuccessors);
    this.isRetired = true;
    this.core.inform({ type: "leave" });
    this.core.leave();
  }

  actorEnded(actor: ActorId, reason: string): void {
    const wasMaster = actor === this.actors.master;
    const message = this.actors.remove(actor, reason);
    if (this.isOver) return;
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
    if (!this.actors.replace(actor)) this.retire("its workers keep ending");
    else if (wasMaster && this.election.leader) this.lead();
  }

  receive(event: NodeEvent): void {
    if (this.isOver) return;
    if (event.type === "expelled") this.retire("it was presumed dead");
    else if (event.type === "nodeDied") this.nodeDied(event.node, event.confirmed);
    else if (event.type === "joined" && this.election.leader && event.node !== this.setup.id) {
      this.election.remind(event.node);
      this.state.log.include(event.node);
    } else if (event.type === "report") {
      if (nodeOf(event.from) === this.setup.id) {
        this.fromActor(event.from, event.report as ActorReport);
      } else this.fromNode(nodeOf(event.from), event.report as MemberMessage);
    }
  }

  private get isOver(): boolean {
    return this.outcome !== undefined || this.isRetired;
  }

  private toMasterNode(message: MemberMessage): void {
    const { leader, masterNode } = this.election;
    if (leader !== undefined) this.fromNode(this.setup.id, message);
    else if (masterNode !== undefined) this.peers.send([masterNode], message);
  }

  /** Takes this host out of the pool. */
  private refuse(message: string, isLasting?: boolean): void {
    this.isRetired = true;
    this.io.event({ type: "unusable", message, ...isLasting && { isLasting } });
  }

  /** Stops taking part, and asks the supervisor for a new node, which joins at `addresses` if given. */
  private retire(reason: string, addresses?: string[][]): void {
    this.isRetired = true;
    this.io.event({ type: "restartNeeded", reason, addresses });
  }

  /** Goes on fetching the job's blobs, and starts the workers once none is missing. */
  private fetch(): void {
    if (this.isReady || this.isOver) return;
    const { peers: { others }, blobs: { fetcher }, contact } = this;
    fetcher.advance(others.includes(contact!) ? [contact!, ...others] : others);
    if (fetcher.isStuck && others.length === 0) {
      this.retire("the pool went away before it had sent the job");
    }
    if (fetcher.missing > 0) return;
    this.isReady = true;
    this.io.event({ type: "ready", manifest: this.setup.manifest });
    if (this.election.masterNode !== undefined) this.follow(true);
    else this.takeOverIfDue();
    this.actors.setWorkers(this.setup.profile.workers);
  }

  private nodeDied(node: NodeId, confirmed: boolean): void {
    this.healer.remember(this.io.addressesOf(node));
    this.state.log.forget(node);
    if (this.outcome !== undefined) return;
    this.election.nodeDied(node, confirmed);
    if (this.isReady) this.takeOverIfDue();
  }

  private takeOverIfDue(): void {
    const { duty } = this.election;
    if (duty === "lead") this.lead();
    else if (duty === "give up") this.retire("it lost the master");
  }

  /** Becomes the leader: starts a master from this node's snapshot, and announces a new term. */
  private lead(): void {
    const { election, state: { snapshot } } = this;
    const master = this.actors.ensureMaster();
    election.lead(master);
    this.offerRunningTasks();
    this.command({ type: "lead", snapshot, setAside: setAsideIn(election.announcement) });
    election.announce(true);
    this.actors.follow(master);
    this.io.event({ type: "leading" });
  }

  /** Introduces this node to a new leader, offers it a better snapshot, and redirects the workers. */
  private follow(isNew: boolean): void {
    const { master, folded } = this.election.announcement!;
    const { snapshot } = this.state;
    this.toMasterNode({ type: "present", profile: this.setup.profile, isNew });
    if (snapshot && snapshot.folded > folded) this.toMasterNode({ type: "snapshot", snapshot });
    this.offerRunningTasks();
    this.actors.follow(master);
  }

  private offerRunningTasks(): void {
    this.actors.repeatStalls();
    this.state.checkpoints.offerAll();
  }

  private fromActor(actor: ActorId, report: ActorReport): void {
    this.actors.receive(actor, report);
    if (report.type === "unusable") this.io.event(report);
    else if (report.type === "warning") this.toMasterNode(report);
    else if (report.type === "checkpoint") {
      this.state.checkpoints.fromWorker(report.checkpoint, this.election.nextSuccessors);
    } else if (actor === this.actors.master) this.fromMaster(actor, report);
  }

  private fromMaster(master: ActorId, report: ActorReport): void {
    const { state, io, election: { leader, losses } } = this;
    switch (report.type) {
      case "needPage": {
        const bytes = readPage(io.storage, this.setup.manifest.blobs[report.blob]!, report.page);
        return this.actors.command([master], { ...report, type: "page", bytes });
      }
      case "segment":
        state.log.append(report.segment);
        return this.actors.command([master], {
          type: "logged",
          bytes: report.segment.bundle.length,
        });
      case "piece":
        if (!state.keepPiece(report.worker, report)) return;
        return this.actors.command([master], { type: "spooled", worker: report.worker });
      case "longResult":
        return state.logLongResult(report.hash, report.index);
      case "outcome": {
        // Every host prints the result, so the others must fetch the result log before this node
        // exits.
        const readers = report.outcome.status === "done" ? this.peers.others : [];
        return state.log.shareWith(readers, () => this.end(report.outcome));
      }
      case "settled":
        state.finish(report.indexes);
        return io.event(report);
      case "progress":
        leader?.update(report.progress);
        return leader &&
          io.event({ type: "progress", progress: progressOf({ ...report.progress, losses }) });
      case "snapshot":
        if (leader && state.fromMaster(report.snapshot)) this.masterCrashes = 0;
    }
  }

  private fromNode(from: NodeId, message: MemberMessage): void {
    const { election, state, io } = this;
    switch (message.type) {
      case "announcement":
        if (!election.hear(from, message.announcement)) return;
        this.command({ type: "stepDown" });
        election.leader = undefined;
        return void (this.isReady && this.follow(false));
      case "present":
        if (!election.enrol(from, message.profile, message.isNew)) return;
        if (message.profile.canLead) state.sendSnapshot([from]);
        return election.announce(false);
      case "snapshot":
        return state.fromNode(
          from,
          message.snapshot,
          () => this.command({ ...message, type: "lead" }),
        );
      case "crashCause":
      case "stalled":
        return this.command(message);
      case "checkpoint":
        return state.checkpoints.fromNode(message.checkpoint, from);
      case "warning":
        return void (election.leader?.warn(message) && election.announce(true));
      case "printed":
        return void (this.setup.manifest.spec.forwardsOutput && io.event(message));
      case "migrate":
        return this.retire("it has found the rest of the pool", message.addresses);
      case "outcome":
        // A node that lacks some of the results ignores the outcome, and computes the rest itself.
        if (!this.canConclude(message.outcome)) return;
        this.outcome = message.outcome;
        return io.event({ ...message, from, manifest: this.setup.manifest });
      case "want":
      case "chunk":
        this.blobs.receive(from, message);
        return this.fetch();
      default:
        return state.log.receive(from, message);
    }
  }
}
