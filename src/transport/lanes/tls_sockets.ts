/** A rank's sockets: TLS sessions that its node has made, and that only the rank's thread uses. */
import { CREDIT_STEP_BYTES, LANE_KEY_RECORDS, MAX_LANES_PER_RANK } from "../../wire/limits.ts";
import type { LaneHandle } from "../../wire/messages.ts";
import type { LogMemory } from "./send_log.ts";
import { BROKEN, type LaneSocket, type OpenSocket, type SocketEvents } from "./sockets.ts";
import { memoryAt, system, wouldBlock } from "./system.ts";

const POLLIN = 1;
const POLLOUT = 4;
const BIO_CTRL_FLUSH = 11;
const BIO_FLAGS_SHOULD_RETRY = 8;
const SSL_KEY_UPDATE_NOT_REQUESTED = 0;
const TLS_RECORD_BYTES = 16_384;
/** A `struct pollfd` is two words: the descriptor, and then the events wanted and those found. */
const POLLFD_WORDS = 2;
/** A wait in the background ends after this long, so that one for an outdated set cannot pile up. */
const WAIT_MS = 5000;

class TlsSocket implements LaneSocket {
  readonly memory: LogMemory;
  readonly fd: number;
  /** The events that it waits for. */
  wanted = 0;
  /** Set if the session may hold bytes that it has already taken from the kernel. */
  hasBuffered = false;
  private readonly ssl = system().ssl;
  private readonly session: Deno.PointerValue;
  private readonly output: Deno.PointerValue;
  private records = 0;

  constructor(handle: LaneHandle, readonly events: SocketEvents, private readonly set: TlsSockets) {
    this.memory = memoryAt(handle.memory);
    this.fd = handle.fd;
    this.session = Deno.UnsafePointer.create(handle.session);
    this.output = this.ssl.SSL_get_wbio(this.session);
  }

  write(bytes: Uint8Array): number {
    const { ssl, session } = this;
    const { length } = bytes;
    if (length > 0) {
      if (this.records >= this.set.keyRecords) {
        const flushed = this.flush();
        if (flushed === "broken") return BROKEN;
        if (flushed === "waiting" || !this.hasRoom()) return this.wait();
        this.changeKey();
      }
      const count = ssl.SSL_write(session, bytes as BufferSource, length);
      if (count <= 0) return wouldBlock(session, count) ? this.wait() : BROKEN;
      this.set.unpolledBytes += length;
      this.records += Math.ceil(length / TLS_RECORD_BYTES);
    }
    const flushed = this.flush();
    if (flushed === "broken") return BROKEN;
    this.want(POLLOUT, flushed === "waiting");
    return length;
  }

  read(into: Uint8Array): number {
    const { ssl, session } = this;
    const count = ssl.SSL_read(session, into as BufferSource, into.length);
    this.hasBuffered = count > 0 && ssl.SSL_has_pending(session) === 1;
    return count > 0 ? count : wouldBlock(session, count) ? 0 : BROKEN;
  }

  startReading(): void {
    // The handshake may have read beyond its own end.
    this.hasBuffered = true;
    this.want(POLLIN, true);
  }

  close(): void {
    this.wanted = 0;
    this.hasBuffered = false;
    this.set.remove(this);
  }

  private want(event: number, isWanted: boolean): void {
    const wanted = isWanted ? this.wanted | event : this.wanted & ~event;
    if (wanted === this.wanted) return;
    this.wanted = wanted;
    this.set.changed();
  }

  private flush(): "done" | "waiting" | "broken" {
    const { ssl, output } = this;
    if (ssl.BIO_ctrl(output, BIO_CTRL_FLUSH, null, null) > 0) return "done";
    return ssl.BIO_test_flags(output, BIO_FLAGS_SHOULD_RETRY) === 0 ? "broken" : "waiting";
  }

  /** Asks to be told when the socket has room. Returns what `write` has taken, which is nothing. */
  private wait(): number {
    this.want(POLLOUT, true);
    return 0;
  }

  private hasRoom(): boolean {
    const list = new Int32Array(new ArrayBuffer(4 * POLLFD_WORDS));
    list.set([this.fd, POLLOUT]);
    system().libc.poll(Deno.UnsafePointer.of(list), 1, 0);
    return list[1] >>> 16 !== 0;
  }

