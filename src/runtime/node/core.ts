/**
 * Everything that a node's main thread decides. It connects the router, the failure detector, the
 * notices and the agreements to each other and to the node's actors. A pure state machine: call
 * `flush` after each batch of calls.
 *
 * It guarantees that a death is final. Every death, however this node learns of it, goes through
 * `markDead`, and from then on nothing from the dead node is accepted. A node that hears of its own
 * death stops taking part (it is expelled). So a node that was wrongly suspected cannot come back
 * and contradict what the others have done without it.
 *
 * A death is presumed if the `Detector` accuses a silent node. It is confirmed if a supervisor has
 * seen the process exit, or the node has said goodbye.
 */
import { Agreements } from "../../ft/agreements.ts";
import { Detector } from "../../ft/detector.ts";
import { MemberSync } from "../../ft/member_sync.ts";
import { Membership } from "../../ft/membership.ts";
import { binomialNeighbours, isLargePool, ringNeighbours } from "../../ft/neighbours.ts";
import { keyOf, type Notice, Notices } from "../../ft/notices.ts";
import { Partners } from "../../ft/partners.ts";
import { IdleConnections } from "../../transport/idle_connections.ts";
import { LaneManager } from "../../transport/lanes/lane_manager.ts";
import { Router } from "../../transport/router.ts";
import type { TypedArray } from "../../wire/arrays.ts";
import { malformed } from "../../wire/errors.ts";
import { controlFrame, decodeControl, type Frame, Kind } from "../../wire/frame.ts";
import { type ActorId, actorId, type NodeId, nodeOf, threadIndexOf } from "../../wire/ids.ts";
import { heartbeatMs } from "../../wire/limits.ts";
import type { FromActor, ToActor } from "../../wire/messages.ts";
import { type ExitNotice, ExitOrdering } from "./exit_ordering.ts";
import type { NodeIo, NodeSettings } from "./io.ts";
import { isNodeMessage, isNotice, type NodeMessage } from "./messages.ts";
import { chunksOf, Reassembly } from "./chunked_messages.ts";
import { WindowServer } from "./window_server.ts";

/** While nodes keep joining, the gossip neighbours are chosen anew only once in this many ticks. */
const NEIGHBOUR_UPDATE_TICKS = 25;

export class NodeCore {
  readonly membership: Membership;
  readonly router: Router;
  readonly agreements: Agreements;
  readonly notices: Notices;
  readonly lanes: LaneManager;
  isExpelled = false;
  private readonly id: NodeId;
  private readonly detector: Detector;
  private readonly isPool: boolean;
  private readonly heartbeatMs: number;
  private readonly memberSync: MemberSync | undefined;
  private readonly exitOrdering: ExitOrdering;
  private readonly actors = new Set<ActorId>();
  /** Nodes whose connection has closed, to be reconnected at the next `catchUp`. */
  private readonly broken = new Set<NodeId>();
  private readonly reports = new Reassembly();
  private readonly partners: Partners;
  private readonly windows: WindowServer;
  private returning: ActorId[] = [];
  private needsReview = false;
  private neighboursChosenFrom: readonly NodeId[] = [];
  private ticksSinceJoin = Infinity;
  private ticksSinceUpdate = 0;

  constructor(
    { id, nodes, timeoutMs, partitions, program }: NodeSettings,
    private readonly io: NodeIo,
  ) {
    this.id = id;
    const isPool = this.isPool = program === undefined;
    this.heartbeatMs = heartbeatMs(timeoutMs);
    const membership = this.membership = new Membership(nodes);
    const partners = this.partners = new Partners(program, timeoutMs);
    this.windows = new WindowServer(membership, (frame) => this.pass(frame));
    const router = this.router = new Router(id, io, {
      isFenced: (node) => membership.deadNodes.has(node),
      frame: (frame, from) => this.fromNode(frame, from),
      answered: (node) => (partners.isForeign(node) ? partners : this.detector).answered(node),
      expelled: (by) => partners.isForeign(by) || this.expel(),
    }, isPool ? new IdleConnections() : undefined);
    this.detector = new Detector(id, timeoutMs, partitions, {
      nodes: () => membership.nodes,
      isSparse: () => this.isSparse,
      connected: () => router.connected,
      viaOf: (node) => router.viaOf(node),
      ping: (node) => router.ping(node),
      send: (node, message) => router.sendOnce(this.frameTo(node, message)),
      redial: (node) => io.dial(node, true),
      relay: (node, via) => router.reroute(node, via),
      declareDead: (nodes) => nodes.forEach((node) => this.declareDead(node, false)),
      leaveJob: () => {
        this.leave();
        router.flush();
        this.expel();
      },
      reach: (node, reachable) => this.setReach(node, reachable),
    });
    this.memberSync = !isPool ? undefined : new MemberSync(membership, {
      send: (node, message) => this.send(node, message),
      sendNotices: (node, notices) => this.notices.send(node, notices),
      addressesOf: (node) => io.addressesOf(node),
    });
    this.notices = new Notices({
      apply: (notice) => this.apply(notice),
      gossip: (notice) => io.gossip(notice),
      send: (node, notices) => this.send(node, { type: "notices", notices }),
      schedule: () => io.schedule(),
    }, this.memberSync);
    this.agreements = new Agreements(id, membership, {
      send: (node, message) => this.send(node, message),
      fence: (node, confirmed) => this.learnDeath(node, confirmed),
      answer: (actor, series, seq, decision) =>
        this.inform({ type: "decided", series, seq, decision }, [actor]),
    });
    this.lanes = new LaneManager(id, {
      network: io.lanes,
      isAlive: (actor) =>
        nodeOf(actor) === id ? this.actors.has(actor) : !membership.hasEnded(actor),
      send: (node, message) => this.send(node, message),
      forward: (frame) => this.pass(frame),
      inform: (actor, event) => this.inform(event, [actor]),
      schedule: () => io.schedule(),
      malformed: (node, message) => {
        io.malformed?.(node, message);
        this.declareDead(node, false);
      },
    });
    this.exitOrdering = new ExitOrdering(id, (exit) => this.applyExit(exit));
  }

