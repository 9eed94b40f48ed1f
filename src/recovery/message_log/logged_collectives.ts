/**
 * The collectives of a logged communicator.
 *
 * A collective that gives all ranks one result is logged as that result, which any survivor can
 * hand to a replacement. Under local rollback the other collectives are built from those, or from
 * logged messages, because their result on a lost rank is known to no survivor.
 */
import { fold } from "../../collectives/bracketing.ts";
import type { Operator } from "../../collectives/operators.ts";
import { checkFlag, checkParts, checkResultBuffer, checkRoot } from "../../mpi/arguments.ts";
import type { Communicator } from "../../mpi/comm/communicator.ts";
import { quietly } from "../../mpi/promises.ts";
import type { CollectiveLog } from "./collective_log.ts";
import { fill, type LoggedEndpoint } from "./logged_point_to_point.ts";
import { COLLECTIVE_TAG } from "./sender_log.ts";

export function collectiveCalls(endpoint: LoggedEndpoint, log: CollectiveLog) {
  const calls = {
    barrier: () => log.call((comm) => comm.barrier()),
    bcast: (data, options) => log.call((comm) => comm.bcast(data, options)),
    allgather: (data) => log.call((comm) => comm.allgather(data)),
    allreduce: (data, op, options) =>
      endpoint.checked(() => {
        const into = checkResultBuffer(data, options);
        // A repair may make the call run again, and `into` may be `data` itself, so `into` is
        // written only at the end.
        const reducing = log.call((comm) => comm.allreduce(data, op));
        return into ? quietly(reducing.then((sum) => fill(into, sum) as typeof sum)) : reducing;
      }),
    agree: <Flag extends number | boolean>(flag: Flag) =>
      endpoint.checked(() => {
        checkFlag(flag);
        const bits = log.call((comm) => comm.allreduce(Uint32Array.of(Number(flag)), "and"));
        return quietly(bits.then(([all]) => (typeof flag === "boolean" ? all === 1 : all) as Flag));
      }),
    reduce: (data, op, options) => log.call((comm) => comm.reduce(data, op, options)),
    gather: (data, options) => log.call((comm) => comm.gather(data, options)),
    scatter: (parts, options) => log.call((comm) => comm.scatter(parts, options)),
    alltoall: (parts) => log.call((comm) => comm.alltoall(parts)),
    reduceScatter: (parts, op) => log.call((comm) => comm.reduceScatter(parts, op)),
    scan: (data, op) => log.call((comm) => comm.scan(data, op)),
    exscan: (data, op) => log.call((comm) => comm.exscan(data, op)),
  } satisfies Partial<Communicator>;
  return endpoint.channel.replays ? { ...calls, ...replayable(endpoint, log) } : calls;
}

/** The collectives whose result differs between ranks, in a form that a replacement can repeat. */
function replayable(endpoint: LoggedEndpoint, log: CollectiveLog) {
  const { rank, size, descriptor: { members } } = endpoint;
  const send = (data: unknown, dest: number) => endpoint.send(data, dest, COLLECTIVE_TAG);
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
    alltoall: (parts) => run(() => exchange("alltoall", parts)),
    reduceScatter: <T>(parts: unknown, op: Operator<T>) =>
      run(() => exchange<T>("reduceScatter", parts).then((values) => fold(values, op))),
    scan: (data, op) => run(() => prefix(data, op, rank + 1)),
    exscan: (data, op) => run(() => prefix(data, op, rank)),
  } satisfies Partial<Communicator>;
}
