/** How a node or a sandbox takes its place under the process that has started it. */
import { Socket } from "node:net";
import process from "node:process";
import { fromBytes, toPieces } from "../../wire/codec.ts";
import { LEAVE_GRACE_MS } from "../../wire/limits.ts";
import { PARENT_FD, RecordSocket } from "./record_socket.ts";
import { libraryName, onStatusSignal, takeDebugSignal } from "./user_signals.ts";

/** The request of `ioctl` that has a descriptor closed when its process starts a program. */
const FIOCLEX: Record<string, number> = { linux: 0x5451, darwin: 0x20006601 };
/** Descriptors that a process inherits lie below this, unless someone has gone out of their way. */
const INHERITED_FDS = 256;

export function connectToParent(receive: (record: Uint8Array) => void): RecordSocket {
  // A terminal sends these signals to the whole process group. Only the supervisor acts on them.
  process.on("SIGINT", () => {}).on("SIGHUP", () => {});
  onStatusSignal(() => {});
  return new RecordSocket(new Socket({ fd: PARENT_FD }), receive);
}

/**
 * Takes over SIGUSR1, and keeps the descriptors that this process has inherited from those that it
 * starts. Node.js does the second by itself. A sandbox must name the C library by its whole path.
 */
export function shieldProcess(library = libraryName()): void {
  takeDebugSignal(undefined, library);
  if (!("Deno" in globalThis) || !(process.platform in FIOCLEX)) return;
  try {
    const { ioctl } =
      Deno.dlopen(library, { ioctl: { parameters: ["i32", "usize"], result: "i32" } }).symbols;
    for (let fd = PARENT_FD; fd < INHERITED_FDS; fd++) ioctl(fd, BigInt(FIOCLEX[process.platform]));
  } catch {
    // `takeDebugSignal` has warned that the library cannot be used.
  }
}

/** A node's end of the socket to its supervisor, or to the agent that stands in for it. */
export class Parent<In, Out> {
  private readonly socket: RecordSocket;

  constructor(receive: (message: In) => void, orphaned: () => void = () => exit()) {
    shieldProcess();
    this.socket = connectToParent((record) => receive(fromBytes(record) as In));
    this.socket.closed.then(() => {
      setTimeout(exit, LEAVE_GRACE_MS);
      orphaned();
    });
  }

  send(message: Out): Promise<void> {
    return new Promise((resolve) => this.socket.send(toPieces(message), () => resolve()));
  }
}

/** Ends the process, even while one of its threads is in an endless loop. */
export function exit(status = 0): void {
  process.exit(status);
}