  /**
   * AES-GCM may seal only so many records with one key, and OpenSSL does not count them. The socket
   * must have room: the next write flushes the change, and OpenSSL 3.0 takes a wait there for an error.
   */
  private changeKey(): void {
    if (this.ssl.SSL_key_update(this.session, SSL_KEY_UPDATE_NOT_REQUESTED) === 1) this.records = 0;
    else this.ssl.ERR_clear_error();
  }
}

/** All the sockets of one thread, which it polls with one system call. */
export class TlsSockets {
  unpolledBytes = 0;
  /** Replaced, never changed in place, since a socket may close while the list is walked. */
  private sockets: TlsSocket[] = [];
  /** The sockets that wait for something, and the same as an array of `struct pollfd`. */
  private polled: TlsSocket[] = [];
  private readonly list = new Int32Array(new ArrayBuffer(4 * POLLFD_WORDS * MAX_LANES_PER_RANK));
  private listPointer: Deno.PointerValue = null;
  private isOutdated = false;
  /** The list for which a wait is under way in the background, if any. */
  private awaited: string | undefined;

  /** `wake` makes the thread poll. Tests change keys more often than `LANE_KEY_RECORDS`. */
  constructor(private readonly wake: () => void, readonly keyRecords = LANE_KEY_RECORDS) {}

  readonly open: OpenSocket = (handle, events) => {
    const socket = new TlsSocket(handle, events, this);
    this.listPointer ??= Deno.UnsafePointer.of(this.list);
    this.sockets = [...this.sockets, socket];
    return socket;
  };

  get isEmpty(): boolean {
    return this.sockets.length === 0;
  }

  /** Whether so much has been sent since the last poll that flow-control credit may have come. */
  get isPollDue(): boolean {
    return this.unpolledBytes >= CREDIT_STEP_BYTES / 4;
  }

  /** Calls the events of the sockets that are ready. Returns whether there were any. */
  poll(): boolean {
    this.unpolledBytes = 0;
    this.update();
    const { polled, list } = this;
    if (polled.length === 0) return false;
    const hasEvents = system().libc.poll(this.listPointer, polled.length, 0) > 0;
    let isBusy = false;
    for (let at = 0; at < polled.length; at++) {
      const socket = polled[at];
      // An error or a hang-up is reported whatever is wanted, and counts as both events.
      const found = hasEvents ? list[POLLFD_WORDS * at + 1] >>> 16 : 0;
      if (found === 0 && !socket.hasBuffered) continue;
      isBusy = true;
      if (socket.wanted & POLLIN && (found & ~POLLOUT || socket.hasBuffered)) {
        socket.events.readable();
      }
      if (socket.wanted & POLLOUT && found & ~POLLIN) socket.events.writable();
    }
    return isBusy;
  }

  /** Has `wake` called once a socket is ready. The wait takes a thread of the runtime's pool. */
  wakeWhenReady(): void {
    this.update();
    const list = this.list.subarray(0, POLLFD_WORDS * this.polled.length);
    const key = this.polled.map(({ fd, wanted }) => `${fd} ${wanted}`).join();
    if (list.length === 0 || this.awaited === key) return;
    this.awaited = key;
    const { libc } = system();
    // The kernel writes to the list when the wait ends, which may be after this thread has.
    const copy = libc.malloc(BigInt(list.byteLength))!;
    new Int32Array(Deno.UnsafePointerView.getArrayBuffer(copy, list.byteLength)).set(list);
    libc.pollInBackground(copy, this.polled.length, WAIT_MS).then(() => {
      libc.free(copy);
      if (this.awaited === key) this.awaited = undefined;
      this.wake();
    });
  }

  changed(): void {
    this.isOutdated = true;
    this.wake();
  }

  remove(socket: TlsSocket): void {
    this.sockets = this.sockets.filter((other) => other !== socket);
    this.isOutdated = true;
    // A later socket may get the same descriptor, which a wait that is under way would not cover.
    this.awaited = undefined;
  }

  private update(): void {
    if (!this.isOutdated) return;
    this.isOutdated = false;
    this.polled = this.sockets.filter(({ wanted }) => wanted !== 0);
    this.polled.forEach(({ fd, wanted }, at) => this.list.set([fd, wanted], POLLFD_WORDS * at));
  }
}
