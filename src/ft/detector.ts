/**
 * The failure detector finds nodes that have gone silent. It is a state machine without I/O: it
 * takes ticks and answers, and asks for pings and declares deaths.
 *
 * 1. Each node pings its predecessor on the ring, and any node that it is waiting for.
 * 2. When one is late, it polls all other nodes about that suspect. It also starts to watch them
 *    all, so that many deaths at once still take about one timeout.
 * 3. If another node reaches the suspect, traffic is relayed through that node.
 * 4. After the timeout, the suspect is declared dead if a majority finds it silent too.
 *
 * Because the poll comes first, one broken link does not kill a node that a relay can reach.
 * Because of the majority, only one side of a partition declares the other dead, unless
 * `partitions` is "continue". Time in which this process did not run is never counted as another's
 * silence.
 *
 * In a large pool, polling everyone would connect every node to every other whenever the hosts are
 * busy, and so make them busier. There a node polls only a few **witnesses** (`pollWitnesses`). It
 * polls all nodes only if it seems to be cut off from much of the pool.
 */
import type { NodeId } from "../wire/ids.ts";
import { heartbeatMs, MAX_WITNESS_DIALS } from "../wire/limits.ts";
import type { Partitions } from "../wire/messages.ts";
import { ringNeighbours } from "./neighbours.ts";

export type DetectorMessage =
  /** Asks which suspects the receiver can reach. `at` is the asker's time, echoed in the answer. */
  | { type: "poll"; at: number; suspects: NodeId[] }
  /**
   * The sender reaches `near` directly, each of `far` through the node at the same place in
   * `relays`, and `silent` not at all.
   */
  | {
    type: "pollReply";
    at: number;
    near: NodeId[];
    far: NodeId[];
    relays: NodeId[];
    silent: NodeId[];
  };

export interface DetectorIo {
  /** The nodes not known to be dead, in order, this one included. */
  nodes(): readonly NodeId[];
  /** Whether this is a large pool, in which a node is connected to only a few others. */
  isSparse(): boolean;
  /** The nodes to which a connection is open, oldest first. */
  connected(): ReadonlySet<NodeId>;
  /** The node that another's traffic goes through: itself, or a relay. */
  viaOf(node: NodeId): NodeId;
  ping(node: NodeId): void;
  send(node: NodeId, message: DetectorMessage): void;
  redial(node: NodeId): void;
  relay(node: NodeId, via: NodeId): void;
  declareDead(nodes: NodeId[]): void;
  /**
   * Makes this node leave the program or pool, because another node is alive and no relay leads to
   * it.
   */
  leaveJob(): void;
  /** Reports that a silent node cannot be declared dead for lack of a quorum, or answers again. */
  reach(node: NodeId, reachable: boolean): void;
}

/** What this node knows about one node that it pings. */
interface Watch {
  /** The time since its last answer, or since the first ping. Zero until a ping goes unanswered. */
  silentMs: number;
  waiting: boolean;
  hasAnswered: boolean;
  /** False while the node is watched only to answer another node's poll, or as a witness. */
  isOwn: boolean;
  keepUntilMs: number;
  redialAtMs: number;
  /**
   * When another node last reported reaching it. `sightedMs` is for how long other nodes have been
   * reaching it while it was silent to this one.
   */
  sightedAtMs: number;
  sightedMs: number;
  unreachable: boolean;
  /** The nodes that find it silent too, each with the time of the poll that it answered. */
  endorsers: Map<NodeId, number>;
  /** In a large pool, the nodes that are polled about it, from when it is late until it answers. */
  witnesses?: Set<NodeId>;
  asksItsNeighbours?: boolean;
}

/** How many of a node's oldest connections lead to witnesses, besides those to its neighbours. */
const OLD_CONNECTIONS = 2;
const MANY_UNMET = 3;

/** Whether `count` nodes are more than half of `all`, or exactly half and include `all[0]`. */
export function isMajority(all: readonly NodeId[], count: number, hasFirst: boolean): boolean {
  return count * 2 > all.length || (count * 2 === all.length && hasFirst);
}

/** One node's failure detector. */
export class Detector {
  private readonly watches = new Map<NodeId, Watch>();
  /** The time for which this process has run. It stands still while the process is stopped. */
  private awakeMs = 0;
  private lastTickMs: number | undefined;
  private lastJoinAtMs = -Infinity;
  /** Set from when this node seems cut off until no node is late. Meanwhile it polls all nodes. */
  private isCutOff = false;
  private readonly heartbeatMs: number;

