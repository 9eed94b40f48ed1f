import type { Frame } from "../wire/frame.ts";
import { type ActorId, nodeOf, threadIndexOf } from "../wire/ids.ts";
import {
  CALL_SPIN_TURNS,
  CALL_YIELD_TURNS,
  MAX_SPIN_OVERSUBSCRIPTION,
  SHARED_SPIN_MS,
  SHARED_SPIN_TURNS,
  SPIN_MS,
  YIELD_MS,
} from "../wire/limits.ts";
import { Queue } from "../wire/queue.ts";
import { coreYielder, plain, unshared } from "./native.ts";
import type { DirectRings, Endpoint, Look, Receiver, SharedMemory } from "./endpoint.ts";
import type { TlsSockets } from "./lanes/tls_sockets.ts";
import { Doorbell, RingReader, RingWriter } from "./rings.ts";

interface Outbox {
  writer: RingWriter;
  /** The frames that did not fit in the ring. Flow control (actors/transfers.ts) bounds them. */
  queue: Queue<{ frame: Frame; written?: () => void }>;
}

const NOW = Promise.resolve();
/**
 * After a frame arrives or a wait begins, the thread makes this many empty polls even if nothing is
 * waiting any more, since the program is likely to wait again soon.
 */
const LINGER_TURNS = 6;
/** How rarely a thread that waits for nothing may look at its sockets, while it polls at all. */
const TURNS_PER_FULL_POLL = 16;

/**
 * A thread's end of its node's rings. It polls in microtasks, so that the program's own
 * continuations run in between, and sleeps on its doorbell when nothing comes.
 */
export class RingEndpoint implements Endpoint, DirectRings {
  readonly rings: DirectRings = this;
  readonly plain = plain;
  /** The sockets of the thread's lanes, which are polled beside the rings. */
  sockets: TlsSockets | undefined = undefined;
  shared: SharedMemory | undefined = undefined;
  private readonly looks = new Set<Look>();
  private readonly bells: (Doorbell | undefined)[] = [];
  private receiver?: Receiver;
  private readonly thread: number;
  private readonly bell: Doorbell;
  private readonly outboxes: (Outbox | undefined)[] = [];
  private readonly blocked = new Set<Outbox>();
  private readonly readerOf: (RingReader | undefined)[] = [];
  private readonly readers: RingReader[] = [];
  private whenFlushed: (() => void)[] = [];
  private readonly spins: boolean;
  private readonly yieldCore: (() => void) | undefined;
  /** A thread that would yield its core between polls but cannot, as in a sandbox, blocks instead. */
  private readonly naps: boolean;
  private writerCount = 0;
  private polling = false;
  private running = false;
  private armed = false;
  private turns = 0;
  private vainSpins = 0;
  private takesBeforeSpin = 0;
  private mustYield = false;
  private isFallingAsleep = false;
  private idleTurns = 0;
  private idleSinceMs = 0;
  private yieldedAtMs = 0;

  /** A thread that `isAlone` in its process sends all its frames through the main thread. */
  constructor(
    private readonly buffers: SharedArrayBuffer[],
    private readonly self: ActorId,
    oversubscription: number,
    private readonly isAlone = false,
  ) {
    this.thread = threadIndexOf(self);
    this.spins = oversubscription <= 1;
    const yields = oversubscription <= MAX_SPIN_OVERSUBSCRIPTION;
    this.yieldCore = yields ? coreYielder() : undefined;
    this.naps = yields && this.yieldCore === undefined;
    this.bell = new Doorbell(buffers, this.thread);
  }

  open(receiver: Receiver): void {
    this.receiver = receiver;
    this.expect();
  }

