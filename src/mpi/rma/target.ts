/**
 * The target's side of one-sided communication (RMA). It is a state machine without I/O, which the
 * node runs so that accesses are served while the rank computes.
 *
 * Each frame is applied whole before the next, which makes accesses atomic element by element.
 * Locks are granted in the order of their requests. If a holder ends without unlocking, the data
 * may be half changed, so that lock is never granted again.
 */
import { OPERATOR_NAMES, reducerFor } from "../../collectives/operators.ts";
import { arrayLike, copyInto, type TypedArray } from "../../wire/arrays.ts";
import { bytesOf, NO_BYTES } from "../../wire/bytes.ts";
import { malformed } from "../../wire/errors.ts";
import { type Frame, Kind, newFrame } from "../../wire/frame.ts";
import type { ActorId } from "../../wire/ids.ts";

/**
 * The kinds of access, as the `tag` of a frame. The frame's `size` is the offset. Its `note` is the
 * length for `Get`, and the index of the operator for an update.
 */
export const Access = {
  Get: 0,
  Update: 1,
  FetchAndUpdate: 2,
  CompareAndSwap: 3,
  Lock: 4,
  LockShared: 5,
  Unlock: 6,
} as const;

/** The `note` of an update that overwrites. Other notes are indexes into `OPERATOR_NAMES`. */
export const REPLACE = -1;

/** The kinds of reply, as the `tag` of a frame. If a lock's holder has ended, `stamp` names it. */
export const Reply = { Done: 0, HolderDied: 1, HolderReturned: 2, Freed: 3 } as const;

export function replyTo(access: Frame, result: number, body = NO_BYTES, holder = 0): Frame {
  const { context, id } = access;
  const reply = newFrame(Kind.Reply, access.dst, access.src);
  return Object.assign(reply, { context, id, tag: result, body, stamp: holder });
}

export class RmaTarget {
  private readonly holders = new Set<ActorId>();
  private isShared = false;
  /** The requests for the lock. Each rank has at most one here, which bounds the list. */
  private waiting: Frame[] = [];
  /** Set once a holder has ended without unlocking. Every later request gets this answer. */
  private broken: { result: number; holder: ActorId } | undefined;

  constructor(
    private readonly array: TypedArray,
    private readonly send: (reply: Frame) => void,
    private readonly endOf: (actor: ActorId) => "died" | "returned" | undefined,
  ) {}

  serve(access: Frame): void {
    if (access.tag < Access.Lock) {
      return this.send(replyTo(access, Reply.Done, this.apply(access)));
    }
    if (access.tag === Access.Unlock) {
      this.holders.delete(access.src);
      this.send(replyTo(access, Reply.Done));
    } else this.waiting.push({ ...access, body: NO_BYTES });
    this.review();
  }

  /** Grants the lock to the ranks that can have it now. Must also be called after any rank ends. */
  review(): void {
    for (const holder of this.holders) {
      const end = this.endOf(holder);
      if (end === undefined) continue;
      const result = end === "died" ? Reply.HolderDied : Reply.HolderReturned;
      this.broken ??= { result, holder };
    }
    this.waiting = this.waiting.filter(({ src }) => this.endOf(src) === undefined);
    while (this.waiting.length > 0) {
      const wantsShared = this.waiting[0].tag === Access.LockShared;
      if (!this.broken && this.holders.size > 0 && !(this.isShared && wantsShared)) return;
      const access = this.waiting.shift()!;
      if (!this.broken) this.holders.add(access.src);
      this.isShared = wantsShared;
      this.send(replyTo(access, this.broken?.result ?? Reply.Done, NO_BYTES, this.broken?.holder));
    }
  }

  /** Tells the ranks that wait for the lock that the window has been freed. */
  close(): void {
    for (const access of this.waiting.splice(0)) this.send(replyTo(access, Reply.Freed));
  }

  /** Carries out a read or an update, and returns the bytes for the reply. */
  private apply({ tag, size: offset, note, body }: Frame): Uint8Array {
    const { array } = this;
    const given = body.length / array.BYTES_PER_ELEMENT;
    const length = tag === Access.Get ? note : tag === Access.CompareAndSwap ? 1 : given;
    if (!Number.isInteger(given) || !(offset >= 0 && offset + length <= array.length)) {
      throw malformed("an access lies outside its window");
    }
    const part = array.subarray(offset, offset + length);
    const before = tag === Access.Update ? NO_BYTES : new Uint8Array(bytesOf(part));
    if (tag === Access.CompareAndSwap) {
      const isExpected = before.every((byte, at) => byte === body[at]);
      if (isExpected) bytesOf(part).set(body.subarray(before.length));
    } else if (tag !== Access.Get) {
      const data = arrayLike(array, length);
      bytesOf(data).set(body);
      if (note !== REPLACE) reducerFor(OPERATOR_NAMES[note], data).combine(part, data, data);
      copyInto(part, data);
    }
    return before;
  }
}