  constructor(
    private readonly self: NodeId,
    private readonly timeoutMs: number,
    private readonly partitions: Partitions,
    private readonly io: DetectorIo,
  ) {
    this.heartbeatMs = heartbeatMs(timeoutMs);
  }

  /**
   * Call once a heartbeat, with the nodes that this one is waiting for. A node that `isConnecting`
   * suspects nobody. It still watches those that it is polled about, since it counts in the quorum.
   */
  tick(nowMs: number, needed: Iterable<NodeId>, isConnecting = false): void {
    const gapMs = nowMs - (this.lastTickMs ?? nowMs);
    this.lastTickMs = nowMs;
    const elapsedMs = Math.min(gapMs, 2 * this.heartbeatMs);
    this.awakeMs += elapsedMs;
    const nodes = this.io.nodes();
    const predecessor = nodes.at(nodes.indexOf(this.self) - 1)!;
    // In a large pool the predecessor is first dialled as a neighbour, once the joins have paused.
    const isLinked = !this.io.isSparse() || this.io.connected().has(this.io.viaOf(predecessor));
    const own = isConnecting ? [] : [...isLinked ? [predecessor] : [], ...needed];
    for (const node of own) this.watch(node, true);
    const suspects: NodeId[] = [];
    const { pollsAll } = this;
    for (const [node, watch] of this.watches) {
      // A long gap between ticks means that this process was stopped, and not that the other was
      // silent.
      if (gapMs > this.timeoutMs / 2) this.restart(watch);
      else if (watch.waiting) {
        // The first unanswered ping counts twice, as the last answer came a heartbeat before it.
        watch.silentMs += watch.silentMs === 0 && watch.hasAnswered ? 2 * elapsedMs : elapsedMs;
      }
      // Half a timeout is enough to answer a poll. The rest is left for this node's own polls.
      if (isConnecting) watch.silentMs = Math.min(watch.silentMs, this.timeoutMs / 2);
      if (watch.silentMs > 0 && this.isSighted(watch)) watch.sightedMs += elapsedMs;
      if (pollsAll && watch.silentMs >= this.timeoutMs) watch.isOwn = true;
      if (!isConnecting && watch.isOwn && watch.silentMs >= this.lateMs) suspects.push(node);
    }
    if (suspects.length === 0) this.isCutOff = false;
    else if (pollsAll) this.pollAll(suspects);
    else this.pollWitnesses(suspects);
    for (const [node, watch] of this.watches) this.probe(node, watch);
    if (suspects.length > 0) this.decideOverdue();
  }

  answered(node: NodeId): void {
    const watch = this.watches.get(node);
    if (watch === undefined || !watch.waiting) return;
    if (!watch.hasAnswered && watch.silentMs >= this.lateMs && this.io.isSparse()) {
      this.excuseSlowHandshakes();
    }
    this.restart(watch);
    watch.waiting = false;
    watch.hasAnswered = true;
    if (watch.unreachable) this.io.reach(node, true);
    watch.unreachable = false;
  }

  /** Watches a node until it next answers. */
  suspect(node: NodeId): void {
    this.watch(node, true);
  }

  /** Call when another node has joined. */
  joined(): void {
    this.lastJoinAtMs = this.awakeMs;
  }

  forget(node: NodeId): void {
    this.watches.delete(node);
    for (const { witnesses } of this.watches.values()) witnesses?.delete(node);
  }

  receive(from: NodeId, message: DetectorMessage): void {
    if (message.type === "poll") return this.answerPoll(from, message.at, message.suspects);
    if (!this.isFresh(message.at)) return;
    for (const node of [...message.near, ...message.far]) {
      const watch = this.watches.get(node);
      if (watch === undefined) continue;
      watch.endorsers.delete(from);
      watch.sightedAtMs = this.awakeMs;
    }
    message.far.forEach((node, at) => {
      const relay = message.relays[at];
      if (relay === this.self || !this.io.nodes().includes(relay)) return;
      this.watches.get(node)?.witnesses?.add(relay);
    });
    for (const node of message.near) {
      const watch = this.watches.get(node);
      if (watch?.isOwn && watch.silentMs >= this.lateMs && this.io.viaOf(from) === from) {
        this.io.relay(node, from);
        this.io.ping(node);
      }
    }
    for (const node of message.silent) this.watches.get(node)?.endorsers.set(from, message.at);
    this.decideOverdue();
  }