  /**
   * Starts to connect to the neighbours. A node that joins a large pool waits for a pause in the
   * joins: if many arrive together, its first neighbours would soon be replaced.
   */
  start(): void {
    if (this.isSparse) this.ticksSinceJoin = 0;
    else this.updateNeighbours();
  }

  addActor(actor: ActorId): void {
    this.actors.add(actor);
  }

  /** Tells new actors what became of `others` before they were there to hear it. */
  sendHistory(actors: ActorId[], others: ActorId[]): void {
    for (const event of this.membership.eventsAbout(others)) this.inform(event, actors);
  }

  /** Adds the nodes of another program, to which this one has connected. */
  addPartners(nodes: NodeId[]): void {
    for (const node of nodes) {
      if (!this.membership.deadNodes.has(node)) this.partners.nodes.set(node, 0);
    }
    this.updateNeighbours();
  }

  /** Starts to serve a rank's RMA window from this thread, or stops if there is no array. */
  expose(actor: ActorId, context: number, array: TypedArray | undefined): void {
    if (this.actors.has(actor)) this.windows.expose(actor, context, array);
  }

  fromActor(frame: Frame): void {
    if (this.isExpelled && frame.kind !== Kind.Control) return;
    if (!this.actors.has(frame.src)) return;
    if (frame.kind !== Kind.Control) return this.pass(frame);
    const message = decodeControl(frame) as FromActor;
    const actor = frame.src;
    if (message.type === "report") return this.io.event({ ...message, from: actor });
    if (this.isExpelled) return;
    if (this.isPool) throw malformed("a frame that only a rank may send");
    switch (message.type) {
      case "returned":
        this.lanes.flush(actor);
        this.membership.returned.add(actor);
        this.returning.push(actor);
        this.needsReview = true;
        return this.io.schedule();
      case "revoke":
        return this.notices.publish({ type: "revoked", context: message.context });
      case "vote": {
        const { series, seq, vote, roster } = message;
        return this.agreements.vote(actor, series, seq, vote, roster);
      }
      case "abstain":
        return this.agreements.abstain(actor, message.series, message.below, message.roster);
      default:
        return this.lanes.fromActor(actor, message);
    }
  }

  /** A thread of this node has ended, and all it wrote has been given to `fromActor`. */
  actorDied(actor: ActorId): void {
    if (this.remove(actor)) this.publishExit("died", [actor]);
  }

  /** Frees the thread index of an actor that has returned or never started. */
  vacate(actor: ActorId): void {
    if (this.remove(actor)) this.inform({ type: "vacated", actor });
  }

  /** Throws if the packet is malformed. */
  fromWire(via: NodeId, packet: Uint8Array): void {
    if (!this.isExpelled) this.router.receive(via, packet);
  }

  /** Returns whether the notice may be passed on. Throws if it is malformed. */
  fromGossip(via: NodeId, notice: unknown): boolean {
    if (!isNotice(notice)) throw malformed("a notice has the wrong form");
    if (this.isExpelled || this.membership.deadNodes.has(via)) return false;
    if (!this.partners.isTrusted(via, notice)) return false;
    this.notices.learn(notice);
    return true;
  }

  opened(node: NodeId): void {
    if (this.isExpelled) return;
    this.router.opened(node);
    // A joiner that has yet to choose its neighbours passes its notices to the node that admitted it.
    if (this.isSparse && this.notices.neighbours.length === 0) this.notices.addNeighbour(node);
  }

