/**
 * Copies tasks' checkpoints between nodes. A pure state machine.
 *
 * A checkpoint goes from its worker's node to the leader, and from there to the master and to the
 * holders of the snapshot. So whichever node takes over has the checkpoints, as it has the results.
 */
import type { NodeId } from "../../wire/ids.ts";
import type { TaskCheckpoint } from "../protocol.ts";
import { CheckpointTable } from "./checkpoint_table.ts";

export interface CheckpointSyncIo {
  /** The nodes that should have every checkpoint, if this node is the leader. */
  holders(): NodeId[] | undefined;
  /** Whether the link to the node is still busy with earlier data. */
  isBusy(node: NodeId): boolean;
  send(nodes: NodeId[], checkpoint: TaskCheckpoint): void;
  /** Gives it to the master, here or through its node. */
  toMaster(checkpoint: TaskCheckpoint): void;
  /** Gives it to this host's supervisor. */
  kept(checkpoint: TaskCheckpoint): void;
}

export class CheckpointSync {
  readonly table = new CheckpointTable();
  /** A node that is leaving has no later chance to send, so it does not spare busy links. */
  isLeaving = false;
  /** The holders that this node, as the leader, has sent every checkpoint. */
  private readonly complete = new Set<NodeId>();

  /** `isFollowerKeeping` is false where a node that does not lead never learns that a task is done. */
  constructor(private readonly isFollowerKeeping: boolean, private readonly io: CheckpointSyncIo) {}

  /** A node that is leaving also tells the `successors`, since the leader may be leaving too. */
  fromWorker(checkpoint: TaskCheckpoint, successors: NodeId[]): void {
    this.fromNode(checkpoint);
    if (this.io.holders() !== undefined) return;
    this.io.toMaster(checkpoint);
    if (this.isLeaving) this.io.send(successors, checkpoint);
  }

  fromNode(checkpoint: TaskCheckpoint, from?: NodeId): void {
    const isLeader = this.io.holders() !== undefined;
    if (!(isLeader || this.isFollowerKeeping) || !this.table.keep(checkpoint)) return;
    this.io.kept(checkpoint);
    if (isLeader) this.io.toMaster(checkpoint);
    this.share(checkpoint, from);
  }

  /** There is a new master, which may lack some. */
  offerAll(): void {
    this.complete.clear();
    for (const checkpoint of this.table.all) this.io.toMaster(checkpoint);
  }

  /**
   * The leader sends the holders the latest checkpoint. One that has just become a holder, or whose
   * link was busy, gets them all: a task that waits for a worker will not save again.
   */
  share(latest?: TaskCheckpoint, from?: NodeId): void {
    const { complete, io } = this;
    const holders = io.holders() ?? [];
    const ready = holders.filter((node) => this.isLeaving || !io.isBusy(node));
    for (const node of complete) {
      if (!(latest ? ready : holders).includes(node)) complete.delete(node);
    }
    for (const node of ready) {
      const missing = !complete.has(node)
        ? this.table.all
        : latest && node !== from
        ? [latest]
        : [];
      for (const checkpoint of missing) io.send([node], checkpoint);
      complete.add(node);
    }
  }
}
