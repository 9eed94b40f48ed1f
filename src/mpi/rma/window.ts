/**
 * The public side of one-sided communication (RMA). `origin.ts` sends this rank's accesses, and
 * `target.ts` serves those of the others.
 *
 * A window is exposed before the collective that creates it ends, so no access can find it missing.
 * `fence` and `free` first complete this rank's own accesses and then enter a barrier, so once the
 * barrier is passed no access is in flight.
 */
import { ignore } from "../../collectives/call.ts";
import { barrier } from "../../collectives/shared/algorithms.ts";
import { allgather } from "../../collectives/movement.ts";
import { OPERATOR_NAMES, reducerFor } from "../../collectives/operators.ts";
import { ARRAY_TYPES, arrayLike, arrayTypeOf, type TypedArray } from "../../wire/arrays.ts";
import { bytesOf } from "../../wire/bytes.ts";
import { checkInteger, show, SkeinError } from "../../wire/errors.ts";
import { Kind } from "../../wire/frame.ts";
import { CHUNK_BYTES, MAX_MESSAGE_BYTES } from "../../wire/limits.ts";
import { PointToPoint } from "../comm/point_to_point.ts";
import { checkKeys } from "../options.ts";
import { never, quietly } from "../promises.ts";
import type { CollectiveRunner } from "../state/collective_runner.ts";
import type { CommState } from "../state/comm_state.ts";
import { SharedObject } from "../state/shared_object.ts";
import { type RmaOperation, RmaOrigin } from "./origin.ts";
import { Access, REPLACE, Reply, replyTo, RmaTarget } from "./target.ts";

/** A typed array's constructor, such as `Float64Array`. */
export interface WindowType<T> {
  new (length: number): T;
  readonly BYTES_PER_ELEMENT: number;
}

/** A place in a window. */
export interface Location {
  /** The rank whose array is accessed. */
  target: number;
  /** In elements. Default 0. */
  offset?: number;
}

/** How an access combines its data with what is there. */
export type WindowOperator =
  | "sum"
  | "prod"
  | "min"
  | "max"
  | "and"
  | "or"
  | "xor"
  | "land"
  | "lor"
  | "lxor"
  | "replace";

/** The tags of the messages that `post` and `complete` send. */
const POSTED = 0;
const COMPLETED = 1;
const PLACE_KEYS = ["target", "offset"];

/**
 * An array at each rank, which all ranks can read and write. One rank's accesses to one target take
 * effect in order, and each is atomic element by element. They are complete, and their failures are
 * raised, at the next `flush`, `unlock`, `complete` or `fence`.
 *
 * An access fails with `ProcFailedError` if its target is dead, `RankExitedError` if the target has
 * returned, `RevokedError` after a revoke, and the code `FREED` if the target has freed the window.
 * These are "the errors of an access" below.
 */
export class Window<T extends TypedArray = TypedArray> extends SharedObject {
  /**
   * This rank's array. Reading or writing it is not atomic with respect to the others' accesses.
   */
  readonly local: T;
  /**
   * The length of each rank's array. A blank has Infinity, so that no access to it is out of range.
   */
  #lengths: number[] = [];
  readonly #origin: RmaOrigin;
  readonly #signals: PointToPoint;
  readonly #locked = new Set<number>();
  #startedOn: number[] | undefined;
  #postedTo: number[] | undefined;
  /** Set only if the rank shares no memory with its node, and so serves the window itself. */
  #target: RmaTarget | undefined;

