/**
 * Connects a node's lanes, on its main thread. A rank is handed a socket only after the handshake,
 * so a stranger never reaches a rank. The port is open only while an offer waits for its caller.
 */
import { messageOf } from "../../wire/errors.ts";
import type { NodeId } from "../../wire/ids.ts";
import { LANE_CONNECT_MS, LANE_LOG_BYTES, MAX_LANE_CALLERS } from "../../wire/limits.ts";
import type { LaneHandle } from "../../wire/messages.ts";
import type { LaneAddresses } from "./addresses.ts";
import type { LogMemory } from "./send_log.ts";
import type { Connected, Credentials, LaneNetwork } from "./sockets.ts";
import { memoryAt, system } from "./system.ts";
import { acceptFrom, connectTo, listenOn } from "./tcp.ts";
import { type Proof, TlsContext } from "./tls_context.ts";

const KEY_BYTES = 32;
const SHUT_RDWR = 2;
/** `PROT_READ | PROT_WRITE`, and `MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE`. */
const PROTECTION = 3;
const MAPPING = 0x4022;
/** Handshakes are driven by a timer, which slows down while none of them is new. */
const MAX_PAUSE_MS = 20;

/** A call of `listen` or `connect` that has yet to end. */
interface Attempt {
  connected: Connected;
  deadlineMs: number;
  /** Set for `listen`. */
  key?: Uint8Array;
  /** Why it is known to have failed. */
  failure?: string;
}

interface Handshake {
  fd: number;
  session: Deno.PointerValue;
  proof: Proof;
  /** The lane that it is for. Of a caller, that is known only once it has named a key. */
  id?: number;
}

export class TlsNetwork implements LaneNetwork {
  /** Set once the node has started libp2p, before which no other node can ask for a lane. */
  addresses: LaneAddresses = { own: undefined, of: () => undefined };
  /** The context, or why there is none. It is made when a lane is first wanted. */
  private tls: TlsContext | string | undefined;
  private listener: { fd: number; port: number } | undefined;
  private readonly attempts = new Map<number, Attempt>();
  private readonly handshakes = new Set<Handshake>();
  private timer: ReturnType<typeof setTimeout> | undefined;
  private pauseMs = 0;

  /**
   * `act` runs each callback, for a caller that has something to do afterwards. With `refusal` there
   * are no lanes, for that reason.
   */
  constructor(private readonly act: (call: () => void) => void, refusal?: string) {
    this.tls = refusal;
  }

  obstacle(): string | undefined {
    try {
      this.tls ??= new TlsContext();
    } catch (error) {
      this.tls = `lanes cannot be used here (${messageOf(error)})`;
    }
    return typeof this.tls === "string" ? this.tls : undefined;
  }

  listen(id: number, connected: Connected): Credentials {
    const { own } = this.addresses;
    const key = crypto.getRandomValues(new Uint8Array(KEY_BYTES));
    if (own !== undefined) this.listener ??= listenOn(own);
    // The caller gives up first, so that it is the one to decide what to try next.
    this.begin(id, { connected, key, deadlineMs: performance.now() + 2 * LANE_CONNECT_MS });
    return { port: this.listener?.port ?? 0, key };
  }

  connect(id: number, node: NodeId, { port, key }: Credentials, connected: Connected): void {
    const host = port === 0 ? undefined : this.addresses.of(node);
    const fd = host === undefined ? undefined : connectTo(host, port);
    const failure = fd === undefined ? "a node cannot be called directly" : undefined;
    if (fd !== undefined) this.addHandshake(fd, { name: String(id), key }).id = id;
    this.begin(id, { connected, failure, deadlineMs: performance.now() + LANE_CONNECT_MS });
  }

  cancel(id: number): void {
    this.attempts.delete(id);
    for (const handshake of this.handshakes) if (handshake.id === id) this.drop(handshake);
    if (this.listener === undefined || [...this.attempts.values()].some(({ key }) => key)) return;
    system().libc.close(this.listener.fd);
    this.listener = undefined;
    for (const caller of this.callers()) this.drop(caller);
  }