  closed(node: NodeId): void {
    const wasIdle = this.router.closed(node);
    // A fenced node may have connected again, and so have left its addresses behind.
    if (this.isPool && this.membership.deadNodes.has(node)) this.io.hangUp(node);
    if (wasIdle || !this.membership.nodes.includes(node)) return;
    this.detector.suspect(node);
    // Reconnect a little later. If the node was killed, its death will be known by then, and
    // dialling it now would only slow the recovery down.
    this.broken.add(node);
    this.io.schedule();
  }

  /**
   * Admits a node to a pool. This node forwards notices to it until it has neighbours of its own.
   */
  admit(node: NodeId, addresses: string[]): void {
    this.notices.publish({ type: "joined", node, addresses });
    if (node !== this.id) this.notices.addNeighbour(node);
  }

  /** Tells everyone of a death. */
  declareDead(node: NodeId, confirmed: boolean): void {
    if (this.isNewDeath(node, confirmed)) {
      this.notices.publish({ type: "nodeDied", node, confirmed });
    }
  }

  /** Records a death that every node is told of directly, so it need not be gossiped. */
  learnDeath(node: NodeId, confirmed: boolean): void {
    if (this.isNewDeath(node, confirmed)) this.notices.learn({ type: "nodeDied", node, confirmed });
  }

  /**
   * Announces this node's own death, after everything else that it has sent. Call nothing after it.
   */
  leave(): void {
    this.lanes.flush();
    this.catchUp();
    const notices: Notice[] = [{ type: "nodeDied", node: this.id, confirmed: true }];
    const neighbours = this.isSparse ? this.router.connected : this.chooseNeighbours();
    const told = new Set([...neighbours, ...this.router.unsettled()]);
    for (const node of told) this.send(node, { type: "notices", notices }, false);
  }

  /** Sends a report of any size to other nodes' main threads. Reports arrive in order. */
  sendReport(nodes: Iterable<NodeId>, report: unknown): void {
    const parts = chunksOf(report);
    for (const node of nodes) for (const part of parts) this.send(node, part, false);
  }

  /** Passes an event to this node's actors. */
  inform(event: ToActor, actors: Iterable<ActorId> = this.actors): void {
    const frame = controlFrame(actorId(this.id), 0, event);
    for (const dst of actors) if (this.actors.has(dst)) this.io.deliver({ ...frame, dst });
  }

  /** Call once a heartbeat. */
  tick(nowMs: number): void {
    if (this.isExpelled) return;
    this.router.tick();
    const owing = Object.groupBy(
      this.router.unsettled(),
      (node) => this.partners.isForeign(node) ? "foreign" : "own",
    );
    this.detector.tick(nowMs, owing.own ?? []);
    for (const node of owing.foreign ?? []) {
      this.router.ping(node);
      if (this.partners.isOverdue(node)) this.io.event({ type: "reach", node, reachable: false });
    }
    this.agreements.tick();
    const isCalm = ++this.ticksSinceJoin > 2 || ++this.ticksSinceUpdate >= NEIGHBOUR_UPDATE_TICKS;
    if (this.neighboursChosenFrom !== this.membership.nodes && isCalm) this.updateNeighbours();
    const hasChosen = this.neighboursChosenFrom.length > 0;
    this.router.releaseIdle(this.heartbeatMs, hasChosen ? this.notices.neighbours : undefined);
  }

  /** Call in place of `tick` while the first connections are made. It only serves others' polls. */
  tickWhileConnecting(nowMs: number): void {
    if (!this.isExpelled) this.detector.tick(nowMs, [], true);
  }

  /** Does the work that was put off by `io.schedule`, so that it could be sent in one batch. */
  catchUp(): void {
    if (this.isExpelled) return;
    if (this.returning.length > 0) this.publishExit("returned", this.returning.splice(0));
    this.notices.catchUp();
    this.lanes.review();
    for (const node of this.broken) this.router.ping(node);
    this.broken.clear();
  }

  flush(): void {
    // Reviewing the agreements can cause changes that need another review. Looping here avoids
    // calling back into them while they run.
    while (this.needsReview && !this.isExpelled) {
      this.needsReview = false;
      this.agreements.review();
      this.windows.review();
    }
    if (!this.isExpelled) this.router.flush();
  }

  /** Whether this node is connected to only a few of the others. */
  private get isSparse(): boolean {
    return this.isPool && isLargePool(this.membership.nodes);
  }

  private remove(actor: ActorId): boolean {
    if (!this.actors.delete(actor) || this.isExpelled) return false;
    this.lanes.stop(actor);
    this.windows.forget(actor);
    if (this.returning.includes(actor)) this.catchUp();
    return true;
  }

