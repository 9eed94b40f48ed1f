/** What the state machines of lanes need of sockets: real ones with TLS, or the simulator's. */
import type { NodeId } from "../../wire/ids.ts";
import type { LaneHandle } from "../../wire/messages.ts";
import type { LogMemory } from "./send_log.ts";

/** What `read` and `write` return once a socket is of no more use. */
export const BROKEN = -1;

/** A rank's end of a lane. No call waits. */
export interface LaneSocket {
  readonly memory: LogMemory;
  /**
   * Returns how many bytes it took. After 0, call it again with at least the same bytes. If anything
   * is held up, `writable` is called when it is time for that.
   */
  write(bytes: Uint8Array): number;
  /** Returns how many bytes it read. */
  read(into: Uint8Array): number;
  /** Whether another `read` may give something without the network being asked. */
  readonly hasBuffered: boolean;
  /** From now on, `readable` is called whenever there may be something to read. */
  startReading(): void;
  /** Ends the rank's use of the socket and the memory, which its node may then free. */
  close(): void;
}

export interface SocketEvents {
  readable(): void;
  writable(): void;
}

export type OpenSocket = (handle: LaneHandle, events: SocketEvents) => LaneSocket;

/** What the other node needs in order to connect. Port 0 means that this one cannot listen. */
export interface Credentials {
  port: number;
  key: Uint8Array;
}

/** Called once, and never within the call that it was given to. A text says why there is no lane. */
export type Connected = (outcome: LaneHandle | string) => void;

/** A node's means to make and end lanes. */
export interface LaneNetwork {
  /** Why this node can have no lanes, if it cannot. */
  obstacle(): string | undefined;
  /** Waits for one caller that has the credentials. */
  listen(id: number, connected: Connected): Credentials;
  connect(id: number, node: NodeId, credentials: Credentials, connected: Connected): void;
  /** Ends a `listen` or a `connect`, without calling back. */
  cancel(id: number): void;
  memoryOf(handle: LaneHandle): LogMemory;
  /** Nothing passes from now on, whatever the rank does. What had arrived can still be read. */
  shutDown(handle: LaneHandle): void;
  /** Frees the socket and the memory, which the rank must no longer use. */
  free(handle: LaneHandle): void;
}
