/** Simulated sockets for lanes. Like real ones they fill up, cut bytes anywhere, and break. */
import type { LogMemory } from "../../transport/lanes/send_log.ts";
import {
  BROKEN,
  type Connected,
  type LaneNetwork,
  type LaneSocket,
  type SocketEvents,
} from "../../transport/lanes/sockets.ts";
import { NO_BYTES } from "../../wire/bytes.ts";
import type { NodeId } from "../../wire/ids.ts";
import { LANE_LOG_BYTES } from "../../wire/limits.ts";
import type { LaneHandle } from "../../wire/messages.ts";
import type { Clock } from "../clock.ts";
import type { Network, Pipe } from "../network.ts";

/** How much may be written and not yet read. */
const SOCKET_BUFFER_BYTES = 256 * 1024;

/** What simulated lanes need of the machine. */
export interface LaneEnvironment {
  readonly clock: Clock;
  readonly network: Network;
  readonly nodes: readonly { act(work: () => void): void }[];
  random(): number;
}

/** Runs `work` on a rank's thread. */
type Run = (work: () => void) => void;

class SimSocket implements LaneSocket {
  other!: SimSocket;
  user: { events: SocketEvents; run: Run } | undefined;
  isBroken = false;
  /** Set if what it writes is lost without any error. */
  isSilent = false;
  private readonly buffer = new ArrayBuffer(0, { maxByteLength: LANE_LOG_BYTES });
  private readonly arrived: Uint8Array[] = [];
  private unreadBytes = 0;
  private isReading = false;
  private isBlocked = false;

  constructor(
    readonly node: NodeId,
    private readonly pipe: Pipe,
    private readonly machine: LaneEnvironment,
  ) {}

  readonly memory: LogMemory = (length) => {
    if (length > this.buffer.byteLength) this.buffer.resize(length);
    return this.buffer;
  };

  get hasBuffered(): boolean {
    return this.arrived.length > 0;
  }

  write(bytes: Uint8Array): number {
    if (this.isBroken) return BROKEN;
    // As in TCP, a little room is not used, or the pieces would get ever smaller.
    const room = SOCKET_BUFFER_BYTES - this.unreadBytes;
    const count = room < SOCKET_BUFFER_BYTES / 2 ? 0 : Math.min(bytes.length, room);
    this.isBlocked = count < bytes.length;
    this.unreadBytes += count;
    const cut = Math.floor(this.machine.random() * count);
    for (const part of [bytes.slice(0, cut), bytes.slice(cut, count)]) {
      if (part.length > 0) this.toOther(() => this.other.isBroken || this.other.arrived.push(part));
    }
    return count;
  }

  read(into: Uint8Array): number {
    const first = this.arrived.shift();
    if (first === undefined) return this.isBroken ? BROKEN : 0;
    const part = first.subarray(0, into.length);
    if (part.length < first.length) this.arrived.unshift(first.subarray(part.length));
    into.set(part);
    this.toOther(() => this.other.unreadBytes -= part.length);
    return part.length;
  }

  startReading(): void {
    this.isReading = true;
    this.wakeSoon();
  }

  close(): void {
    this.user = undefined;
  }

  /** With `losesUnread`, even what has arrived cannot be read. */
  break(losesUnread: boolean): void {
    if (losesUnread) this.arrived.length = 0;
    if (this.isBroken) return;
    this.isBroken = true;
    this.toOther(() => this.other.isBroken = true);
    this.wakeSoon();
  }

  private toOther(arrive: () => unknown): void {
    this.machine.network.sendOn(this.pipe, () => {
      if (this.isSilent) return;
      arrive();
      this.other.wake();
    });
  }

  private wakeSoon(): void {
    this.machine.clock.after(0, () => this.wake());
  }

  private wake(): void {
    const isReadable = (): boolean => this.isReading && (this.hasBuffered || this.isBroken);
    if (!isReadable() && !this.isBlocked) return;
    this.user?.run(() => {
      if (this.isBlocked) this.user?.events.writable();
      if (isReadable()) this.user?.events.readable();
      if (isReadable()) this.wakeSoon();
    });
  }
}

/** All the lanes of a simulated machine. */
export class SimLanes {
  private readonly sockets = new Map<number, SimSocket>();
  private readonly attempts = new Map<string, Connected>();
  private lastFd = 0;

  constructor(private readonly machine: LaneEnvironment) {}

  open({ fd }: LaneHandle, events: SocketEvents, run: Run): LaneSocket {
    const socket = this.sockets.get(fd)!;
    socket.user = { events, run };
    return socket;
  }

  /** Breaks a node's lanes, and loses what is on its way.  */
  break(node: NodeId, isSilent: boolean): void {
    for (const socket of this.socketsOf(node).flatMap((own) => [own, own.other])) {
      if (isSilent) socket.isSilent = true;
      else socket.break(true);
    }
  }

  hasAny(node: NodeId): boolean {
    return this.socketsOf(node).length > 0;
  }

  /** Closes the sockets of a node whose process has ended. */
  closeAll(node: NodeId): void {
    for (const socket of this.socketsOf(node)) socket.break(false);
  }

  networkOf(self: NodeId): LaneNetwork {
    return {
      obstacle: () => undefined,
      listen: (id, connected) => {
        this.attempts.set(`${self} ${id}`, connected);
        return { port: 1, key: NO_BYTES };
      },
      connect: (id, node, _, connected) => {
        this.attempts.set(`${self} ${id}`, connected);
        const { network } = this.machine;
        network.sendOn(network.newPipe(self, node), () => this.join(id, [self, node]));
      },
      cancel: (id) => void this.attempts.delete(`${self} ${id}`),
      memoryOf: ({ fd }) => this.sockets.get(fd)!.memory,
      shutDown: ({ fd }) => this.sockets.get(fd)!.break(false),
      free: ({ fd }) => void this.sockets.delete(fd),
    };
  }

  private socketsOf(node: NodeId): SimSocket[] {
    return [...this.sockets.values()].filter((socket) => socket.node === node && !socket.isBroken);
  }

  /** The listener hears of the connection first, and the caller a trip later. */
  private join(id: number, nodes: [caller: NodeId, listener: NodeId]): void {
    const { machine, machine: { network } } = this;
    const [caller, listener] = nodes.map((node, at) =>
      new SimSocket(node, network.newPipe(node, nodes[1 - at]), machine)
    );
    [caller.other, listener.other] = [listener, caller];
    const hand = (socket: SimSocket): void =>
      machine.nodes[socket.node].act(() => {
        const key = `${socket.node} ${id}`;
        const connected = this.attempts.get(key);
        this.attempts.delete(key);
        if (connected === undefined) return socket.break(false);
        this.sockets.set(++this.lastFd, socket);
        connected({ fd: this.lastFd, session: 0n, memory: 0n });
      });

    hand(listener);
    network.sendOn(network.newPipe(listener.node, caller.node), () => hand(caller));
  }
}