  /** Routes a frame. Frames between two threads of this node bypass this, through shared memory. */
  private pass(frame: Frame): void {
    if (nodeOf(frame.dst) !== this.id) this.router.send(frame, false);
    else if (this.actors.has(frame.dst)) this.io.deliver(frame);
    else if (frame.kind === Kind.Access && threadIndexOf(frame.dst) === 0) {
      this.windows.serve(frame);
    }
  }

  private isNewDeath(node: NodeId, confirmed: boolean): boolean {
    return !this.isExpelled && !this.membership.knowsDeath(node, confirmed);
  }

  private chooseNeighbours(): NodeId[] {
    return (this.isPool ? ringNeighbours : binomialNeighbours)(this.membership.nodes, this.id);
  }

  private updateNeighbours(): void {
    this.neighboursChosenFrom = this.membership.nodes;
    this.ticksSinceUpdate = 0;
    const neighbours = this.chooseNeighbours();
    this.io.setNeighbours(neighbours);
    this.notices.setNeighbours([...neighbours, ...this.partners.nodes.keys()]);
  }

  private frameTo(node: NodeId, message: NodeMessage): Frame {
    return controlFrame(actorId(this.id), actorId(node), message);
  }

  private send(node: NodeId, message: NodeMessage, isUrgent = true): void {
    this.router.send(this.frameTo(node, message), isUrgent);
  }

  private fromNode(frame: Frame, from: NodeId): void {
    if (this.isExpelled || this.membership.deadNodes.has(from)) return;
    if (frame.kind !== Kind.Control) return this.pass(frame);
    if (threadIndexOf(frame.dst) !== 0) return;
    const message = decodeControl(frame);
    if (!isNodeMessage(message)) throw malformed("a node's message has the wrong form");
    switch (message.type) {
      case "poll":
      case "pollReply":
        return this.detector.receive(from, message);
      case "digest":
      case "members":
        return this.memberSync?.receive(from, message);
      case "notices":
        this.memberSync?.correct(from, message.notices);
        return message.notices.forEach((notice) =>
          this.partners.isTrusted(from, notice) && this.notices.learn(notice)
        );
      case "laneOffer":
      case "laneEnded":
      case "laneQuery":
      case "laneAnswer":
        return this.lanes.receive(from, message);
      case "marker":
        return this.exitOrdering.marker(message.key);
      case "part":
        return this.reports.add(
          from,
          message,
          (report) => this.io.event({ type: "report", from: frame.src, report }),
        );
      default:
        return this.agreements.receive(from, message);
    }
  }

  private publishExit(type: ExitNotice["type"], actors: ActorId[]): void {
    const exit: ExitNotice = { type, actors, behind: this.router.withDataUnderWay() };
    const marker = { type: "marker", key: keyOf(exit) } as const;
    for (const node of exit.behind) this.send(node, marker, false);
    this.notices.publish(exit);
  }

  private apply(notice: Notice): void {
    if (this.isExpelled) return;
    this.needsReview = true;
    switch (notice.type) {
      case "nodeDied":
        return this.markDead(notice.node, notice.confirmed);
      case "revoked":
        this.membership.revoked.add(notice.context);
        return this.inform(notice);
      case "joined":
        if (this.membership.add(notice.node)) {
          this.ticksSinceJoin = 0;
          this.detector.joined();
        }
        if (!this.membership.deadNodes.has(notice.node)) this.io.event(notice);
        return;
      default:
        if (!this.membership.deadNodes.has(nodeOf(notice.actors[0]))) this.exitOrdering.add(notice);
    }
  }

  private applyExit({ type, actors }: ExitNotice): void {
    this.needsReview = true;
    const { returned, deadActors } = this.membership;
    for (const actor of actors) (type === "returned" ? returned : deadActors).add(actor);
    this.inform(type === "returned" ? { type, actors } : { type, actor: actors[0] });
  }

  private markDead(node: NodeId, confirmed: boolean): void {
    if (node === this.id) return this.expel();
    if (!this.membership.markDead(node, confirmed)) return;
    this.lanes.fence(node);
    this.detector.forget(node);
    this.reports.forget(node);
    this.partners.nodes.delete(node);
    this.io.event({ type: "nodeDied", node, confirmed });
    this.router.forget(node);
    this.inform({ type: "nodeDied", node });
    this.exitOrdering.forget(node);
    if (this.isPool) this.membership.prune(node);
  }

  private setReach(node: NodeId, reachable: boolean): void {
    if (reachable) this.membership.unreachable.delete(node);
    else this.membership.unreachable.add(node);
    this.inform({ type: "reach", node, reachable });
    this.io.event({ type: "reach", node, reachable });
  }

  private expel(): void {
    if (this.isExpelled) return;
    this.isExpelled = true;
    this.lanes.stop();
    this.io.event({ type: "expelled" });
    this.inform({ type: "expelled" });
  }
}
