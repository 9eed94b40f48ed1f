/**
 * The collectives of a logged communicator.
 *
 * A collective that gives all ranks one result is logged as that result, which any survivor can
 * hand to a replacement. Under local rollback the other collectives are built from those, or from
 * logged messages, because their result on a lost rank is known to no survivor.
 *
 * A repair may make a call run again, and `into` may overlap its data. So every call first runs
 * without `into`, which is checked and filled at the end. A wrong `into` thus holds up no other rank.
 */
import { fold } from "../../collectives/bracketing.ts";
import { ignore } from "../../collectives/call.ts";
import { fill, fillParts } from "../../collectives/into.ts";
import type { Topology } from "../../collectives/neighbours.ts";
import type { Operator } from "../../collectives/operators.ts";
import {
  checkBuffer,
  checkFlag,
  checkPartBuffers,
  checkParts,
  checkResultBuffer,
  checkRoot,
  intoOf,
} from "../../mpi/arguments.ts";
import type { Communicator } from "../../mpi/comm/communicator.ts";
import { type NeighbourCall, partsFor } from "../../mpi/comm/topology.ts";
import { quietly } from "../../mpi/promises.ts";
import type { CollectiveLog } from "./collective_log.ts";
import type { LoggedEndpoint } from "./logged_point_to_point.ts";
import { COLLECTIVE_TAG } from "./sender_log.ts";

type Options = { root?: number; into?: unknown } | undefined;
type Collectives = Pick<Communicator, keyof ReturnType<typeof logged>>;

export function collectiveCalls(endpoint: LoggedEndpoint, log: CollectiveLog) {
  const { rank, channel } = endpoint;
  const calls: Collectives = {
    ...logged(log),
    ...channel.replays ? replayable(endpoint, log) : {},
  };
  const one = (into: unknown, value: unknown) => fill(checkBuffer(into), value);
  const list = (into: unknown, parts: unknown) => {
    const values = parts as unknown[];
    return fillParts(checkPartBuffers(into, values.length), values);
  };
  const reduced = (data: unknown) => (into: unknown, value: unknown) => {
    const place = checkResultBuffer(data, into);
    return value === undefined ? undefined : fill(place, value);
  };
  /** A call whose root is a blank does nothing. */
  const fromRoot = (options: Options) => endpoint.isBlank(options?.root ?? 0) ? ignore : one;
  const isRoot = (options: Options): boolean => rank === (options?.root ?? 0);
  return {
    barrier: () => log.call((comm) => comm.barrier()),
    agree: <Flag extends number | boolean>(flag: Flag) =>
      endpoint.checked(() => {
        checkFlag(flag);
        const bits = log.call((comm) => comm.allreduce(Uint32Array.of(Number(flag)), "and"));
        return quietly(bits.then(([all]) => (typeof flag === "boolean" ? all === 1 : all) as Flag));
      }),
    bcast: (data, options) =>
      filling(
        options,
        (rest) => calls.bcast(data, rest),
        (into, value) => fromRoot(options)(into, value),
      ),
    scatter: (parts, options) =>
      filling(
        options,
        (rest) => calls.scatter(parts, rest),
        (into, value) => fromRoot(options)(into, value),
      ),
    gather: (data, options) =>
      filling(options, (rest) => calls.gather(data, rest), isRoot(options) ? list : ignore),
    allgather: (data, options) => filling(options, (rest) => calls.allgather(data, rest), list),
    alltoall: (parts, options) => filling(options, (rest) => calls.alltoall(parts, rest), list),
    reduce: (data, op, options) =>
      filling(
        options,
        (rest) => calls.reduce(data, op, rest),
        isRoot(options) ? reduced(data) : ignore,
      ),
    allreduce: (data, op, options) =>
      filling(options, (rest) => calls.allreduce(data, op, rest), reduced(data)),
    reduceScatter: (parts, op, options) =>
      filling(options, (rest) => calls.reduceScatter(parts, op, rest), reduced(parts?.[rank])),
    scan: (data, op, options) =>
      filling(options, (rest) => calls.scan(data, op, rest), reduced(data)),
    exscan: (data, op, options) =>
      filling(options, (rest) => calls.exscan(data, op, rest), reduced(data)),
    withNeighbours: <T>(name: NeighbourCall, topology: Topology, data: unknown, options: Options) =>
      filling(options, (rest) => calls.withNeighbours<T>(name, topology, data, rest), list),
  } satisfies Partial<Communicator>;
}

