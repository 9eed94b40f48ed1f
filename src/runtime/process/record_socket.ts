import type { Duplex } from "node:stream";
import { RecordSplitter, toRecord } from "../../transport/libp2p/records.ts";

/** The descriptor at which a node or a sandbox finds the socket to its parent. Files follow it. */
export const PARENT_FD = 3;
export const FIRST_INHERITED_FD = 4;

const MAX_RECORD_BYTES = 2 ** 32 - 1;

/** Whole records between a process and its child. It needs no heartbeat, since a death closes it. */
export class RecordSocket {
  readonly closed: Promise<void>;
  private isCorked = false;

  /** If `receive` throws, `malformed` is called in place of any further `receive`. */
  constructor(
    private readonly socket: Duplex,
    receive: (record: Uint8Array) => void,
    malformed?: (error: unknown) => void,
  ) {
    const splitter = new RecordSplitter((record) => receive(record.subarray(4)), MAX_RECORD_BYTES);
    socket.on("data", ({ buffer, byteOffset, length }: Uint8Array) => {
      try {
        splitter.push(new Uint8Array(buffer, byteOffset, length));
      } catch (error) {
        if (malformed === undefined) throw error;
        malformed(error);
        socket.destroy();
      }
    });
    this.closed = new Promise((resolve) => socket.on("error", () => {}).on("close", resolve));
  }

  /** Copies the parts into one record. The records of one turn leave in one write. */
  send(parts: Uint8Array[], written?: () => void): void {
    if (!this.socket.writable) return written?.();
    if (!this.isCorked) {
      this.isCorked = true;
      this.socket.cork();
      queueMicrotask(this.uncork);
    }
    this.socket.write(toRecord(...parts), written);
  }

  close(): void {
    this.socket.destroy();
  }

  private readonly uncork = (): void => {
    this.isCorked = false;
    this.socket.uncork();
  };
}
