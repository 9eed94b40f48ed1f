/**
 * Decides when a host's nodes start, where they join, and what happens when one ends. A pure state
 * machine: the supervisor gives it real processes, and the simulator simulated ones.
 *
 * It guarantees that a node which ends is replaced, and that a host does not split its own pool.
 * While none of the host's nodes is in the pool, only one is started, and the others then join it.
 */
import type { Ending } from "../../runtime/process/launcher.ts";
import { JobFailedError } from "../../wire/errors.ts";
import type { NodeId } from "../../wire/ids.ts";
import type { FromPoolNode, NodeStart, ToPoolNode } from "../node/messages.ts";

/** A host gives up when a node ends this often in a row before it is in the pool. */
const MAX_FALSE_STARTS = 3;
/**
 * After this many crashes of a node, each worker gets its own process, to find the task to blame.
 */
const MAX_CRASHES = 2;

/** One of the host's nodes, through all the processes that replace each other. */
export interface SupervisedNode {
  readonly index: number;
  state: "loading" | "starting" | "ready";
  id?: NodeId;
  /** The addresses of its present process, or else of its last one. */
  addresses: string[];
  /** Where its last process found the rest of a partitioned pool. */
  destination?: string[][];
  falseStarts: number;
  /** Why the supervisor itself is ending the process, if it is. */
  killedFor?: "restart" | "chaos";
}

export type JoinPlan = Pick<NodeStart, "addresses" | "lost" | "losses" | "isolates">;

export interface RestartIo {
  /** Starts a process, which waits for `start`. Its end must be given to `exited`. */
  spawn(node: SupervisedNode): void;
  /** Whether the host has all that a node needs in order to start. */
  canStart(): boolean;
  start(node: SupervisedNode, plan: JoinPlan): void;
  send(node: SupervisedNode, message: ToPoolNode): void;
  kill(node: SupervisedNode): void;
  say(line: string, isAboutChaos?: boolean): void;
}

export class RestartPolicy {
  readonly nodes: SupervisedNode[];
  /** The node that has the master, if that is on this host. */
  leader: SupervisedNode | undefined;
  /** Where some members were last known to be. */
  contacts: string[][] = [];
  hasBeenReady = false;
  private hasSuccessor = false;
  private losses = 0;
  private crashes = 0;
  private chaosKills = 0;
  private doneAtChaosKill = 0;

  /**
   * `invited` holds the addresses in a joiner's invite. `hasLed` starts as true on a host that founds the pool, so
   * that it does not print "the master is now on this host" for its first master.
   */
  constructor(
    count: number,
    private readonly invited: string[],
    private hasLed: boolean,
    private readonly io: RestartIo,
  ) {
    this.nodes = Array.from(
      { length: count },
      (_, index) => ({ index, state: "loading", addresses: [], falseStarts: 0 }),
    );
  }

  spawn(node: SupervisedNode): void {
    Object.assign(node, { state: "loading", id: undefined, killedFor: undefined });
    this.io.spawn(node);
    this.startWaiting();
  }

  /** Starts the nodes that may start now. Call it when `canStart` has become true. */
  startWaiting(): void {
    const { nodes, losses } = this;
    if (!this.io.canStart()) return;
    const siblings = nodes.filter(({ state }) => state === "ready").map((node) => node.addresses);
    for (const node of nodes.filter(({ state }) => state === "loading")) {
      if (siblings.length === 0 && nodes.some(({ state }) => state === "starting")) return;
      const lost = [...node.destination ?? siblings, ...this.contacts, this.invited];
      const known = new Set((node.destination ?? lost).flat());
      const addresses = [...known.difference(new Set(node.addresses))];
      Object.assign(node, { state: "starting", destination: undefined });
      this.io.start(node, { addresses, lost, losses, isolates: this.crashes >= MAX_CRASHES });
    }
  }

  receive(node: SupervisedNode, message: FromPoolNode): void {
    switch (message.type) {
      case "started":
        return void Object.assign(node, { id: message.id, addresses: message.addresses });
      case "ready":
        Object.assign(node, { state: "ready", falseStarts: 0 });
        this.hasBeenReady = true;
        // Give this node's address to the host's other nodes, which may be in another partition.
        for (const other of this.nodes) {
          if (other !== node) this.io.send(other, { type: "sibling", addresses: node.addresses });
        }
        return this.startWaiting();
      case "leading":
        if (!this.hasLed) this.io.say("the master is now on this host");
        [this.leader, this.hasLed] = [node, true];
        return;
      case "status":
        ({ contacts: this.contacts, hasSuccessor: this.hasSuccessor } = message);
        this.losses = Math.max(this.losses, message.status.losses);
        if (node === this.leader && !message.isLeading) {
          [this.leader, this.hasLed] = [undefined, false];
        }
        return;
      case "restartNeeded":
        this.io.say(`a node is starting afresh: ${message.reason}`);
        Object.assign(node, { destination: message.addresses, killedFor: "restart" });
        return this.io.kill(node);
    }
  }

  /** Replaces a node whose process has ended. Throws if it keeps failing to start. */
  exited(node: SupervisedNode, reason: string, { status, signal }: Ending): void {
    const { id, killedFor } = node;
    const isFalseStart = node.state !== "ready" && signal !== "SIGKILL";
    if (isFalseStart && ++node.falseStarts >= MAX_FALSE_STARTS) {
      throw new JobFailedError(`A node cannot start: it ${reason}`);
    }
    if (killedFor === undefined && status !== 0) this.crashes++;
    // The supervisor has seen the end, so the others need not wait for the failure timeout.
    if (id !== undefined) {
      for (const other of this.nodes) this.io.send(other, { type: "dead", node: id });
    }
    const whose = node === this.leader ? "the master's" : "a";
    if (killedFor !== "restart") {
      this.io.say(`${whose} node ${reason}; starting another`, killedFor === "chaos");
    }
    if (node === this.leader) this.leader = undefined;
    // With several nodes, the leader counts the loss.
    if (this.nodes.length === 1) this.losses++;
    this.hasSuccessor = false;
    this.spawn(node);
  }

  /**
   * Kills a node for `chaosMs`, unless that could keep the job from making progress: the leader
   * must have a successor, or a lone node must have a newer snapshot than at the last kill. The
   * first kill and every third one after it hit the leader.
   */
  chaosKill(done: number, randomNode: SupervisedNode): void {
    const { nodes, leader } = this;
    const isRedundant = nodes.length > 1 ? this.hasSuccessor : done !== this.doneAtChaosKill;
    if (!isRedundant || nodes.some(({ state }) => state !== "ready")) return;
    this.doneAtChaosKill = done;
    const victim = this.chaosKills++ % 3 === 0 && leader ? leader : randomNode;
    victim.killedFor = "chaos";
    this.io.kill(victim);
  }
}