/** Makes a call without the `into` of its options, and then has `put` move the result there. */
function filling<R>(
  options: Options,
  call: (rest: { root?: number; into?: undefined } | undefined) => Promise<R>,
  put: (into: unknown, result: unknown) => unknown,
): Promise<R> {
  const into = options?.into;
  if (into === undefined) return call(options as { root?: number });
  return quietly(call({ ...options, into: undefined }).then((result) => put(into, result) as R));
}

/** The collectives as the plain communicator makes them, with their results logged. */
function logged(log: CollectiveLog) {
  return {
    bcast: (data, options) => log.call((comm) => comm.bcast(data, options)),
    allgather: (data, options) => log.call((comm) => comm.allgather(data, options)),
    allreduce: (data, op, options) => log.call((comm) => comm.allreduce(data, op, options)),
    reduce: (data, op, options) => log.call((comm) => comm.reduce(data, op, options)),
    gather: (data, options) => log.call((comm) => comm.gather(data, options)),
    scatter: (parts, options) => log.call((comm) => comm.scatter(parts, options)),
    alltoall: (parts, options) => log.call((comm) => comm.alltoall(parts, options)),
    reduceScatter: (parts, op, options) =>
      log.call((comm) => comm.reduceScatter(parts, op, options)),
    scan: (data, op, options) => log.call((comm) => comm.scan(data, op, options)),
    exscan: (data, op, options) => log.call((comm) => comm.exscan(data, op, options)),
    withNeighbours: (name, topology, data, options) =>
      log.call((comm) => comm.withNeighbours(name, topology, data, options)),
  } satisfies Partial<Communicator>;
}

/** The collectives whose result differs between ranks, in a form that a replacement can repeat. */
function replayable(endpoint: LoggedEndpoint, log: CollectiveLog) {
  const { rank, size, descriptor: { members } } = endpoint;
  const send = (data: unknown, dest: number | null) => endpoint.send(data, dest, COLLECTIVE_TAG);
  const receive = <T>(source: number) => endpoint.receiveInternal<T>(source, COLLECTIVE_TAG);
  const fromAll = <T>() => Promise.all(members.map((_, source) => receive<T>(source)));
  const toAll = (call: string, parts: unknown) =>
    Promise.all(Array.from(checkParts(call, parts, size), send));
  /** Resolves to what `receiving` gives, once `sending` is done too. */
  const both = <T>(sending: unknown, receiving: T | Promise<T>) =>
    Promise.all([sending, receiving]).then(([, result]) => result);
  const exchange = <T>(call: string, parts: unknown) => both(toAll(call, parts), fromAll<T>());
  const prefix = async <T>(data: unknown, op: Operator<T>, count: number) => {
    const values = await log.call((comm) => comm.allgather(data as T));
    return count === 0 ? undefined as T : fold(values.slice(0, count), op);
  };
  const run = <T>(call: () => Promise<T>) => endpoint.checked(() => quietly(call()));
  const unrooted = <T>(name: string, options: Options, call: () => Promise<T>) =>
    run(() => {
      intoOf(name, options);
      return call();
    });
  return {
    reduce: (data, op, options = {}) =>
      run(() => {
        const root = checkRoot("reduce", options, size);
        return log.call((comm) => comm.allreduce(data, op)).then((sum) =>
          rank === root ? sum : undefined
        );
      }),
    gather: <T>(data: T, options = {}) =>
      run(() => {
        const root = checkRoot("gather", options, size);
        return both(send(data, root), rank === root ? fromAll<T>() : undefined);
      }),
    scatter: (parts, options = {}) =>
      run(() => {
        const root = checkRoot("scatter", options, size);
        return both(rank === root && toAll("scatter", parts), receive(root));
      }),
    alltoall: (parts, options) => unrooted("alltoall", options, () => exchange("alltoall", parts)),
    reduceScatter: <T>(parts: unknown, op: Operator<T>, options: Options) =>
      unrooted(
        "reduceScatter",
        options,
        () => exchange<T>("reduceScatter", parts).then((values) => fold(values, op)),
      ),
    scan: (data, op, options) => unrooted("scan", options, () => prefix(data, op, rank + 1)),
    exscan: (data, op, options) => unrooted("exscan", options, () => prefix(data, op, rank)),
    withNeighbours: <T>(name: NeighbourCall, topology: Topology, data: unknown, options: Options) =>
      unrooted(name, options, () => {
        const { sources, destinations, sendOrder } = topology;
        const parts = partsFor(name, topology, data);
        const sends = sendOrder.map((at) => send(parts[at], destinations[at]));
        const receives = sources.map((source) =>
          source === null ? undefined as T : receive<T>(source)
        );
        return both(Promise.all(sends), Promise.all(receives) as Promise<T[]>);
      }),
  } satisfies Partial<Communicator>;
}
