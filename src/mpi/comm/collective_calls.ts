import { bcast, bcastInto } from "../../collectives/broadcast.ts";
import { type Exchange } from "../../collectives/exchange.ts";
import { barrier } from "../../collectives/shared/algorithms.ts";
import { deliverParts, Placement } from "../../collectives/into.ts";
import { allgather, alltoall, gather, scatter } from "../../collectives/movement.ts";
import { exchangeWithNeighbours, type Topology } from "../../collectives/neighbours.ts";
import { type Operator, reducerFor } from "../../collectives/operators.ts";
import { allreduce, exscan, reduce, reduceScatter, scan } from "../../collectives/reductions.ts";
import type { OtherCall } from "../../collectives/sequence.ts";
import { type CallName, stampOf } from "../../collectives/stamp.ts";
import type { Roster } from "../../wire/messages.ts";
import {
  checkBuffer,
  checkPartBuffers,
  checkParts,
  checkResultBuffer,
  checkRoot,
  hasOnlyInto,
  intoOf,
} from "../arguments.ts";
import { AgreementClient } from "../state/agreement_client.ts";
import type { CollectiveRunner } from "../state/collective_runner.ts";
import type { CommState } from "../state/comm_state.ts";
import type { IntoOptions, PartsOptions, RootOptions } from "./messages.ts";
import { PointToPoint } from "./point_to_point.ts";
import { type NeighbourCall, partsFor } from "./topology.ts";

/** A reduction of `1` is a number, not the literal type 1. */
type Widen<T> = T extends number ? number
  : T extends bigint ? bigint
  : T extends boolean ? boolean
  : T extends string ? string
  : T;

/** A communicator's collectives. `PlainCommunicator` lists "the errors of a collective". */
export class CollectiveCalls extends PointToPoint {
  /** @internal */
  declare protected readonly agreement: AgreementClient;
  /** @internal */
  declare protected readonly collectives: CollectiveRunner;

  /** @internal */
  constructor(state: CommState, origin?: Roster["origin"]) {
    super(state);
    const agreement = new AgreementClient(state, origin);
    // They are not enumerable, so that printing a communicator does not show them.
    Object.defineProperty(this, "agreement", { value: agreement });
    Object.defineProperty(this, "collectives", { value: agreement.collectives });
  }

  /**
   * Resolves once every rank has called it.
   *
   * @throws The errors of a collective.
   */
  barrier(): Promise<void> {
    return this.collectives.barrier();
  }