  private constructor(state: CommState, local: T) {
    super(state);
    this.local = local;
    this.#origin = new RmaOrigin(state);
    this.#signals = new PointToPoint(state);
    const { actor, caller, context } = state;
    actor.windows.set(context, (frame) => {
      if (frame.kind === Kind.Reply) this.#origin.receive(frame);
      else if (!state.isRevoked) this.#target?.serve(frame);
    });
    actor.onStrayAccess ??= (frame) => {
      if (frame.kind === Kind.Reply || actor.revoked.has(frame.context)) return;
      actor.endpoint.send(replyTo(frame, Reply.Freed));
    };
    caller.listeners.add(this.#review);
  }

  /** @internal */
  static create<T extends TypedArray>(
    collectives: CollectiveRunner,
    type: WindowType<T>,
    length: number,
  ): Promise<Window<T>> {
    return collectives.run("createWindow", async (exchange) => {
      const Type = ARRAY_TYPES.find((known) => known === type as unknown);
      if (Type === undefined) {
        throw new TypeError(`A window needs a type such as Float64Array, not ${show(type)}`);
      }
      checkInteger("The length", length, 0, Math.floor(MAX_MESSAGE_BYTES / Type.BYTES_PER_ELEMENT));
      const local = new Type(new SharedArrayBuffer(length * Type.BYTES_PER_ELEMENT)) as T;
      const window = new Window(collectives.state.duplicate(exchange), local);
      try {
        await window.#expose();
        const parts = await allgather(exchange, [Type.name, length]) as [string, number][];
        const [other] = parts.find(([name]) => name !== Type.name) ?? [];
        if (other) throw new SkeinError("MISMATCH", `A window is ${Type.name} here, and ${other}`);
        window.#lengths = collectives.state.table.actors.map((_, rank) =>
          parts[exchange.layout.memberOf(rank) ?? -1]?.[1] ?? Infinity
        );
        return window;
      } catch (error) {
        window.#release();
        throw error;
      }
    }, (window) => window.#release());
  }

  /**
   * Writes `data` at the target. `data` may be changed as soon as the call returns.
   *
   * @param at The target rank and the offset.
   * @throws {TypeError | RangeError} If `data` is of another type or does not fit. The errors of an
   *   access are raised by the next synchronisation.
   */
  put(data: T | ArrayLike<T[number]>, at: Location): void {
    this.#update("put", this.#array(data), "replace", at);
  }

  /**
   * Combines `data` with what the target has, element by element.
   *
   * @param op The name of an operator. Functions are not allowed.
   * @param at The target rank and the offset.
   * @throws As `put`.
   */
  accumulate(data: T | ArrayLike<T[number]>, op: WindowOperator, at: Location): void {
    this.#update("accumulate", this.#array(data), op, at);
  }

  /**
   * Reads elements from the target.
   *
   * @param options The `target` and `offset`, and either a `length` or an array to read `into`. By
   *   default it reads up to the end.
   * @throws The errors of an access, or `TypeError` or `RangeError` for an invalid option.
   */
  get(options: Location & { length?: number; into?: T }): Promise<T> {
    return this.state.caller.checked(() => {
      checkKeys("get", options, [...PLACE_KEYS, "length", "into"]);
      const { into, length = into?.length } = options;
      const { target, offset, count } = this.#locate("get from", options, length);
      if (into !== undefined && (into !== this.#array(into) || into.length < count)) {
        throw new TypeError(`"into" must be ${show(this.local)} with room for ${count} elements`);
      }
      const result = (into?.subarray(0, count) ?? arrayLike(this.local, count)) as T;
      const chunks = this.#chunks(result, offset);
      const operations = chunks.map(({ body, ...at }) => ({
        ...at,
        access: Access.Get,
        into: body,
      }));
      return this.#request("get", target, operations).then(() => result);
    });
  }

  /**
   * Combines one value with the target's atomically, and resolves to what was there before.
   *
   * @param at The target rank and the offset.
   * @throws As `get`.
   */
  fetchAndOp(value: T[number], op: WindowOperator, at: Location): Promise<T[number]> {
    return this.state.caller.checked(() => {
      const old = arrayLike(this.local, 1);
      const operations = this.#updates("fetchAndOp", this.#array([value]), op, at, old);
      return this.#request("fetchAndOp", at.target, operations).then(() => old[0]);
    });
  }

  /**
   * Writes `value` if the target's element has the bits of `expected`. Resolves to the old one.
   *
   * @param at The target rank and the offset.
   * @throws As `get`.
   */
  compareAndSwap(expected: T[number], value: T[number], at: Location): Promise<T[number]> {
    return this.state.caller.checked(() => {
      checkKeys("compareAndSwap", at, PLACE_KEYS);
      const { target, offset } = this.#locate("swap at", at, 1);
      const old = arrayLike(this.local, 1);
      const body = bytesOf(this.#array([expected, value]));
      const operation = { access: Access.CompareAndSwap, offset, body, into: bytesOf(old) };
      return this.#request("compareAndSwap", target, [operation]).then(() => old[0]);
    });
  }

  /**
   * Waits until this rank's accesses have taken effect.
   *
   * @param target Only the accesses to this rank. Default: to all.
   * @throws The first error of those accesses.
   */
  flush(target?: number): Promise<void> {
    return this.state.caller.checked(() => {
      if (target !== undefined) this.state.checkRank("flush", target);
      if (this.state.caller.io.step?.("flush")) return never();
      if (target === undefined) return this.#origin.flush();
      this.#origin.start(target, []);
      return this.#origin.flush([target]);
    });
  }

  /**
   * Completes all ranks' accesses. Collective.
   *
   * @throws As `flush`, or the errors of a collective.
   */
  fence(): Promise<void> {
    return this.#synchronise("fence");
  }

  /**
   * Waits for the target's lock.
   *
   * @param options With `shared`, other ranks may hold the lock as shared too. Default false.
   * @throws {ProcFailedError} If a holder has died. Every later `lock` of that target raises too.
   * @throws The errors of an access, or `RangeError` if this rank has locked the target already.
   */
  lock(target: number, options: { shared?: boolean } = {}): Promise<void> {
    return this.state.caller.checked(() => {
      checkKeys("lock", options, ["shared"]);
      if (this.#locked.has(this.state.checkRank("lock", target))) {
        throw new RangeError(`Cannot lock rank ${target}: this rank has already done so`);
      }
      this.#locked.add(target);
      const access = options.shared ? Access.LockShared : Access.Lock;
      return this.#request("lock", target, [{ access }]).catch((error) => {
        this.#locked.delete(target);
        throw error;
      });
    });
  }

  /**
   * Completes this rank's accesses to the target, and gives up its lock.
   *
   * @throws As `flush`, or `RangeError` if this rank has not locked the target.
   */
  unlock(target: number): Promise<void> {
    return this.state.caller.checked(() => {
      if (!this.#locked.delete(target)) {
        throw new RangeError(`Cannot unlock rank ${show(target)}: this rank has not locked it`);
      }
      if (this.state.caller.io.step?.("unlock")) return never();
      this.#origin.start(target, [{ access: Access.Unlock }]);
      return this.#origin.flush([target]);
    });
  }

  /**
   * Lets other ranks `start` on this one. It does not wait, and a failure shows in `wait`.
   *
   * @param origins The ranks that will access this one.
   * @throws {RangeError} If a rank is invalid, or the last `post` has had no `wait`.
   */
  post(origins: Iterable<number>): void {
    if (this.#postedTo) throw new RangeError("Cannot post again before wait()");
    this.#postedTo = this.#ranks("post to", origins);
    for (const dest of this.#postedTo) this.#signals.send(undefined, { dest, tag: POSTED });
  }

  /**
   * Waits until the targets have called `post`. Even if it raises, `complete` must follow.
   *
   * @param targets The ranks that this one will access.
   * @throws As `recv`, or `RangeError` if the last `start` has had no `complete`.
   */
  start(targets: Iterable<number>): Promise<void> {
    return this.state.caller.checked(() => {
      if (this.#startedOn) throw new RangeError("Cannot start again before complete()");
      this.#startedOn = this.#ranks("start on", targets);
      return allOf(this.#startedOn.map((source) => this.#signals.recv({ source, tag: POSTED })));
    });
  }

  /**
   * Completes this rank's accesses since `start`, and tells the targets.
   *
   * @throws As `flush`, or `RangeError` if there was no `start`.
   */
  complete(): Promise<void> {
    return this.state.caller.checked(() => {
      const targets = this.#startedOn;
      if (!targets) throw new RangeError("Cannot complete before start()");
      this.#startedOn = undefined;
      return allOf(targets.map(async (dest) => {
        await this.#origin.flush([dest]);
        await this.#signals.send(undefined, { dest, tag: COMPLETED });
      }));
    });
  }

  /**
   * Waits until the ranks given to `post` have completed.
   *
   * @throws As `recv`, or `RangeError` if there was no `post`.
   */
  wait(): Promise<void> {
    return this.state.caller.checked(() => {
      const origins = this.#postedTo;
      if (!origins) throw new RangeError("Cannot wait before post()");
      this.#postedTo = undefined;
      return allOf(origins.map((source) => this.#signals.recv({ source, tag: COMPLETED })));
    });
  }

  /** Waits for all ranks, and releases the window. `local` stays usable. It never rejects. */
  free(): Promise<void> {
    return this.#synchronise("free").catch(ignore).then(() => this.#release());
  }

  /** The same as `free`, for `await using`. */
  [Symbol.asyncDispose](): Promise<void> {
    return this.free();
  }

  #synchronise(name: "fence" | "free"): Promise<void> {
    const flushing = quietly(this.#origin.flush());
    const collective = this.collectives.run(name, async (exchange) => {
      await flushing;
      await barrier(exchange);
    });
    // A death fails the barrier at once, but the accesses to live ranks still complete.
    return quietly(allOf([collective, flushing]));
  }

  /** Has the node serve this rank's array, or serves it here if the two share no memory. */
  async #expose(): Promise<void> {
    const { actor, caller, context } = this.state;
    if (caller.io.expose) return await caller.io.expose(context, this.local);
    this.#target = new RmaTarget(
      this.local,
      (reply) => reply.dst === actor.id ? this.#origin.receive(reply) : actor.endpoint.send(reply),
      (other) => actor.returned.has(other) ? "returned" : actor.isGone(other) ? "died" : undefined,
    );
  }

  readonly #review = (): void => {
    this.#origin.review();
    this.#target?.review();
    if (this.state.isRevoked) this.#withdraw();
  };

  #release(): void {
    this.state.free();
    this.#origin.review();
    this.#withdraw();
  }

  /** Stops serving the window and taking in its replies. */
  #withdraw(): void {
    const { actor, caller, context } = this.state;
    if (!actor.windows.delete(context)) return;
    caller.listeners.delete(this.#review);
    this.#target?.close();
    caller.io.expose?.(context, undefined);
  }

  /** Starts operations whose outcome the caller awaits. */
  async #request(name: string, target: number, operations: RmaOperation[]): Promise<void> {
    if (this.state.caller.io.step?.(name)) return await never();
    const error = await this.#origin.start(target, operations);
    if (error !== undefined) throw this.#origin.reported(target, error);
  }

  /** Starts a `put` or an `accumulate`. A failure is kept for the next synchronisation. */
  #update(name: string, data: T, op: WindowOperator, at: Location): void {
    const operations = this.#updates(name, data, op, at);
    if (!this.state.caller.io.step?.(name)) this.#origin.start(at.target, operations);
    this.state.actor.endpoint.poll();
  }

  /** Checks an update and cuts it into operations. With `old`, the previous values are fetched. */
  #updates(name: string, data: T, op: WindowOperator, at: Location, old?: TypedArray) {
    checkKeys(name, at, PLACE_KEYS);
    const { offset } = this.#locate("write to", at, data.length);
    const note = op === "replace" ? REPLACE : OPERATOR_NAMES.indexOf(op);
    if (typeof op !== "string") throw new TypeError(`${name} needs a named operator`);
    if (op !== "replace") reducerFor(op, data);
    const into = old && bytesOf(old);
    const access = old ? Access.FetchAndUpdate : Access.Update;
    return this.#chunks(data, offset).map((chunk) => ({ ...chunk, access, note, into }));
  }

