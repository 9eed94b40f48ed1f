import type { Endpoint, Receiver } from "../transport/endpoint.ts";
import { Lanes, type LanesOptions } from "../transport/lanes/lanes.ts";
import { controlFrame, decodeControl, type Frame, Kind } from "../wire/frame.ts";
import { type ActorId, actorId, type NodeId, nodeOf } from "../wire/ids.ts";
import type { FromActor, ToActor } from "../wire/messages.ts";
import { Mailbox } from "./mailbox.ts";

/**
 * The state of one thread that sends and receives messages: a rank, or a pool's worker or master.
 * It holds the thread's mailbox, and what its node has told it about the other actors.
 */
export class Actor implements Receiver {
  readonly node: NodeId;
  readonly mailbox: Mailbox;
  readonly returned = new Set<ActorId>();
  /** Silent nodes that this side of a partition may not declare dead. */
  readonly unreachable = new Set<NodeId>();
  readonly revoked = new Set<number>();
  isExpelled = false;
  /** How many agreements, and how many accesses to windows, are unfinished. */
  agreements = 0;
  accesses = 0;
  /**
   * For the list of waits that SIGUSR2 prints: the names of the latest call that needed an
   * agreement, and of the pending request to the supervisor, if any.
   */
  lastAgreement = "a uniform call";
  supervisorRequest: string | undefined;
  /** Counts what has come from other actors, so that a rank can tell that nothing is under way. */
  traffic = 0;
  /** Called with each event from the node, once the fields above reflect it. */
  readonly listeners = new Set<(event: ToActor) => void>();
  /** For each window's context, the handler of its access and reply frames. */
  readonly windows = new Map<number, (frame: Frame) => void>();
  /** Handles the frames of windows that this actor has freed. */
  onStrayAccess: ((frame: Frame) => void) | undefined;
  /** The dead actors. A dead node is recorded as the id of its main thread. */
  private readonly dead = new Set<ActorId>();

  private lanes: Lanes | undefined = undefined;

  constructor(readonly id: ActorId, readonly endpoint: Endpoint, budgetBytes: number) {
    const node = this.node = nodeOf(id);
    const send: Endpoint["send"] = (frame, written) => {
      if (this.isGone(frame.dst)) return true;
      if (endpoint.admits?.(frame) === false) return false;
      return this.lanes === undefined || nodeOf(frame.dst) === node
        ? endpoint.send(frame, written)
        : this.lanes.send(frame, written);
    };
    this.mailbox = new Mailbox(id, { send, plain: endpoint.plain }, budgetBytes);
  }

  get isWaiting(): boolean {
    return this.mailbox.pending + this.agreements + this.accesses > 0;
  }

  get knowsOfDeaths(): boolean {
    return this.dead.size > 0;
  }

  /** Whether the actor's thread has ended, even if it had returned first. */
  isGone(actor: ActorId): boolean {
    return this.dead.size > 0 && (this.dead.has(actor) || this.dead.has(actorId(nodeOf(actor))));
  }

  /** Lets the mailbox's traffic with other nodes take lanes. */
  useLanes(options: Pick<LanesOptions, "open" | "thresholdBytes">): void {
    const deliver = (frame: Frame): void => this.receive(frame);
    this.lanes = new Lanes({ ...options, self: this.id, endpoint: this.endpoint, deliver });
  }

  /** Sends a message to this actor's node. */
  sendToNode(message: FromActor): void {
    this.endpoint.send(controlFrame(this.id, actorId(nodeOf(this.id)), message));
  }

  receive(frame: Frame): void {
    // The frame may be addressed to the previous actor with this thread index.
    if (frame.dst !== this.id || this.isExpelled) return;
    if (frame.kind === Kind.Control) return this.learn(decodeControl(frame) as ToActor);
    if (this.isGone(frame.src)) return;
    this.noteTraffic();
    if (frame.kind < Kind.Access) this.mailbox.receive(frame);
    else if (frame.kind === Kind.Lane) this.lanes?.receive(frame);
    else (this.windows.get(frame.context) ?? this.onStrayAccess)?.(frame);
  }

  noteTraffic(): void {
    this.traffic = this.traffic + 1 & 0x3fffffff;
  }

  learn(event: ToActor): void {
    if (!this.record(event)) return;
    if (event.type !== "order") this.traffic++;
    for (const listener of [...this.listeners]) listener(event);
    if (event.type === "died" || event.type === "nodeDied") {
      this.mailbox.forget((actor) => this.isGone(actor));
    }
  }

  /** Updates the sets above. Returns false if the listeners need not hear of the event. */
  private record(event: ToActor): boolean {
    switch (event.type) {
      case "died":
        if (this.isGone(event.actor)) return false;
        this.endpoint.drain(event.actor);
        this.endpoint.forget(event.actor);
        this.lanes?.forget((actor) => actor === event.actor);
        this.dead.add(event.actor);
        return true;
      case "nodeDied":
        this.lanes?.forget((actor) => nodeOf(actor) === event.node);
        this.unreachable.delete(event.node);
        this.dead.add(actorId(event.node));
        return true;
      case "returned":
        for (const actor of event.actors) {
          if (actor === this.id || this.isGone(actor)) continue;
          this.endpoint.drain(actor);
          this.returned.add(actor);
        }
        return true;
      case "vacated":
        this.endpoint.forget(event.actor);
        return false;
      case "reach":
        if (event.reachable) this.unreachable.delete(event.node);
        else this.unreachable.add(event.node);
        return true;
      case "revoked":
        if (this.revoked.has(event.context)) return false;
        this.revoked.add(event.context);
        return true;
      case "laneOpened":
      case "laneShutDown":
      case "laneRefused":
        this.lanes?.learn(event);
        // A rank may learn of a death from an agreement before its node does.
        if (this.isGone(event.peer)) this.lanes?.forget((actor) => actor === event.peer);
        return false;
      case "expelled":
        return this.isExpelled = true;
      default:
        return true;
    }
  }
}
