import { bcast } from "../../collectives/broadcast.ts";
import { barrier, type Exchange } from "../../collectives/exchange.ts";
import { allgather, alltoall, gather, scatter } from "../../collectives/movement.ts";
import { type Operator, reducerFor } from "../../collectives/operators.ts";
import { allreduce, exscan, reduce, reduceScatter, scan } from "../../collectives/reductions.ts";
import { type CallName, stampOf } from "../../collectives/stamp.ts";
import { arrayTypeOf, isTypedArray, type TypedArray } from "../../wire/arrays.ts";
import { show, TruncatedError } from "../../wire/errors.ts";
import type { AgreementClient } from "../state/agreement_client.ts";
import type { CommState } from "../state/comm_state.ts";
import { checkKeys } from "../options.ts";
import { PointToPoint } from "./point_to_point.ts";

/** Which rank a collective starts from or ends at. */
export interface RootOptions {
  /** Default 0. */
  root?: number;
}

/** A reduction of `1` is a number, not the literal type 1. */
type Widen<T> = T extends number ? number
  : T extends bigint ? bigint
  : T extends boolean ? boolean
  : T extends string ? string
  : T;

const ROOT_KEYS = ["root"];
const INTO_KEYS = ["into"];

/** The calls that all ranks make, in the same order. Several may be in flight at once. */
export class CollectiveCalls extends PointToPoint {
  /** @internal */
  declare protected readonly agreeing: AgreementClient;

  /** @internal */
  constructor(channel: CommState, agreeing: AgreementClient) {
    super(channel);
    Object.defineProperty(this, "agreeing", { value: agreeing });
  }

  /** Resolves once every rank has called it. */
  barrier(): Promise<void> {
    return this.agreeing.collective("barrier", stampOf("barrier"), barrier);
  }

  /** Gives every rank the root's `data`. The other ranks' `data` is ignored. */
  bcast<T>(data: T | undefined, options: RootOptions = {}): Promise<T> {
    return this.#rooted("bcast", options, (exchange, root) => bcast(exchange, data, root));
  }

  /** Combines all ranks' `data` at the root. The others get undefined. */
  reduce<T>(
    data: T,
    op: Operator<Widen<T>>,
    options: RootOptions = {},
  ): Promise<Widen<T> | undefined> {
    const run = (exchange: Exchange, root: number): Promise<unknown> =>
      reduce(exchange, data, reducerFor(op, data), root);
    return this.#rooted("reduce", options, run, op, data);
  }

  /**
   * Combines all ranks' `data`, and gives every rank the same bits. `into`, which may be `data`
   * itself, takes the result when that is a typed array.
   *
   * ```ts
   * const total = await world.allreduce(world.rank, "sum");
   * ```
   */
  allreduce<T>(
    data: T,
    op: Operator<Widen<T>>,
    options?: { into?: T & TypedArray },
  ): Promise<Widen<T>> {
    return this.agreeing.collective("allreduce", stampOf("allreduce", -1, op, data), (exchange) => {
      if (options !== undefined) checkKeys("allreduce", options, INTO_KEYS);
      const into = options?.into === undefined ? undefined : fit(options.into, data);
      return allreduce(exchange, data, reducerFor(op, data), into) as Promise<Widen<T>>;
    });
  }

