/**
 * One member's use of the block in one call. A member whose cell is still in use, or too small,
 * sends its part as a message instead, so posting never waits, and a reader takes either.
 *
 * While it waits for another member, it has a probe for that member's message in the mailbox. So a
 * death, a return, a revoke or a mismatch ends the wait exactly as it would end a receive.
 */
import { type Envelope, Receive } from "../../actors/operations.ts";
import { decode, encode, type Payload } from "../../wire/codec.ts";
import type { Call } from "../call.ts";
import type { Exchange, NotedValue } from "../exchange.ts";
import { type Block, CELL_PAYLOAD_BYTES } from "./block.ts";
import type { LocalGroup } from "./local_group.ts";

class LocalWait extends Receive {
  override peeks = true;
  readonly result = Promise.withResolvers<void>();

  constructor(
    readonly call: Call,
    private readonly local: LocalExchange,
    private readonly index: number,
    private readonly isReady: () => boolean,
  ) {
    super(call.owner.context, call.owner.actorOf(local.group.members[index]), call.seq);
  }

  start(): Promise<void> {
    const { call } = this;
    call.operations.add(this);
    this.local.group.memory.watch(this.look);
    call.owner.mailbox.post(this);
    call.owner.onWait();
    return this.result.promise;
  }

  resolve(_: unknown, { stamp, source }: Envelope): void {
    if (stamp === this.call.stamp) return this.end();
    this.call.fail(this.call.owner.mismatch(this.call.stamp, source, stamp));
    this.reject(undefined);
  }

  reject(error: unknown): void {
    const { call } = this;
    // A member may have posted, and then returned, since the last look.
    if (call.failure === undefined && this.isReady()) return this.end();
    call.operations.delete(this);
    call.fail(error);
    this.result.reject(call.failure!.error);
    this.end();
  }

  private readonly look = (isLast: boolean): boolean => {
    if (isLast) this.local.block.await(this.index);
    if (!this.isReady()) return false;
    this.call.owner.mailbox.unpost(this);
    this.end();
    return true;
  };

  private end(): void {
    this.call.operations.delete(this);
    this.local.group.memory.unwatch(this.look);
    this.result.resolve();
  }
}

export class LocalExchange {
  private steps = 0;

  /** Undefined unless the call uses a block. All members of the node get the same answer. */
  static of(exchange: Exchange): LocalExchange | undefined {
    const call = exchange as Call;
    const group = call.owner.local;
    if (group === undefined || call.hasTriedBlock) return undefined;
    call.hasTriedBlock = true;
    const seq = call.owner.fullSeq(call.seq);
    const block = group.blockFor(seq);
    return block && new LocalExchange(call, seq, group, block);
  }

  private constructor(
    private readonly call: Call,
    /** The call's number, which unlike its tag never wraps around. */
    private readonly seq: number,
    readonly group: LocalGroup,
    readonly block: Block,
  ) {}

  /** Gives a value to the members with these indexes, or by default to all. Once in a call. */
  post(value: NotedValue, readers?: number[]): void {
    const { call, block, group, seq } = this;
    if (block.hasPosted(block.own, seq) || this.postToCell(encode(value.data), value.note)) return;
    for (const index of readers ?? group.members.keys()) {
      if (index !== block.own) call.send(group.members[index], value.data, value.note);
    }
  }

  /** Returns false if the cell cannot take the payload. */
  postToCell({ format, bytes }: Payload, note: number): boolean {
    const { block, seq } = this;
    if (bytes.length > CELL_PAYLOAD_BYTES || !block.isFree(seq)) return false;
    block.bytes.set(bytes, block.payloadAt(block.own, seq));
    block.post(seq, this.call.stamp, format, bytes.length, note);
    block.wakeAwaiters(this.group.wake);
    return true;
  }

  /** What a member has posted. */
  async read(index: number): Promise<NotedValue> {
    const { call, block, seq } = this;
    const waiting = this.until(index, () => block.hasPosted(index, seq));
    if (waiting !== undefined) await waiting;
    if (!block.hasPosted(index, seq)) return await call.recv(this.group.members[index]);
    const at = this.check(index);
    const data = decode(block.formatAt(at), block.bytes.subarray(at, at + block.lengthAt(at)));
    return { data, note: block.noteAt(at) };
  }

  /**
   * Throws if a member has posted for another call. For a member that reads nothing: of two that
   * both take themselves for the root, the later one sees the other.
   */
  checkOthers(): void {
    const error = this.call.owner.mismatchInBlock(this.seq, this.call.stamp);
    if (error !== undefined) throw error;
  }

  /** Resolves once this member has ended its earlier calls, and so may use the staging area. */
  async turn(): Promise<void> {
    await this.call.owner.turnOf(this.call);
    this.call.check();
  }

  /**
   * A barrier among the node's members. A step overwrites those of earlier calls, so all members must
   * be known to have had their `turn`.
   */
  async step(): Promise<void> {
    const { block, seq } = this;
    const step = ++this.steps;

    block.postStep(seq, step);
    block.wakeAwaiters(this.group.wake);
    for (let index = 0; index < block.size; index++) {
      const waiting = this.until(index, () => block.hasReached(index, seq, step));
      if (waiting !== undefined) await waiting;
    }
  }

  /** Waits until `isReady`, or until the member has sent a message. Undefined if it need not. */
  private until(index: number, isReady: () => boolean): Promise<void> | undefined {
    this.call.check();
    this.call.owner.noteTraffic();
    const { memory } = this.group;
    for (let turn = 0; !memory.isYieldDue(); turn++) {
      if (isReady()) return undefined;
      if (!memory.pause(turn)) break;
    }
    return new LocalWait(this.call, this, index, isReady).start();
  }

  /** Returns where a member's payload is, unless that member has made another call. */
  private check(index: number): number {
    const { call: { owner, stamp }, block } = this;
    const at = block.payloadAt(index, this.seq);
    if (block.stampAt(at) === stamp) return at;
    throw owner.mismatch(stamp, owner.actorOf(this.group.members[index]), block.stampAt(at));
  }
}
