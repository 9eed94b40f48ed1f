/**
 * A node's copy of all that a new master needs: the latest snapshot, the results that it counts, and
 * the tasks' checkpoints. A pure state machine. Of two snapshots it keeps the one that is further
 * ahead, whichever master has made it.
 */
import type { ActorId, NodeId } from "../../wire/ids.ts";
import { CheckpointSync } from "../checkpoints/checkpoint_sync.ts";
import { isAhead, type Snapshot, type TaskCheckpoint, type ValuePiece } from "../protocol.ts";
import { LogSync } from "../results/log_sync.ts";
import { Spool } from "../results/spool.ts";
import type { Election } from "./election.ts";
import type { MemberIo, MemberSetup } from "./messages.ts";
import type { Peers } from "./peers.ts";

export interface ReplicatedStateIo extends Pick<MemberIo, "log" | "openSpoolFile" | "event"> {
  toMaster(checkpoint: TaskCheckpoint): void;
  /** The log cannot be written. */
  fail(error: unknown): void;
}

export class ReplicatedState {
  snapshot: Snapshot | undefined;
  readonly log: LogSync;
  readonly checkpoints: CheckpointSync;
  private readonly spool = new Spool(() => this.io.openSpoolFile!());

  constructor(
    private readonly peers: Peers,
    private readonly election: Election,
    { manifest: { spec, facts }, profile, snapshot, checkpoints = [] }: MemberSetup,
    private readonly io: ReplicatedStateIo,
  ) {
    this.snapshot = snapshot;
    this.log = new LogSync(facts.isLogged ? io.log : undefined, {
      send: (node, message) => peers.send([node], message),
      fail: io.fail,
    });
    // An open pool has no snapshots, and its caller's host alone can lead.
    this.checkpoints = new CheckpointSync(profile.canLead && !spec.isOpen, {
      holders: () =>
        election.leader &&
        (spec.isOpen ? [] : election.leader.holders(election.announcement!.successors)),
      isBusy: (node) => peers.core.router.isBackedUp(node),
      send: (nodes, checkpoint) =>
        peers.send(nodes.filter((node) => node !== peers.self), { type: "checkpoint", checkpoint }),
      toMaster: io.toMaster,
      kept: (checkpoint) => io.event({ type: "checkpoint", checkpoint }),
    });
    for (const checkpoint of checkpoints) this.checkpoints.table.keep(checkpoint);
  }

  /** Takes a snapshot from this node's own master, and passes it on. Returns whether it is new. */
  fromMaster(snapshot: Snapshot): boolean {
    const { leader, announcement } = this.election;
    if (!this.keep(snapshot)) return false;
    this.peers.sendIfFree(leader!.nextHolders(announcement!.successors), {
      type: "snapshot",
      snapshot,
    });
    return true;
  }

  /** Calls `kept` if the snapshot is new, once the results that it counts have been fetched. */
  fromNode(from: NodeId, snapshot: Snapshot, kept: () => void): void {
    this.log.whenCovered(snapshot.folded, from, () => this.keep(snapshot) && kept());
  }

  /** Keeps a piece of a long value for this node's master. Returns false if the disk has refused it. */
  keepPiece(worker: ActorId, piece: ValuePiece): boolean {
    return this.tryOnDisk(() => this.spool.add(worker, piece));
  }

  logLongResult(hash: string, index: number): void {
    this.tryOnDisk(() => {
      for (const piece of this.spool.take(hash, index)) this.log.append(piece);
    });
  }

  sendSnapshot(nodes: NodeId[]): void {
    if (this.snapshot) this.peers.send(nodes, { type: "snapshot", snapshot: this.snapshot });
  }

  /** These tasks need their checkpoints no more. */
  finish(indexes: number[]): void {
    this.checkpoints.table.prune({ folded: 0, finished: indexes });
  }

  private tryOnDisk(work: () => void): boolean {
    try {
      work();
      return true;
    } catch (error) {
      this.io.fail(error);
      return false;
    }
  }

  private keep(snapshot: Snapshot): boolean {
    if (!isAhead(snapshot, this.snapshot)) return false;
    this.snapshot = snapshot;
    this.checkpoints.table.prune(snapshot);
    this.io.event({ type: "snapshot", snapshot });
    return true;
  }
}