  /** Gives the root every rank's `data`, in rank order. The others get undefined. */
  gather<T>(data: T, options: RootOptions = {}): Promise<T[] | undefined> {
    return this.#rooted("gather", options, async (exchange, root) => {
      const values = await gather(exchange, data, root);
      return values && this.spread(exchange, values);
    });
  }

  /** Gives every rank every rank's `data`, in rank order. */
  allgather<T>(data: T): Promise<T[]> {
    const run = async (exchange: Exchange): Promise<T[]> =>
      this.spread(exchange, await allgather(exchange, data));
    return this.agreeing.collective("allgather", stampOf("allgather"), run);
  }

  /** Gives rank i the root's `parts[i]`. The other ranks' `parts` is ignored. */
  scatter<T>(parts: readonly T[] | undefined, options: RootOptions = {}): Promise<T> {
    return this.#rooted("scatter", options, (exchange, root) => {
      const values = exchange.me === root ? this.#dense("scatter", exchange, parts) : [];
      return scatter(exchange, values, root);
    });
  }

  /** Sends `parts[i]` to rank i, and resolves to what each rank sent to this one. */
  alltoall<T>(parts: readonly T[]): Promise<T[]> {
    const run = async (exchange: Exchange): Promise<T[]> =>
      this.spread(exchange, await alltoall(exchange, this.#dense("alltoall", exchange, parts)));
    return this.agreeing.collective("alltoall", stampOf("alltoall"), run);
  }

  /** Gives rank i the reduction of all ranks' `parts[i]`. */
  reduceScatter<T>(parts: readonly T[], op: Operator<Widen<T>>): Promise<Widen<T>> {
    return this.agreeing.collective(
      "reduceScatter",
      stampOf("reduceScatter", -1, op),
      (exchange) => {
        const values = this.#dense("reduceScatter", exchange, parts);
        const reducers = values.map((value) => reducerFor(op, value));
        return reduceScatter(exchange, values, reducers[exchange.me]) as Promise<Widen<T>>;
      },
    );
  }

  /** The reduction of the `data` of ranks 0 to this one. */
  scan<T>(data: T, op: Operator<Widen<T>>): Promise<Widen<T>> {
    const run = (exchange: Exchange): Promise<unknown> =>
      scan(exchange, data, reducerFor(op, data));
    return this.agreeing.collective("scan", stampOf("scan", -1, op, data), run) as Promise<
      Widen<T>
    >;
  }

  /** The reduction of the `data` of the ranks before this one. The first gets undefined. */
  exscan<T>(data: T, op: Operator<Widen<T>>): Promise<Widen<T> | undefined> {
    const run = (exchange: Exchange): Promise<unknown> =>
      exscan(exchange, data, reducerFor(op, data));
    return this.agreeing.collective("exscan", stampOf("exscan", -1, op, data), run) as Promise<
      Widen<T>
    >;
  }

  /**
   * From a value for each member to a value for each rank, with undefined for the blanks.
   * @internal
   */
  protected spread<T>({ layout }: Exchange, values: unknown[]): T[] {
    if (layout.size === this.size) return values as T[];
    return Array.from({ length: this.size }, (_, rank) => values[layout.memberOf(rank) ?? -1] as T);
  }

  #dense(call: string, { layout }: Exchange, parts: unknown): unknown[] {
    if (!Array.isArray(parts)) {
      throw new TypeError(`${call} needs an array with a part for each rank, not ${show(parts)}`);
    }
    if (parts.length !== this.size) {
      throw new RangeError(
        `${call} needs ${this.size} parts, one for each rank, not ${parts.length}`,
      );
    }
    return layout.ranks.map((rank) => parts[rank]);
  }

  #rooted<T>(
    name: CallName,
    options: RootOptions,
    algorithm: (exchange: Exchange, root: number) => Promise<unknown>,
    op?: unknown,
    shape?: unknown,
  ): Promise<T> {
    const root = options?.root ?? 0;
    const stamp = stampOf(name, Number.isInteger(root) && root >= 0 ? root : -1, op, shape);
    return this.agreeing.collective(name, stamp, (exchange) => {
      checkKeys(name, options, ROOT_KEYS);
      const member = exchange.layout.memberOf(this.channel.checkRank(`root ${name} at`, root));
      return (member === undefined ? Promise.resolve() : algorithm(exchange, member)) as Promise<T>;
    });
  }
}

/** The part of `into` that the reduction of `data` fills. */
function fit(into: unknown, data: unknown): TypedArray {
  if (!isTypedArray(into) || !isTypedArray(data) || arrayTypeOf(into) !== arrayTypeOf(data)) {
    throw new TypeError(
      `Cannot reduce ${show(data)} into ${show(into)}: both must be typed arrays of one type`,
    );
  }
  if (into.length < data.length) {
    const text = `The result has ${data.length} elements, but "into" has room for ${into.length}`;
    throw new TruncatedError(text, undefined);
  }
  return into.length === data.length ? into : into.subarray(0, data.length);
}