  memoryOf({ memory }: LaneHandle): LogMemory {
    return memoryAt(memory);
  }

  /** The kernel then answers with a reset. Unlike a close, this is safe while a rank uses the socket. */
  shutDown({ fd }: LaneHandle): void {
    system().libc.shutdown(fd, SHUT_RDWR);
  }

  free({ fd, session, memory }: LaneHandle): void {
    const { libc, ssl } = system();
    ssl.SSL_free(Deno.UnsafePointer.create(session));
    libc.close(fd);
    libc.munmap(memory, BigInt(LANE_LOG_BYTES));
  }

  private begin(id: number, attempt: Attempt): void {
    this.attempts.set(id, attempt);
    clearTimeout(this.timer);
    this.timer = setTimeout(this.advance, this.pauseMs = 0);
  }

  private readonly advance = (): void => {
    this.timer = undefined;
    this.acceptCallers();
    for (const handshake of this.handshakes) this.step(handshake);
    for (const [id, { failure, deadlineMs }] of this.attempts) {
      if (failure !== undefined) this.end(id, failure);
      else if (performance.now() > deadlineMs) this.end(id, "the connection timed out");
    }
    if (this.attempts.size === 0) return;
    this.pauseMs = Math.min(this.pauseMs + 0.25, MAX_PAUSE_MS);
    this.timer ??= setTimeout(this.advance, this.pauseMs);
  };

  /** Each caller is heard before the next is taken, and the oldest gives way if there are too many. */
  private acceptCallers(): void {
    for (let count = 0; count < MAX_LANE_CALLERS && this.listener !== undefined; count++) {
      const fd = acceptFrom(this.listener.fd);
      if (fd === undefined) return;
      const callers = this.callers();
      if (callers.length >= MAX_LANE_CALLERS) {
        this.drop(callers.find(({ id }) => id === undefined) ?? callers[0]);
      }
      const caller: Handshake = this.addHandshake(fd, {
        keyFor: (name) => {
          const key = this.attempts.get(Number(name))?.key;
          caller.id = key && Number(name);
          return key;
        },
      });
      this.step(caller);
    }
  }

  private callers(): Handshake[] {
    return [...this.handshakes].filter(({ proof }) => "keyFor" in proof);
  }

  private addHandshake(fd: number, proof: Proof): Handshake {
    const handshake = { fd, proof, session: (this.tls as TlsContext).newSession(fd, proof) };
    this.handshakes.add(handshake);
    return handshake;
  }

  private step(handshake: Handshake): void {
    const { fd, session, proof } = handshake;
    const state = session === null ? "failed" : (this.tls as TlsContext).shakeHands(session, proof);
    if (state === "waiting") return;
    const { id } = handshake;
    const memory = state === "done" ? mapLog() : undefined;
    if (memory === undefined) {
      this.drop(handshake);
      // A stranger's failure must not end the offer that it has named.
      if ("name" in proof) this.end(id!, "the connection was refused, or its handshake failed");
      return;
    }
    this.handshakes.delete(handshake);
    (this.tls as TlsContext).bufferOutput(session, fd);
    this.end(id!, { fd, session: BigInt(Deno.UnsafePointer.value(session)), memory });
  }

  private drop(handshake: Handshake): void {
    const { libc, ssl } = system();
    this.handshakes.delete(handshake);
    ssl.SSL_free(handshake.session);
    libc.close(handshake.fd);
  }

  private end(id: number, outcome: LaneHandle | string): void {
    const { connected } = this.attempts.get(id)!;
    this.cancel(id);
    this.act(() => connected(outcome));
  }
}

/** Memory for a send log. Its pages cost nothing until they are used. */
function mapLog(): bigint | undefined {
  const address = system().libc.mmap(null, BigInt(LANE_LOG_BYTES), PROTECTION, MAPPING, -1, 0n);
  return BigInt(address) === -1n ? undefined : BigInt(address);
}