  /**
   * After this much silence a node is a suspect. In a large pool a poll opens connections, so it
   * starts as late as still leaves the witnesses their half of the timeout.
   */
  private get lateMs(): number {
    const { timeoutMs } = this;
    if (this.io.isSparse()) return 0.4 * timeoutMs;
    return Math.max(Math.min(timeoutMs / 4, 1000), timeoutMs / 10);
  }

  private get pollsAll(): boolean {
    return this.isCutOff || !this.io.isSparse();
  }

  private pollAll(suspects: NodeId[]): void {
    const others = this.io.nodes().filter((node) => node !== this.self);
    for (const node of others) this.watch(node, true);
    for (const node of others) this.io.send(node, { type: "poll", at: this.awakeMs, suspects });
  }

  /**
   * The witnesses are at first the nodes that this one is connected to anyway: its neighbours, and
   * those of its oldest connections. Behind a NAT or in a browser tab, it may reach no others.
   *
   * A suspect to which there is no connection may be such a node too. So if no witness has reached
   * it by the time that most of the timeout has passed, its own neighbours are asked as well.
   */
  private pollWitnesses(suspects: NodeId[]): void {
    const [nodes, connected] = [this.io.nodes(), this.io.connected()];
    const neighbours = ringNeighbours(nodes, this.self).filter((node) => connected.has(node));
    for (const node of neighbours) this.watch(node, true);
    const oldest = connected.values().filter((node) => nodes.includes(node)).take(OLD_CONNECTIONS);
    const known = [...neighbours, ...oldest];
    const polls = new Map<NodeId, NodeId[]>();
    for (const suspect of suspects) {
      const watch = this.watches.get(suspect)!;
      const witnesses = watch.witnesses ??= new Set(known);
      const isUnseen = !connected.has(suspect) && !this.isSighted(watch, this.timeoutMs / 2);
      if (isUnseen && watch.silentMs >= 0.7 * this.timeoutMs && !watch.asksItsNeighbours) {
        watch.asksItsNeighbours = true;
        for (const node of ringNeighbours(nodes, suspect)) witnesses.add(node);
      }
      for (const witness of witnesses) {
        if (witness === this.self || witness === suspect) continue;
        if (!polls.get(witness)?.push(suspect)) polls.set(witness, [suspect]);
      }
    }
    for (const [witness, suspects] of polls) {
      this.watch(witness, false);
      this.io.send(witness, { type: "poll", at: this.awakeMs, suspects });
    }
  }

  /**
   * A first answer has come late, which shows that this node's handshakes are slow. So the nodes
   * that it is still dialling get their time again.
   */
  private excuseSlowHandshakes(): void {
    const connected = this.io.connected();
    for (const [node, watch] of this.watches) {
      if (watch.hasAnswered || connected.has(node)) continue;
      watch.silentMs = Math.min(watch.silentMs, this.lateMs);
    }
  }

  /** How many more suspects this node may dial in order to answer polls. */
  private spareDials(): number {
    if (!this.io.isSparse()) return Infinity;
    const connected = this.io.connected();
    const dials = [...this.watches].filter(([node, { isOwn }]) => !isOwn && !connected.has(node));
    return MAX_WITNESS_DIALS - dials.length;
  }

  private answerPoll(from: NodeId, at: number, suspects: NodeId[]): void {
    const near: NodeId[] = [];
    const far: NodeId[] = [];
    const silent: NodeId[] = [];
    const alive = new Set(this.io.nodes());
    let spareDials = this.spareDials();
    for (const node of suspects) {
      const needsDial = !this.watches.has(node) && !this.io.connected().has(this.io.viaOf(node));
      const isTried = alive.has(node) && (!needsDial || spareDials-- > 0);
      const watch = isTried ? this.watch(node, false) : undefined;
      if (watch === undefined) {
        // The asker waits for each witness. In a large pool it may have no neighbour left from which
        // to hear that this one has the suspect as dead.
        if (this.io.isSparse()) silent.push(node);
      } else if (watch.silentMs >= this.timeoutMs / 2) silent.push(node);
      else if (watch.hasAnswered && watch.silentMs === 0) {
        (this.io.viaOf(node) === node ? near : far).push(node);
      }
    }
    const relays = far.map((node) => this.io.viaOf(node));
    this.io.send(from, { type: "pollReply", at, near, far, relays, silent });
  }

