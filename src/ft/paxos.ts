/**
 * One agreement at one node: single-decree Paxos whose messages travel over a tree. No two nodes
 * that remain in the program or pool decide different values. The phases, and their directions in
 * the tree, are:
 *
 *   prepare   down   skipped in ballot 0, in which every node starts
 *   promise   up     the subtree's combined votes, and the highest proposal it has accepted
 *   accept    down   that proposal if there is one, or else the combined votes
 *   accepted  up
 *   decided   down
 *
 * A ballot names the nodes that it goes on without (its absentees) and waits for all others, so any
 * further death needs a new ballot. A value is decided only after all those nodes have accepted it.
 * A later ballot asks at least one of them, and so proposes the same value again, or else all of
 * them are confirmed dead. For that case each node fences the confirmed dead before it promises, so
 * that a decision of theirs that is still in flight is dropped.
 */
import type { ActorId, NodeId } from "../wire/ids.ts";
import type { Vote } from "../wire/messages.ts";
import { type Absentees, NOBODY, type Series } from "./series.ts";
import { combineVotes } from "./votes.ts";

export interface Decision extends Absentees {
  vote: Vote;
}

interface Proposal {
  ballot: number;
  value: Decision;
}

export type PaxosMessage =
  | { type: "prepare"; ballot: number; absentees: Absentees }
  | { type: "promise"; ballot: number; vote: Vote; accepted?: Proposal }
  | { type: "accept"; ballot: number; value: Decision }
  | { type: "accepted"; ballot: number }
  /** Tells the coordinator of an older ballot that `ballot` has overtaken it. */
  | { type: "refuse"; ballot: number }
  /**
   * Prompts the coordinator, which may not know of the agreement or may already have finished it.
   */
  | { type: "wake" }
  | { type: "decided"; value: Decision };

export interface PaxosIo {
  send(node: NodeId, message: PaxosMessage): void;
  /** Drops the node's traffic from now on. */
  fence(node: NodeId, confirmed: boolean): void;
  decided(value: Decision): void;
}

/** Wide, because a step between nodes costs far more than one more message. */
const FAN_OUT = 8;

/** This node's part in the highest ballot it has seen. */
interface Round {
  ballot: number;
  absentees: Absentees;
  /** Undefined at the coordinator. */
  parent: NodeId | undefined;
  children: NodeId[];
  phase: "gathering" | "promised" | "accepting" | "accepted";
  /** The children that know of the ballot. */
  asked: Set<NodeId>;
  promises: Map<NodeId, { vote: Vote; accepted?: Proposal }>;
  acceptances: Set<NodeId>;
}

export class Paxos {
  readonly votes = new Map<ActorId, Vote>();
  decision: Decision | undefined;
  private round: Round;
  private accepted: Proposal | undefined;
  private highestBallot = 0;
  private isOverdue = false;
  private lastWake = "";
  private readonly wakers = new Set<NodeId>();

  constructor(
    private readonly series: Series,
    private readonly seq: number,
    private readonly io: PaxosIo,
  ) {
    this.round = this.newRound(0, NOBODY);
  }

  receive(from: NodeId, message: PaxosMessage): void {
    if (this.decision !== undefined) {
      const isAsking = message.type !== "decided" && message.type !== "accepted";
      if (isAsking) this.io.send(from, { type: "decided", value: this.decision });
      return;
    }
    const { round } = this;
    switch (message.type) {
      case "decided":
        return this.decide(message.value, from);
      case "wake":
        this.wakers.add(from);
        break;
      case "refuse":
        this.highestBallot = Math.max(this.highestBallot, message.ballot);
        break;
      case "prepare":
        this.prepare(message.ballot, message.absentees);
        break;
      case "promise":
        if (message.ballot === round.ballot) round.promises.set(from, message);
        break;
      case "accept":
        if (message.ballot === round.ballot) this.accept(message.value);
        else this.refuse(message.ballot);
        break;
      case "accepted":
        if (message.ballot === round.ballot) round.acceptances.add(from);
    }
    this.advance();
  }

  tick(): void {
    this.isOverdue = true;
    this.advance(true);
  }

  /** Does whatever has become possible. Call it after any vote, death, return or revoke. */
  advance(mayCompete = false): void {
    if (this.decision !== undefined) return;
    const absentees = this.series.absentees();
    const coordinator = this.series.voters(absentees)[0];
    if (coordinator !== this.series.self) this.wake(coordinator, absentees);
    else if (this.needsBallot(absentees, mayCompete) && this.series.hasQuorum(absentees)) {
      this.lead(absentees);
    }
    if (this.round.phase === "gathering") this.gather();
    if (this.round.phase === "accepting") this.confirm();
  }

  /** Ballot numbers are dealt to the nodes in turn, so no two nodes lead the same ballot. */
  private ownerOf(ballot: number): NodeId {
    return this.series.nodes[ballot % this.series.nodes.length];
  }

  private isStale(absentees: Absentees): boolean {
    // Comparing lengths is enough: both lists come from this node's knowledge, which only grows.
    const named = this.round.absentees;
    return named.dead.length !== absentees.dead.length ||
      named.silent.length !== absentees.silent.length;
  }

