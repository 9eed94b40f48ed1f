// Checks every collective against the same computation done serially.
import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { LARGE_BYTES, LARGE_PART_BYTES, PIECE_BYTES } from "../../src/wire/limits.ts";

const concatenate = (a, b) => a + b;
const times = (length, make) => Array.from({ length }, (_, at) => make(at));

function same(actual, expected) {
  if (!ArrayBuffer.isView(expected)) return assert.deepEqual(actual, expected);
  assert.equal(actual.constructor, expected.constructor);
  const bytes = ({ buffer, byteOffset, byteLength }) =>
    new Uint8Array(buffer, byteOffset, byteLength);
  assert.equal(Buffer.compare(bytes(actual), bytes(expected)), 0);
}

function sameEach(actual, expected) {
  assert.equal(actual.length, expected.length);
  expected.forEach((value, at) => same(actual[at], value));
}

/** Of very different sizes, so that any other bracketing gives other bits. */
const awkward = (rank, at = 0) =>
  (1 + (rank * 7 + at * 3) % 11) / 3 * 7 ** ((rank * 5 + at) % 9) * (rank % 2 ? -1 : 1);

function filled(Type, length, make) {
  const array = new Type(length);
  for (let at = 0; at < length; at++) array[at] = make(at);
  return array;
}

/** The documented bracketing: split at the largest power of two. */
function pairwise(value, from, to) {
  if (to - from === 1) return value(from);
  const half = 2 ** Math.ceil(Math.log2(to - from) - 1);
  return pairwise(value, from, from + half) + pairwise(value, from + half, to);
}

const SCALARS = [
  ["sum", (rank) => rank + 1, (a, b) => a + b],
  ["prod", (rank) => BigInt(rank + 2), (a, b) => a * b],
  ["min", (rank) => [(rank * 5) % 7, -rank], (a, b) => a.map((x, at) => Math.min(x, b[at]))],
  ["max", (rank) => Int16Array.of((rank * 5) % 7), (a, b) => Int16Array.of(Math.max(a[0], b[0]))],
  ["and", (rank) => rank !== 3, (a, b) => a && b],
  ["or", (rank) => 2 ** (rank + 30), (a, b) => a + b],
  ["xor", (rank) => Uint32Array.of(rank * 0x9e3779b1), (a, b) => Uint32Array.of(a[0] ^ b[0])],
  [
    "prod",
    (rank) => Int32Array.of(0x7654321 + rank),
    (a, b) => Int32Array.of(Math.imul(a[0], b[0])),
  ],
  ["sum", () => new Float32Array(0), (a) => a],
  ["minloc", (index) => ({ value: (index + 1) % 3, index }), (a, b) => b.value < a.value ? b : a],
  ["maxloc", (index) => ({ value: index % 3, index }), (a, b) => b.value > a.value ? b : a],
  [concatenate, (rank) => `<${rank}>`, concatenate],
  [(a, b) => (a.push(...b), a), (rank) => [rank], (a, b) => [...a, ...b]],
];

/** Empty, uneven, and on both sides of the size at which a part travels by itself. */
function part(from, to = 0) {
  const length = [0, 3, LARGE_PART_BYTES - 1, LARGE_PART_BYTES, 70_000][(from + 2 * to) % 7];
  return length === undefined ? { from, to, odd: -0 } : new Uint8Array(length).fill(from * 16 + to);
}

async function reductions(comm) {
  const { rank, size } = comm;
  for (const [op, make, serial] of SCALARS) {
    const prefix = (count, offset = 0) =>
      times(count, (other) => make(other + offset)).reduce(serial);
    const own = make(rank);
    // All in flight at once.
    const results = await Promise.all([
      comm.allreduce(own, op),
      comm.scan(own, op),
      comm.exscan(own, op),
      comm.reduceScatter(times(size, (to) => make(rank + to % 2)), op),
      ...times(size, (root) => comm.reduce(own, op, { root })),
    ]);
    sameEach(results, [
      prefix(size),
      prefix(rank + 1),
      rank === 0 ? undefined : prefix(rank),
      prefix(size, rank % 2),
      ...times(size, (root) => root === rank ? prefix(size) : undefined),
    ]);
    same(own, make(rank));
  }
}

async function floatingPoint(comm) {
  const { rank, size } = comm;
  same(await comm.allreduce(awkward(rank), "sum"), pairwise(awkward, 0, size));
  // The values repeat every 99 elements.
  const period = (make) => times(99, make);
  const [mine, sums] = [
    period((at) => awkward(rank, at)),
    period((at) => pairwise((r) => awkward(r, at), 0, size)),
  ];
  for (const length of [5, LARGE_BYTES / 8 - 1, LARGE_BYTES / 8, PIECE_BYTES / 8 + 7]) {
    const own = filled(Float64Array, length, (at) => mine[at % 99]);
    const expected = filled(Float64Array, length, (at) => sums[at % 99]);
    same(await comm.allreduce(own, "sum"), expected);
    for (let root = 0; root < size; root++) {
      same(await comm.reduce(own, "sum", { root }), root === rank ? expected : undefined);
    }
    assert.equal(await comm.allreduce(own, "sum", { into: own }), own);
    same(own, expected);
  }
  const large = new Int32Array(LARGE_BYTES / 4 + 1).fill(rank);
  same(await comm.allreduce(large, "max"), large.map(() => size - 1));
}

async function movement(comm) {
  const { rank, size } = comm;
  const all = times(size, (from) => part(from));
  sameEach(await comm.allgather(part(rank)), all);
  sameEach(
    await comm.alltoall(times(size, (to) => part(rank, to))),
    times(size, (from) => part(from, rank)),
  );
  for (let root = 0; root < size; root++) {
    const mine = (value) => rank === root ? value : undefined;
    const long = (bytes) => new Float32Array(bytes / 4).fill(root, 1, -1);
    for (
      const value of [
        undefined,
        part(root),
        new Map([[root, 1n]]),
        long(PIECE_BYTES),
        long(PIECE_BYTES + 4),
      ]
    ) {
      same(await comm.bcast(mine(value), { root }), value);
    }
    same(await comm.scatter(mine(times(size, (to) => part(root, to))), { root }), part(root, rank));
    const gathered = await comm.gather(part(rank), { root });
    if (rank === root) sameEach(gathered, all);
    else same(gathered, undefined);
  }
}

/** The last rank enters late, and tells the others just before it does. */
async function barrier(comm, { sleep }) {
  const last = comm.size - 1;
  const passed = comm.rank < last && comm.barrier().then(() => "passed");
  if (comm.rank < last) {
    assert.equal((await Promise.race([passed, comm.recv({ source: last })])).data, "not yet");
    await comm.send(0, { dest: last });
    return await passed;
  }
  await sleep(5);
  for (let dest = 0; dest < last; dest++) await comm.sendrecv("not yet", { dest, source: dest });
  await comm.barrier();
}

/** The arguments are the sizes to check, each on the first ranks of the world. */
export default async function main(world, context) {
  for (const size of context.args.map(Number)) {
    const comm = await world.split({ color: world.rank < size ? 0 : null });
    if (comm === null) continue;
    for (const check of [barrier, reductions, floatingPoint, movement]) await check(comm, context);
  }
  await world.barrier();
  return "ok";
}