  /**
   * Gives every rank the root's `data`. The other ranks' `data` is ignored.
   *
   * @param options The `root` (default 0), and an array to receive `into`.
   * @throws The errors of a collective, `RangeError` for an invalid root, or what `recv` throws if
   *   the result does not suit `into`.
   */
  bcast<T>(data: T | undefined, options: RootOptions & IntoOptions<T> = {}): Promise<T> {
    return this.#rooted("bcast", options, (exchange, root) => {
      const into = checkBuffer(options.into);
      return into ? bcastInto(exchange, data, root, into) : bcast(exchange, data, root);
    });
  }

  /**
   * Combines all ranks' `data` at the root. The others get undefined.
   *
   * @param op The name of an operator, or an associative function that is applied in rank order.
   * @param options The `root` (default 0), and its array to receive `into`.
   * @throws The errors of a collective, `TypeError` if `op` or `into` does not suit `data`, or
   *   `TruncatedError` if `into` is shorter than `data`.
   */
  reduce<T>(
    data: T,
    op: Operator<Widen<T>>,
    options: RootOptions & IntoOptions<T> = {},
  ): Promise<Widen<T> | undefined> {
    const run = (exchange: Exchange, root: number): Promise<unknown> => {
      const into = exchange.me === root ? checkResultBuffer(data, options.into) : undefined;
      return reduce(exchange, data, reducerFor(op, data), root, into);
    };
    return this.#rooted("reduce", options, run, op, data);
  }

  /**
   * Combines all ranks' `data`, and gives every rank the same bits.
   *
   * ```ts
   * const total = await world.allreduce(world.rank, "sum");
   * ```
   *
   * @param op As for `reduce`.
   * @param options An array to receive `into`.
   * @throws As `reduce`.
   */
  allreduce<T>(data: T, op: Operator<Widen<T>>, options?: IntoOptions<T>): Promise<Widen<T>> {
    const result = hasOnlyInto(options)
      ? this.collectives.allreduceAtOnce(data, op, options?.into)
      : undefined;
    if (result !== undefined) return Promise.resolve(result as Widen<T>);
    return this.collectives.reduction("allreduce", op, data, (exchange) => {
      const into = checkResultBuffer(data, intoOf("allreduce", options));
      return allreduce(exchange, data, reducerFor(op, data), into);
    });
  }

  /**
   * Gives the root every rank's `data`, in rank order. The others get undefined.
   *
   * @param options The `root` (default 0), and where it receives the parts (`into`).
   * @throws As `bcast`.
   */
  gather<T>(data: T, options: RootOptions & PartsOptions<T> = {}): Promise<T[] | undefined> {
    return this.#rooted("gather", options, (exchange, root) => {
      if (exchange.me !== root) return gather(exchange, data, root);
      return this.#list(
        exchange,
        options.into,
        [data],
        (placement) => gather(exchange, data, root, placement),
      );
    });
  }

  /**
   * Gives every rank every rank's `data`, in rank order.
   *
   * ```ts
   * await world.allgather(whole.subarray(from, to), { into: whole });
   * ```
   *
   * @param options Where to receive the parts (`into`).
   * @throws The errors of a collective, or what `recv` throws if the parts do not suit `into`.
   */
  allgather<T>(data: T, options?: PartsOptions<T>): Promise<T[]> {
    return this.collectives.run("allgather", (exchange) => {
      const into = intoOf("allgather", options);
      return this.#list<T>(
        exchange,
        into,
        [data],
        (placement) => allgather(exchange, data, placement),
      );
    });
  }

  /**
   * Gives rank i the root's `parts[i]`. The other ranks' `parts` is ignored.
   *
   * @param options The `root` (default 0), and an array to receive `into`.
   * @throws As `bcast`, or `RangeError` unless the root has one part for each rank.
   */
  scatter<T>(
    parts: readonly T[] | undefined,
    options: RootOptions & IntoOptions<T> = {},
  ): Promise<T> {
    return this.#rooted("scatter", options, (exchange, root) => {
      const values = exchange.me === root ? this.#byMember("scatter", exchange, parts) : [];
      return scatter(exchange, values, root, checkBuffer(options.into));
    });
  }

  /**
   * Sends `parts[i]` to rank i, and resolves to what each rank sent to this one.
   *
   * @param options Where to receive the parts (`into`).
   * @throws As `allgather`, or `RangeError` unless there is one part for each rank.
   */
  alltoall<T>(parts: readonly T[], options?: PartsOptions<T>): Promise<T[]> {
    return this.collectives.run("alltoall", (exchange) => {
      const into = intoOf("alltoall", options);
      const values = this.#byMember("alltoall", exchange, parts);
      return this.#list<T>(
        exchange,
        into,
        values,
        (placement) => alltoall(exchange, values, placement),
      );
    });
  }

  /**
   * Gives rank i the reduction of all ranks' `parts[i]`.
   *
   * @param op As for `reduce`.
   * @param options An array to receive `into`.
   * @throws As `reduce` and `alltoall`.
   */
  reduceScatter<T>(
    parts: readonly T[],
    op: Operator<Widen<T>>,
    options?: IntoOptions<T>,
  ): Promise<Widen<T>> {
    return this.collectives.reduction("reduceScatter", op, undefined, (exchange) => {
      const values = this.#byMember("reduceScatter", exchange, parts);
      const reducers = values.map((value) => reducerFor(op, value));
      const into = checkResultBuffer(values[exchange.me], intoOf("reduceScatter", options));
      return reduceScatter(exchange, values, reducers[exchange.me], into);
    });
  }

  /**
   * The reduction of the `data` of ranks 0 to this one.
   *
   * @param op As for `reduce`.
   * @param options An array to receive `into`.
   * @throws As `reduce`.
   */
  scan<T>(data: T, op: Operator<Widen<T>>, options?: IntoOptions<T>): Promise<Widen<T>> {
    return this.collectives.reduction("scan", op, data, (exchange) => {
      const into = checkResultBuffer(data, intoOf("scan", options));
      return scan(exchange, data, reducerFor(op, data), into);
    });
  }

  /**
   * The reduction of the `data` of the ranks before this one. The first gets undefined.
   *
   * @param op As for `reduce`.
   * @param options An array to receive `into`. The first rank's is left as it is.
   * @throws As `reduce`.
   */
  exscan<T>(
    data: T,
    op: Operator<Widen<T>>,
    options?: IntoOptions<T>,
  ): Promise<Widen<T> | undefined> {
    return this.collectives.reduction("exscan", op, data, (exchange) => {
      const into = checkResultBuffer(data, intoOf("exscan", options));
      return exscan(exchange, data, reducerFor(op, data), into);
    });
  }

  /**
   * Runs the neighbour collective `name` of a grid or a graph.
   * @internal
   */
  withNeighbours<T>(
    name: NeighbourCall,
    topology: Topology,
    data: unknown,
    options?: PartsOptions<T>,
  ): Promise<T[]> {
    return this.collectives.run(name, (exchange) => {
      const into = checkPartBuffers(intoOf(name, options), topology.sources.length);
      const parts = partsFor(name, topology, data);
      return exchangeWithNeighbours(exchange, topology, parts, into) as Promise<T[]>;
    });
  }

  /**
   * An `allreduce`, or without `op` a barrier, that is part of the user's call `name`. A mismatch
   * is reported under that name.
   * @internal
   */
  collectiveAs<T = void>(name: CallName, data?: T, op?: Operator<T>): Promise<T> {
    const run = (exchange: Exchange): Promise<unknown> =>
      op ? allreduce(exchange, data, reducerFor(op, data)) : barrier(exchange);
    return this.collectives.run(name, run) as Promise<T>;
  }

  /**
   * See `CommState.during`.
   * @internal
   */
  during(call: OtherCall, work: Promise<unknown>): void {
    this.state.during(call, work);
  }

  /** Runs an algorithm that gives a part for each member, and makes the caller's list of them. */
  async #list<T>(
    exchange: Exchange,
    option: unknown,
    outgoing: unknown[],
    algorithm: (placement?: Placement) => Promise<unknown[] | undefined>,
  ): Promise<T[]> {
    const into = checkPartBuffers(option, this.size);
    const placement = into &&
      new Placement(into, outgoing, (member) => exchange.layout.ranks[member]);
    const parts = this.#byRank<T>(exchange, (await algorithm(placement))!);
    return into ? await deliverParts(exchange, into, parts, this.rank) as T[] : parts;
  }

  /** Turns one value for each live member into one for each rank, with undefined for the blanks. */
  #byRank<T>({ layout }: Exchange, values: unknown[]): T[] {
    if (layout.size === this.size) return values as T[];
    return Array.from({ length: this.size }, (_, rank) => values[layout.memberOf(rank) ?? -1] as T);
  }

  /** Checks that there is one part for each rank, and leaves out those of the blanks. */
  #byMember(call: string, { layout }: Exchange, parts: unknown): unknown[] {
    const all = checkParts(call, parts, this.size);
    return layout.ranks.map((rank) => all[rank]);
  }

  /** Runs a collective that has a root. If the root is a blank, the call does nothing. */
  #rooted<T>(
    name: CallName,
    options: RootOptions,
    algorithm: (exchange: Exchange, root: number) => Promise<unknown>,
    op?: unknown,
    data?: unknown,
  ): Promise<T> {
    const root = options?.root ?? 0;
    const stamp = stampOf(name, Number.isInteger(root) && root >= 0 ? root : -1, op, data);
    const run = (exchange: Exchange): Promise<unknown> => {
      const member = exchange.layout.memberOf(checkRoot(name, options, this.size));
      return member === undefined ? Promise.resolve() : algorithm(exchange, member);
    };
    return this.collectives.run(name, run, undefined, stamp) as Promise<T>;
  }
}