  /** Offers `shared`, with blocks from `request`. */
  share(
    request: (context: number, count: number, bytes: number) => Promise<SharedArrayBuffer>,
  ): void {
    this.shared = {
      requestBlock: (context, count, bytes, got) =>
        void request(context, count, bytes).then((block) =>
          got(block, unshared(new Uint8Array(block)))
        ),
      watch: (look) => {
        this.looks.add(look);
        this.expect();
      },
      unwatch: (look) => void this.looks.delete(look),
      wake: (actor) => {
        const thread = threadIndexOf(actor);
        (this.bells[thread] ??= new Doorbell(this.buffers, thread)).ring();
      },
      pause: (turn) => {
        if (this.spins || this.yieldCore === undefined) return this.spins && turn < CALL_SPIN_TURNS;
        if (turn < CALL_YIELD_TURNS) this.yieldCore();
        return turn < CALL_YIELD_TURNS;
      },
      isYieldDue: () => this.isYieldDue(),
    };
  }

  close(): void {
    this.receiver = undefined;
  }

  send(frame: Frame, written?: () => void): boolean {
    const outbox = this.outboxFor(frame.dst);
    if (outbox.queue.length === 0 && outbox.writer.write(frame)) return true;
    if (written === undefined) frame = { ...frame, body: new Uint8Array(frame.body) };
    outbox.queue.push({ frame, written });
    this.blocked.add(outbox);
    this.expect();
    return false;
  }

  put(frame: Frame): boolean {
    const { queue, writer } = this.outboxFor(frame.dst);
    return queue.length === 0 && writer.write(frame);
  }

  pollOthers(actor: ActorId): boolean {
    if (this.polling || this.receiver === undefined || this.isYieldDue()) return false;
    this.poll(true, this.readerOf[threadIndexOf(actor)]);
    return true;
  }

  take(actor: ActorId, accept: (frame: Frame) => boolean): boolean {
    const reader = this.readerOf[threadIndexOf(actor)];
    if (reader === undefined) return false;
    // A program that posts its receives before its sends waits here in vain, and so does it rarely.
    const turns = this.spins && --this.takesBeforeSpin < 0 ? CALL_SPIN_TURNS : 0;
    for (let turn = 0; reader.isEmpty; turn++) {
      if (turn < turns) continue;
      if (turns > 0) this.takesBeforeSpin = this.vainSpins = Math.min(this.vainSpins + 1, 32);
      return false;
    }
    if (turns > 0) this.takesBeforeSpin = this.vainSpins = 0;
    return reader.take(accept);
  }

  poll(isBrief = false, skipped?: RingReader): boolean {
    if (this.polling || this.receiver === undefined) return false;
    this.polling = true;
    try {
      this.findWriters();
      let busy = false;
      for (let at = 0; at < this.readers.length; at++) {
        const reader = this.readers[at];
        if (reader !== skipped && reader.read(this.deliver)) busy = true;
      }
      if (this.blocked.size > 0 && this.retry()) busy = true;
      if (this.looks.size > 0) {
        for (const look of this.looks) if (look(this.isFallingAsleep)) busy = true;
      }
      const { sockets } = this;
      if (sockets?.isEmpty === false && (!isBrief || sockets.isPollDue) && sockets.poll()) {
        busy = true;
      }
      return busy;
    } finally {
      this.polling = false;
    }
  }

  drain(actor: ActorId): void {
    if (nodeOf(actor) !== nodeOf(this.self)) return;
    this.findWriters();
    this.readerOf[threadIndexOf(actor)]?.read(this.deliver);
  }

  forget(actor: ActorId): void {
    const outbox = nodeOf(actor) === nodeOf(this.self)
      ? this.outboxes[threadIndexOf(actor)]
      : undefined;
    if (outbox === undefined) return;
    while (outbox.queue.at(0)?.frame.dst === actor) {
      outbox.queue.shift();
      outbox.writer.abandon();
    }
  }

  flushed(): Promise<void> {
    if (this.blocked.size === 0) return NOW;
    return new Promise((resolve) => this.whenFlushed.push(resolve));
  }

  flushNow(): void {
    while (this.blocked.size > 0 && this.receiver !== undefined) this.retry();
  }

  /** Like `expect`, for a thread that may have just come from its event loop. */
  readonly wake = (): void => {
    if (!this.running) this.hasYielded();
    this.expect();
  };