  /** Cuts an array into pieces that each fit in a frame. `note` is a piece's length. */
  #chunks(array: T, start: number): { body: Uint8Array; offset: number; note: number }[] {
    const step = CHUNK_BYTES / array.BYTES_PER_ELEMENT;
    return Array.from({ length: Math.ceil(array.length / step) }, (_, at) => {
      const chunk = array.subarray(at * step, (at + 1) * step);
      return { body: bytesOf(chunk), offset: start + at * step, note: chunk.length };
    });
  }

  /** Checks that an access lies inside the target's array. */
  #locate(action: string, at: Location, length?: number): Required<Location> & { count: number } {
    const target = this.state.checkRank(action, at.target);
    const end = this.#lengths[target];
    const offset = checkInteger("The offset", at.offset ?? 0, 0, Number.MAX_SAFE_INTEGER);
    const rest = end === Infinity ? 0 : Math.max(0, end - offset);
    const count = checkInteger("The length", length ?? rest, 0, 2 ** 31);
    if (offset + count <= end) return { target, offset, count };
    const range = `${offset} to ${offset + count - 1}`;
    throw new RangeError(`Cannot ${action} elements ${range} of rank ${target}: it has ${end}`);
  }

  #array(data: T | ArrayLike<T[number]>): T {
    if (arrayTypeOf(data) === arrayTypeOf(this.local)) return data as T;
    if (!Array.isArray(data)) {
      throw new TypeError(`The window needs ${show(this.local)} or an array, not ${show(data)}`);
    }
    const array = arrayLike(this.local, data.length);
    array.set(data);
    return array as T;
  }

  #ranks(action: string, ranks: Iterable<number>): number[] {
    return [...new Set(ranks)].map((rank) => this.state.checkRank(action, rank));
  }
}

/**
 * Waits for all promises and only then throws the first failure, so that work with live ranks ends.
 */
async function allOf(promises: Promise<unknown>[]): Promise<void> {
  for (const result of await Promise.allSettled(promises)) {
    if (result.status === "rejected") throw result.reason;
  }
}
