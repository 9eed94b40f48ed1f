/**
 * Serves a sandboxed rank's lanes from its node's main thread, since they need FFI and hold keys. It
 * stands between the rank and the node's core. To the core it is a rank that has lanes. The rank
 * sees only ordinary frames, and never a word about a lane.
 */
import { countTraffic } from "../runtime/node/garbage.ts";
import { Lanes } from "../transport/lanes/lanes.ts";
import { TlsSockets } from "../transport/lanes/tls_sockets.ts";
import { malformed } from "../wire/errors.ts";
import { decodeControl, type Frame, Kind } from "../wire/frame.ts";
import { type ActorId, nodeOf } from "../wire/ids.ts";
import type { ToActor } from "../wire/messages.ts";

export class SandboxLanes {
  private readonly sockets = new TlsSockets(() => this.pollSoon());
  private readonly lanes: Lanes;
  /** What the lanes have said while the core was calling them. The core hears it afterwards. */
  private readonly held: Frame[] = [];
  private isInCore = false;
  private isPollDue = false;
  private isClosed = false;

  constructor(
    self: ActorId,
    thresholdBytes: number,
    private readonly io: { toCore(frame: Frame): void; toRank(frame: Frame): void },
  ) {
    const send = (frame: Frame): boolean => {
      if (this.isInCore) this.held.push(frame);
      else io.toCore(frame);
      return true;
    };
    const { open } = this.sockets;
    this.lanes = new Lanes({ self, thresholdBytes, open, endpoint: { send }, deliver: io.toRank });
  }

  /** Throws if the rank meddles with its lanes, by which it could have their memory freed. */
  fromRank(frame: Frame): void {
    const { kind, src, dst } = frame;
    if (kind === Kind.Lane || (kind === Kind.Control && /^lane/.test(decodeControl(frame).type))) {
      throw malformed("a sandbox has no lanes");
    }
    this.release();
    countTraffic(frame.body.length);
    if (kind < Kind.Control && nodeOf(dst) !== nodeOf(src)) this.lanes.send(frame);
    else this.io.toCore(frame);
  }

  fromCore(frame: Frame): void {
    this.isInCore = true;
    const isForRank = this.take(frame);
    this.isInCore = false;
    if (isForRank) this.io.toRank(frame);
    if (this.held.length > 0) queueMicrotask(() => this.release());
  }

  /** Call before the core frees the sockets. */
  close(): void {
    this.isClosed = true;
  }

  /** Returns whether the frame is for the rank. What a dead peer has sent comes before the news. */
  private take(frame: Frame): boolean {
    if (frame.kind === Kind.Lane) this.lanes.receive(frame);
    if (frame.kind !== Kind.Control) return frame.kind !== Kind.Lane;
    const event = decodeControl(frame) as ToActor;
    if (event.type === "died") this.lanes.forget((actor) => actor === event.actor);
    if (event.type === "nodeDied") this.lanes.forget((actor) => nodeOf(actor) === event.node);
    if ("peer" in event) this.lanes.learn(event);
    return !("peer" in event);
  }

  private release(): void {
    while (this.held.length > 0) this.io.toCore(this.held.shift()!);
  }

  private pollSoon(): void {
    if (!this.isPollDue) queueMicrotask(this.poll);
    this.isPollDue = true;
  }

  /** While there is traffic, the rest of the node gets a turn between two polls. */
  private readonly poll = (): void => {
    if (this.isClosed) return;
    if (this.sockets.poll()) return void setImmediate(this.poll);
    this.isPollDue = false;
    this.sockets.wakeWhenReady();
  };
}