  expect(): void {
    this.idleTurns = 0;
    if (this.running) return;
    this.running = true;
    this.bell.setAsleep(false);
    NOW.then(this.turn);
  }

  private readonly deliver = (frame: Frame): void => this.receiver?.receive(frame);

  private readonly turn = (): void => {
    if (this.receiver === undefined) return;
    // Between two waits the program's own microtasks run, and a system call would delay each.
    const isBrief = !this.receiver.isWaiting && this.turns % TURNS_PER_FULL_POLL !== 0;
    if (this.poll(isBrief)) this.idleTurns = 0;
    else if (!this.keepPolling(this.receiver) && this.sleep()) return;
    if (this.isYieldDue()) setImmediate(this.resume);
    else NOW.then(this.turn);
  };

  private isYieldDue(): boolean {
    if ((++this.turns & 15) === 0) this.mustYield = performance.now() - this.yieldedAtMs > YIELD_MS;
    return this.mustYield;
  }

  private hasYielded(): void {
    this.yieldedAtMs = performance.now();
    this.mustYield = false;
  }

  private readonly resume = (): void => {
    this.hasYielded();
    this.turn();
  };

  private keepPolling(receiver: Receiver): boolean {
    this.idleTurns++;
    if (!receiver.isWaiting) return this.idleTurns < LINGER_TURNS;
    if (!this.spins) {
      if (this.yieldCore === undefined || this.idleTurns > SHARED_SPIN_TURNS) return false;
      if (this.idleTurns === 1) this.idleSinceMs = performance.now();
      this.yieldCore();
      return performance.now() - this.idleSinceMs < SHARED_SPIN_MS;
    }
    if ((this.idleTurns & 31) !== 0) return true;
    // Other programs may have pushed the thread that this one waits for onto the same core.
    this.yieldCore?.();
    if (this.idleTurns === 32) this.idleSinceMs = performance.now();
    return performance.now() - this.idleSinceMs < SPIN_MS;
  }

  /** Stops polling until the doorbell rings. Returns false if something arrived just in time. */
  private sleep(): boolean {
    this.bell.setAsleep(this.isFallingAsleep = true);
    const isBusy = this.poll();
    this.isFallingAsleep = false;
    if (isBusy || (this.naps && this.receiver?.isWaiting && this.bell.nap(SHARED_SPIN_MS))) {
      this.bell.setAsleep(false);
      this.idleTurns = 0;
      return false;
    }
    this.sockets?.wakeWhenReady();
    if (!this.armed) {
      const rung = this.bell.wait();
      if (rung === undefined) return false;
      this.armed = true;
      rung.then(this.onRung);
    }
    this.running = false;
    return true;
  }

  private readonly onRung = (): void => {
    this.armed = false;
    this.wake();
  };

  private outboxFor(dst: ActorId): Outbox {
    const thread = nodeOf(dst) === nodeOf(this.self) && !this.isAlone ? threadIndexOf(dst) : 0;
    return this.outboxes[thread] ??= {
      writer: new RingWriter(this.buffers, this.thread, thread),
      queue: new Queue(),
    };
  }

  private findWriters(): void {
    const count = this.bell.writerCount;
    if (count === this.writerCount) return;
    this.writerCount = count;
    for (let thread = 0; thread < this.buffers.length; thread++) {
      if (this.readerOf[thread] !== undefined || !this.bell.hasWriter(thread)) continue;
      this.readers.push(this.readerOf[thread] = new RingReader(this.buffers, thread, this.thread));
    }
  }

  private retry(): boolean {
    let moved = false;
    for (const outbox of this.blocked) {
      const { queue, writer } = outbox;
      while (queue.length > 0 && writer.write(queue.at(0)!.frame)) {
        queue.shift()!.written?.();
        moved = true;
      }
      if (queue.length === 0) this.blocked.delete(outbox);
    }
    if (this.blocked.size === 0) {
      for (const resolve of this.whenFlushed) resolve();
      this.whenFlushed = [];
    }
    return moved;
  }
}