  private needsBallot(absentees: Absentees, mayCompete: boolean): boolean {
    if (this.round.parent !== undefined || this.isStale(absentees)) return true;
    if (this.highestBallot <= this.round.ballot) return false;
    // Two live coordinators that outbid each other at once could do so for ever. So wait for a
    // tick, by which time one of them may have been fenced.
    return mayCompete || this.series.membership.deadNodes.has(this.ownerOf(this.highestBallot));
  }

  private lead(absentees: Absentees): void {
    const { nodes, self } = this.series;
    const lap = Math.floor(this.highestBallot / nodes.length) + 1;
    this.prepare(lap * nodes.length + nodes.indexOf(self), absentees);
  }

  private prepare(ballot: number, absentees: Absentees): void {
    const { self, membership, roster } = this.series;
    if (ballot < this.round.ballot) return this.refuse(ballot);
    if (ballot === this.round.ballot || membership.deadNodes.has(this.ownerOf(ballot))) return;
    // Fence first: a decision from a dead node may still be in flight, and this ballot will not ask
    // that node what it accepted.
    for (const node of absentees.dead) this.io.fence(node, roster.partitions === "quorum");
    const overtaken = this.round.ballot;
    this.round = this.newRound(ballot, absentees);
    this.highestBallot = Math.max(this.highestBallot, ballot);
    if (![self, this.ownerOf(ballot)].includes(this.ownerOf(overtaken))) this.refuse(overtaken);
  }

  private refuse(ballot: number): void {
    const owner = this.ownerOf(ballot);
    if (owner === this.series.self) return;
    this.io.send(owner, { type: "refuse", ballot: this.round.ballot });
  }

  private newRound(ballot: number, absentees: Absentees): Round {
    const voters = this.series.voters(absentees);
    const at = voters.indexOf(this.series.self);
    return {
      ballot,
      absentees,
      parent: at === 0 ? undefined : voters[Math.floor((at - 1) / FAN_OUT)],
      children: voters.slice(at * FAN_OUT + 1, (at + 1) * FAN_OUT + 1),
      phase: "gathering",
      asked: new Set(),
      promises: new Map(),
      acceptances: new Set(),
    };
  }

  /** Whether a node may never hear of this agreement from its own ranks. */
  private needsTelling(node: NodeId): boolean {
    return this.series.isIdle(node) ||
      (this.isOverdue && this.series.roster.revokedBy !== undefined);
  }

  private wake(coordinator: NodeId, absentees: Absentees): void {
    const mayHaveMissedDecision = this.round.phase !== "gathering" && absentees !== NOBODY &&
      this.isStale(absentees);
    if (!mayHaveMissedDecision && !this.needsTelling(coordinator)) return;
    const occasion = `${mayHaveMissedDecision} ${absentees.dead} / ${absentees.silent}`;
    if (occasion === this.lastWake) return;
    this.lastWake = occasion;
    this.io.send(coordinator, { type: "wake" });
  }

  /** Promises to the parent, or proposes at the coordinator, once the whole subtree has voted. */
  private gather(): void {
    const { ballot, absentees, children, asked, promises, parent } = this.round;
    for (const child of children) {
      if (asked.has(child) || promises.has(child)) continue;
      if (ballot === 0 && !this.needsTelling(child)) continue;
      asked.add(child);
      this.io.send(child, { type: "prepare", ballot, absentees });
    }
    if (!children.every((child) => promises.has(child))) return;
    let vote = this.series.localVote(this.seq, this.votes);
    if (vote === undefined) return;
    let { accepted } = this;
    for (const promise of promises.values()) {
      vote = combineVotes(vote, promise.vote);
      if ((promise.accepted?.ballot ?? -1) > (accepted?.ballot ?? -1)) accepted = promise.accepted;
    }
    this.round.phase = "promised";
    if (parent !== undefined) {
      return this.io.send(parent, { type: "promise", ballot, vote, accepted });
    }
    const { dead, silent } = absentees;
    vote = combineVotes(vote, this.series.voteOfNodes([...dead, ...silent]));
    this.accept(accepted?.value ?? { vote, dead, silent });
  }

  private accept(value: Decision): void {
    const { ballot, children } = this.round;
    this.accepted = { ballot, value };
    this.round.phase = "accepting";
    for (const child of children) this.io.send(child, { type: "accept", ballot, value });
  }

  /** Tells the parent, or decides at the coordinator, once the whole subtree has accepted. */
  private confirm(): void {
    const { ballot, children, acceptances, parent } = this.round;
    if (!children.every((child) => acceptances.has(child))) return;
    this.round.phase = "accepted";
    if (parent === undefined) this.decide(this.accepted!.value, this.series.self);
    else this.io.send(parent, { type: "accepted", ballot });
  }

  private decide(value: Decision, from: NodeId): void {
    this.decision = value;
    const { parent, children } = this.round;
    for (const node of new Set([...children, ...this.wakers, parent ?? from])) {
      if (node !== from) this.io.send(node, { type: "decided", value });
    }
    this.io.decided(value);
  }
}
