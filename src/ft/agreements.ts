/**
 * Runs a node's agreements on behalf of its ranks, as a state machine without I/O. Each agreement
 * is one instance of Paxos (paxos.ts), identified by its series and its number `seq` in that
 * series. One whose ranks are all in this node is decided directly (local_agreement.ts).
 *
 * A rank that votes gets the same decision as every other rank, or is told that there is no quorum.
 * The nodes that a decision went on without are fenced before any local rank sees the decision.
 *
 * A decision is kept so that slower nodes can ask for it. Every vote says which decisions its rank
 * already has, so an instance is deleted only once a later decision shows that no live rank needs
 * it.
 */
import type { ActorId, NodeId } from "../wire/ids.ts";
import type { Roster, Vote } from "../wire/messages.ts";
import { LocalAgreement } from "./local_agreement.ts";
import type { Membership } from "./membership.ts";
import { type Decision, Paxos, type PaxosMessage } from "./paxos.ts";
import { Series } from "./series.ts";

export type AgreementMessage =
  | { type: "paxos"; series: number; seq: number; message: PaxosMessage }
  /**
   * Asks for the roster (who takes part). The sender was drawn into an agreement that none of its
   * ranks has joined.
   */
  | { type: "who"; series: number }
  | { type: "roster"; series: number; roster: Roster };

export interface AgreementsIo {
  send(node: NodeId, message: AgreementMessage): void;
  fence(node: NodeId, confirmed: boolean): void;
  /** Gives a rank the decision. A missing decision means that this side has no quorum. */
  answer(actor: ActorId, series: number, seq: number, decision?: Vote): void;
}

interface Instance {
  protocol: Paxos | LocalAgreement;
  series: Series;
  seq: number;
  /** Local ranks that have voted and have had no answer. */
  waiting: Set<ActorId>;
  ticksWithoutQuorum: number;
}

/**
 * How many heartbeats an agreement may lack a quorum before its ranks are told. A presumed death is
 * often confirmed a moment later, which can restore the quorum.
 */
const QUORUM_PATIENCE_TICKS = 5;

/** All the agreements of one node. */
export class Agreements {
  private readonly open = new Map<number, { series: Series; instances: Map<number, Instance> }>();
  /** For each series, the number below which every live rank has every decision. */
  private readonly floors = new Map<number, number>();
  private readonly undecided = new Set<Instance>();
  /** Messages that came before their roster: a few for each unfinished agreement. */
  private readonly early = new Map<number, [NodeId, AgreementMessage][]>();

  constructor(
    private readonly self: NodeId,
    private readonly membership: Membership,
    private readonly io: AgreementsIo,
  ) {}

  /** How many agreements are held, decided or not. */
  get size(): number {
    return [...this.open.values()].reduce((sum, { instances }) => sum + instances.size, 0);
  }

  vote(actor: ActorId, id: number, seq: number, vote: Vote, roster?: Roster): void {
    if (roster !== undefined) this.register(id, roster);
    const instance = this.instance(id, seq);
    if (instance === undefined) return;
    const { protocol, protocol: { decision, votes } } = instance;
    if (decision !== undefined) return this.io.answer(actor, id, seq, decision.vote);
    // A rank that tries again after NO_QUORUM rejoins the agreement, and its first vote stands.
    if (!votes.has(actor)) votes.set(actor, vote);
    instance.waiting.add(actor);
    protocol.advance();
  }

  abstain(actor: ActorId, id: number, below: number, roster?: Roster): void {
    if (roster !== undefined) this.register(id, roster);
    this.open.get(id)!.series.abstains.set(actor, below);
    this.review();
  }

  receive(from: NodeId, message: AgreementMessage): void {
    const id = message.series;
    const series = this.open.get(id)?.series;
    if (message.type === "roster") return this.register(id, message.roster);
    if (message.type === "who") {
      if (series) this.io.send(from, { type: "roster", series: id, roster: series.roster });
    } else if (series !== undefined) {
      const protocol = this.instance(id, message.seq)?.protocol;
      if (protocol instanceof Paxos) protocol.receive(from, message.message);
    } else if (message.seq >= (this.floors.get(id) ?? 0)) {
      this.early.set(id, [...this.early.get(id) ?? [], [from, message]]);
      if (message.message.type !== "promise") this.io.send(from, { type: "who", series: id });
    }
  }

  /** Lets the undecided agreements go on. Call it after the membership has changed. */
  review(): void {
    for (const { protocol } of [...this.undecided]) protocol.advance();
  }

  tick(): void {
    for (const instance of [...this.undecided]) {
      const { series, seq, waiting, protocol } = instance;
      if (!(protocol instanceof Paxos)) continue;
      protocol.tick();
      const isStuck = series.hasUnreachable || !series.hasQuorum(series.absentees());
      instance.ticksWithoutQuorum = isStuck ? instance.ticksWithoutQuorum + 1 : 0;
      if (instance.ticksWithoutQuorum < QUORUM_PATIENCE_TICKS) continue;
      for (const actor of waiting) this.io.answer(actor, series.id, seq);
      waiting.clear();
    }
  }

  private register(id: number, roster: Roster): void {
    if (this.open.has(id)) return;
    const series = new Series(id, roster, this.self, this.membership);
    this.open.set(id, { series, instances: new Map() });
    const early = this.early.get(id) ?? [];
    this.early.delete(id);
    for (const [from, message] of early) {
      if (!this.membership.deadNodes.has(from)) this.receive(from, message);
    }
  }

  /**
   * Finds or creates an instance. Undefined if it has been deleted, since nobody alive needs it.
   */
  private instance(id: number, seq: number): Instance | undefined {
    if (seq < (this.floors.get(id) ?? 0)) return undefined;
    const { series, instances } = this.open.get(id)!;
    const known = instances.get(seq);
    if (known !== undefined) return known;
    const decided = (value: Decision): void => this.conclude(instance, value);
    const protocol = series.nodes.length === 1
      ? new LocalAgreement(series, seq, decided)
      : new Paxos(series, seq, {
        send: (node, message) => this.io.send(node, { type: "paxos", series: id, seq, message }),
        fence: (node, confirmed) => this.io.fence(node, confirmed),
        decided,
      });
    const instance: Instance = { protocol, series, seq, waiting: new Set(), ticksWithoutQuorum: 0 };
    instances.set(seq, instance);
    this.undecided.add(instance);
    return instance;
  }

  private conclude(instance: Instance, { vote, dead, silent }: Decision): void {
    const { series, seq, waiting } = instance;
    this.undecided.delete(instance);
    // Fence the nodes that the decision went on without: the coordinator that presumed them dead
    // may itself have died before telling anyone.
    for (const node of [...dead, ...silent]) this.io.fence(node, false);
    for (const actor of waiting) this.io.answer(actor, series.id, seq, vote);
    waiting.clear();
    this.collect(series.id, Math.min(vote.have, seq));
    const { origin } = series.roster;
    // A decision on this communicator shows that every survivor has the result of the `shrink` that
    // created it, so that agreement can be deleted too.
    if (origin !== undefined && (this.floors.get(origin.series) ?? 0) === origin.seq) {
      this.collect(origin.series, origin.seq + 1);
      if (this.open.get(origin.series)?.instances.size === 0) this.open.delete(origin.series);
    }
  }

  private collect(id: number, floor: number): void {
    if (floor <= (this.floors.get(id) ?? 0)) return;
    this.floors.set(id, floor);
    const instances = this.open.get(id)?.instances;
    for (const [seq, instance] of instances ?? []) {
      if (seq >= floor) continue;
      instances!.delete(seq);
      this.undecided.delete(instance);
    }
  }
}
