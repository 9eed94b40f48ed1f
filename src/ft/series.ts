/**
 * A series is the sequence of agreements on one communicator. This file says who takes part in
 * them, when there is a quorum, and what counts as the vote of a rank that cannot vote.
 *
 * An agreement never waits for a rank that has died, returned or abstained: its node votes in its
 * place. Presumed deaths need a majority of all the series' nodes, and not only of the survivors,
 * so two sides of a partition cannot both have a quorum (unless `partitions` is "continue").
 */
import { type ActorId, type NodeId, nodeOf } from "../wire/ids.ts";
import type { Roster, Vote } from "../wire/messages.ts";
import { isMajority } from "./detector.ts";
import type { Membership } from "./membership.ts";
import { combineVotes, NO_VOTE } from "./votes.ts";

/** The nodes that a ballot goes on without. They are fixed when the ballot starts. */
export interface Absentees {
  /** Confirmed dead. An acceptor fences these before it answers. */
  dead: NodeId[];
  /** Presumed dead. If there are any, the nodes that vote must be a majority. */
  silent: NodeId[];
}

export const NOBODY: Absentees = { dead: [], silent: [] };

/** What all the agreements of one communicator share, at one node. */
export class Series {
  /** The series' nodes, in the order of their lowest ranks. The first live one coordinates. */
  readonly nodes: NodeId[];
  /** For each local rank, the number below which it casts no more votes. */
  readonly abstains = new Map<ActorId, number>();
  private readonly ranksOn: Map<NodeId, number[]>;

  constructor(
    readonly id: number,
    readonly roster: Roster,
    readonly self: NodeId,
    readonly membership: Membership,
  ) {
    this.ranksOn = Map.groupBy(roster.actors.keys(), (rank) => nodeOf(roster.actors[rank]));
    this.nodes = [...this.ranksOn.keys()];
  }

  get isRevoked(): boolean {
    const { revokedBy } = this.roster;
    return revokedBy !== undefined && this.membership.revoked.has(revokedBy);
  }

  get hasUnreachable(): boolean {
    return [...this.membership.unreachable].some((node) => this.ranksOn.has(node));
  }

  /** The absentees of a ballot that would start now. */
  absentees(): Absentees {
    if (this.membership.deadNodes.size === 0) return NOBODY;
    const absentees: Absentees = { dead: [], silent: [] };
    for (const [node, confirmed] of this.membership.deadNodes) {
      if (!this.ranksOn.has(node)) continue;
      const isDead = confirmed || this.roster.partitions === "continue";
      (isDead ? absentees.dead : absentees.silent).push(node);
    }
    return absentees;
  }

  /** The nodes that must all answer a ballot. The first is its coordinator. */
  voters({ dead, silent }: Absentees): NodeId[] {
    if (dead.length + silent.length === 0) return this.nodes;
    const absent = new Set([...dead, ...silent]);
    return this.nodes.filter((node) => !absent.has(node));
  }

  /** Whether the voters are a majority of all nodes, or include every node not confirmed dead. */
  hasQuorum(absentees: Absentees): boolean {
    if (absentees.silent.length === 0) return true;
    const voters = this.voters(absentees);
    return isMajority(this.nodes, voters.length, voters[0] === this.nodes[0]);
  }

  /**
   * Whether a node has no rank left that could vote, and so must hear of agreements from others.
   */
  isIdle(node: NodeId): boolean {
    if (this.isRevoked) return true;
    const { actors } = this.roster;
    return this.ranksOn.get(node)!.every((rank) => this.membership.hasEnded(actors[rank]));
  }

  /** This node's ranks' votes combined, or undefined while a live one has yet to vote. */
  localVote(seq: number, votes: ReadonlyMap<ActorId, Vote>): Vote | undefined {
    const { deadActors, returned } = this.membership;
    let all = NO_VOTE;
    for (const rank of this.ranksOn.get(this.self)!) {
      const actor = this.roster.actors[rank];
      let vote = deadActors.has(actor) && !returned.has(actor) ? undefined : votes.get(actor);
      if (vote === undefined && this.membership.hasEnded(actor)) vote = this.voteOfEnded([rank]);
      if (vote === undefined && (this.isRevoked || seq < (this.abstains.get(actor) ?? 0))) {
        vote = { ...NO_VOTE, flag: 0, revoked: this.isRevoked, have: 0 };
      }
      if (vote === undefined) return undefined;
      all = all === NO_VOTE ? vote : combineVotes(all, vote);
    }
    return all;
  }

  /** The vote that is cast in place of absent nodes. It lists their ranks as dead or returned. */
  voteOfNodes(nodes: NodeId[]): Vote {
    return this.voteOfEnded(nodes.flatMap((node) => this.ranksOn.get(node)!));
  }

  private voteOfEnded(ranks: number[]): Vote {
    const hasReturned = (rank: number): boolean =>
      this.membership.returned.has(this.roster.actors[rank]);
    const absent = ranks.filter((rank) => !hasReturned(rank));
    return { ...NO_VOTE, absent, left: ranks.filter(hasReturned) };
  }
}
