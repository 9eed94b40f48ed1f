// Skein's benchmarks on a bare mesh. Arguments: the number of processes, and the measures.
import process from "node:process";
import type { Communicator } from "skein-mpi";
import { bytesOf } from "../../src/wire/bytes.ts";
import { microseconds } from "../timing.ts";
import { finish, mesh, sleep } from "./bare_mesh.ts";

const VICTIM = 3;
const now = (): number => performance.timeOrigin + performance.now();

const [count, ...names] = Deno.args;
const size = Number(count);
const { rank, peers } = await mesh(size);
let others = Object.keys(peers).map(Number);

/** An array for each process, and the same as bytes. */
function arrays(length: number): [Float64Array[], Uint8Array[]] {
  const list = Array.from({ length: size }, () => new Float64Array(length));
  return [list, list.map(bytesOf)];
}

const [small, smallBytes] = arrays(1);
const sum = (a: number, b: number): number => a + b;

/** Two processes exchange their values. More go through the first, which is fastest on few cores. */
function allreduce(value: number, operation = sum): number {
  small[rank][0] = value;
  if (size === 2) peers[1 - rank].send(smallBytes[rank]);
  if (size === 2 || rank === 0) {
    for (const other of others) peers[other].receive(smallBytes[other]);
    finish();
    for (const other of others) value = operation(value, small[other][0]);
    small[0][0] = value;
    if (size > 2) { for (const other of others) peers[other].send(smallBytes[0]); }
  } else {
    peers[0].send(smallBytes[rank]);
    peers[0].receive(smallBytes[0]);
  }
  finish();
  return small[0][0];
}

/** Sends one part to every other process, and receives theirs. */
function allgather(parts: Uint8Array[]): void {
  for (const other of others) peers[other].receive(parts[other]);
  for (const other of others) peers[other].send(parts[rank]);
  finish();
}

function add(total: Float64Array, part: Float64Array): void {
  for (let at = 0; at < total.length; at++) total[at] += part[at];
}

/** Each process sums one slice of 1 MiB, and sends it to all. */
function largeAllreduce(): () => void {
  const [[data, dataBytes], [parts, partBytes], [sums, sumBytes]] = [0, 1, 2].map(() =>
    arrays(2 ** 17 / size)
  );
  return () => {
    for (const other of others) peers[other].receive(partBytes[other]);
    for (const other of others) peers[other].send(dataBytes[other]);
    finish();
    sums[rank].set(data[rank]);
    for (const other of others) add(sums[rank], parts[other]);
    allgather(sumBytes);
  };
}

function time(round: () => unknown): Promise<number> {
  const repeat = (count: number): void => {
    while (count-- > 0) round();
  };
  return microseconds(repeat, (ms) => allreduce(rank === 0 ? ms : 0));
}

/** bench/cg.ts, with the two collectives that it calls. */
async function cg(): Promise<number> {
  const { timeRounds } = await import("../cg.ts");
  const gather = (part: Float64Array, { into }: { into: Float64Array }): void =>
    allgather(small.map((_, at) => bytesOf(into.subarray(at * part.length, ++at * part.length))));
  const world = {
    rank,
    size,
    barrier: () => allreduce(0),
    allreduce: (value: number) => allreduce(value),
    allgather: gather,
  };
  return (await timeRounds(world as unknown as Communicator)).rounds;
}

/**
 * bench/recovery.ts. A survivor sleeps until its socket to the victim closes. One allreduce stands
 * for the agreement.
 */
async function recovery(): Promise<number> {
  for (let round = 0; round < 200; round++) allreduce(1);
  const deathMs = allreduce(rank === 0 ? now() + 700 : 0);
  if (rank === VICTIM) {
    await new Promise((resolve) => setTimeout(resolve, deathMs - now() - 3));
    while (now() < deathMs);
    process.kill(process.pid, "SIGKILL");
  }
  peers[VICTIM].receive(smallBytes[VICTIM]);
  await sleep();
  finish();
  others = others.filter((other) => !peers[other].isDead);
  allreduce(0);
  if (allreduce(1) !== size - 1) throw new Error("The survivors' sum is wrong");
  return allreduce(now() - deathMs, Math.max);
}

const MEASURES: Record<string, () => Promise<number>> = {
  allreduce: () => time(() => allreduce(1)),
  allreduceLarge: () => time(largeAllreduce()),
  rounds: cg,
  recovery,
};

if (allreduce(1) !== size) throw new Error("The sum is wrong");
const results: Record<string, number> = {};
for (const name of names) results[name] = await MEASURES[name]();
if (rank === 0) console.log(JSON.stringify(results));
allreduce(0);
Deno.exit();