  private watch(node: NodeId, isOwn: boolean): Watch | undefined {
    if (node === this.self) return undefined;
    let watch = this.watches.get(node);
    if (watch === undefined) {
      watch = {
        silentMs: 0,
        waiting: false,
        hasAnswered: false,
        isOwn,
        keepUntilMs: 0,
        redialAtMs: this.timeoutMs / 2,
        sightedAtMs: -Infinity,
        sightedMs: 0,
        unreachable: false,
        endorsers: new Map(),
      };
      this.watches.set(node, watch);
    }
    watch.isOwn ||= isOwn;
    const keepUntilMs = this.awakeMs + (isOwn ? 0 : 3 * this.heartbeatMs);
    watch.keepUntilMs = Math.max(watch.keepUntilMs, keepUntilMs);
    return watch;
  }

  private restart(watch: Watch): void {
    watch.silentMs = watch.sightedMs = 0;
    watch.redialAtMs = this.timeoutMs / 2;
    watch.endorsers.clear();
    watch.witnesses = watch.asksItsNeighbours = undefined;
  }

  private probe(node: NodeId, watch: Watch): void {
    // In a large pool, a node that is watched for another's sake may be one that cannot be dialled
    // from here, so its answer is not waited for.
    const isSettled = (!watch.waiting && watch.hasAnswered) || (!watch.isOwn && !this.pollsAll);
    if (isSettled && watch.keepUntilMs < this.awakeMs) return void this.watches.delete(node);
    if (watch.silentMs >= watch.redialAtMs) {
      watch.redialAtMs += this.timeoutMs / 2;
      this.io.redial(node);
    }
    watch.waiting = true;
    this.io.ping(node);
  }

  private isSighted(watch: Watch, withinMs = 2 * this.heartbeatMs): boolean {
    return this.awakeMs - watch.sightedAtMs <= withinMs;
  }

  private isFresh(askedAtMs: number | undefined): boolean {
    return askedAtMs !== undefined && this.awakeMs - askedAtMs <= this.timeoutMs / 2;
  }

  private decideOverdue(): void {
    const overdue = [...this.watches]
      .filter(([, watch]) => watch.isOwn && watch.silentMs >= this.timeoutMs);
    if (overdue.length === 0) return;
    const nodes = this.io.nodes();
    const accused = overdue.filter(([node, watch]) => this.isEndorsed(node, watch, nodes));
    if (accused.length > 0 && !this.pollsAll && this.seemsCutOff()) {
      return void (this.isCutOff = true);
    }
    if (accused.length > 0) return this.io.declareDead(accused.map(([node]) => node));
    // A node that has just joined counts in the quorum, and needs time to find a suspect silent.
    const awaitsJoiner = this.awakeMs - this.lastJoinAtMs < this.timeoutMs;
    const patienceMs = (awaitsJoiner ? 2.5 : 1.5) * this.timeoutMs;
    for (const [node, watch] of overdue) {
      // Others reach the node but no relay works, so either it or this node must leave. The
      // higher-numbered one leaves sooner, so that the lower can stay.
      if (watch.sightedMs >= (this.self > node ? 1 : 2.5) * this.timeoutMs) {
        return this.io.leaveJob();
      }
      if (watch.unreachable || this.isSighted(watch) || watch.silentMs < patienceMs) continue;
      watch.unreachable = true;
      this.io.reach(node, false);
    }
  }

  /**
   * Whether much of the pool may be out of reach: every watched node is late, or several cannot be
   * dialled, as when the neighbours that replace silent ones are silent too.
   */
  private seemsCutOff(): boolean {
    const connected = this.io.connected();
    const late = [...this.watches].filter(([, watch]) => watch.silentMs >= this.lateMs);
    const unmet = late.filter(([node, watch]) => watch.isOwn && !connected.has(node));
    return late.length === this.watches.size || unmet.length >= MANY_UNMET;
  }

  private isEndorsed(suspect: NodeId, watch: Watch, nodes: readonly NodeId[]): boolean {
    const endorses = (node: NodeId): boolean =>
      node === this.self || this.isFresh(watch.endorsers.get(node));
    if (this.partitions === "quorum") {
      return isMajority(nodes, nodes.filter(endorses).length, endorses(nodes[0]));
    }
    // Without the quorum rule, wait until all silent nodes can be declared dead together. If only
    // some were, the notice could reach the rest as the partition heals, and kill nodes on their
    // own side.
    const witnesses = this.pollsAll ? nodes : watch.witnesses;
    return witnesses !== undefined &&
      [...witnesses].every((node) =>
        node === suspect || endorses(node) ||
        (this.watches.get(node)?.silentMs ?? 0) >= this.timeoutMs
      );
  }
}
