// The NAS conjugate gradient benchmark, which gives the same bits whatever is killed.
//   deno run -A examples/cg.ts [S|A] [global|local] [--chaos]
//   skein run -n 4 --nodes 4 --chaos 1s examples/cg.ts A local
import process from "node:process";
import { type Communicator, launch, resilient, type Run } from "skein-mpi";

export interface Problem {
  n: number;
  /** Random entries in each of the vectors that the matrix is made from. */
  k: number;
  shift: number;
  rounds: number;
  /** CG steps in a round. */
  steps: number;
  /** As NASA publishes it. */
  zeta: number;
}

export const CLASSES: Record<string, Problem> = {
  S: { n: 1400, k: 7, shift: 10, rounds: 15, steps: 25, zeta: 8.5971775078648 },
  A: { n: 14000, k: 11, shift: 20, rounds: 15, steps: 25, zeta: 17.130235054029 },
};

/** A rank's rows of the matrix, in compressed form. */
export interface Rows {
  /** The number of the first row. */
  from: number;
  starts: Int32Array;
  columns: Int32Array;
  values: Float64Array;
}

export interface State {
  round: number;
  /** This rank's part of the vector. */
  x: Float64Array;
  zeta: number;
}

/** A = Σ 0.1^(i/n) · vᵢvᵢᵀ + (0.1 − shift) · I, with the vᵢ from NASA's generator. */
export function makeRows({ n, k, shift }: Problem, { rank, size }: Communicator): Rows {
  const [from, to] = [rank, rank + 1].map((at) => Math.floor(n * at / size));
  let seed = 314159265n;
  const draw = (): number => Number(seed = BigInt.asUintN(46, seed * 1220703125n)) / 2 ** 46;
  const span = 2 ** Math.ceil(Math.log2(n));
  const rows = Array.from({ length: to - from }, (_, at) => new Map([[from + at, 0.1 - shift]]));
  draw();
  for (let i = 0; i < n; i++) {
    const vector = new Map<number, number>();
    while (vector.size < k) {
      const [value, at] = [draw(), Math.floor(span * draw())];
      if (at < n && !vector.has(at)) vector.set(at, value);
    }
    vector.set(i, 0.5);
    const scale = 0.1 ** (i / n);
    for (const [at, a] of vector) {
      const row = rows[at - from];
      if (row) {
        for (const [column, b] of vector) row.set(column, (row.get(column) ?? 0) + scale * a * b);
      }
    }
  }
  const starts = new Int32Array(rows.length + 1);
  rows.forEach((row, at) => starts[at + 1] = starts[at] + row.size);
  return {
    from,
    starts,
    columns: Int32Array.from(rows.flatMap((row) => [...row.keys()])),
    values: Float64Array.from(rows.flatMap((row) => [...row.values()])),
  };
}

function multiply(
  { starts, columns, values }: Rows,
  vector: Float64Array,
  into: Float64Array,
): void {
  for (let row = 0, at = 0; row < into.length; row++) {
    let sum = 0;
    for (const end = starts[row + 1]; at < end; at++) sum += values[at] * vector[columns[at]];
    into[row] = sum;
  }
}

// Each loop has a small function of its own, which the engine optimises long before an async one.
function ownDot(a: Float64Array, b: Float64Array): number {
  let sum = 0;
  for (let at = 0; at < a.length; at++) sum += a[at] * b[at];
  return sum;
}

/** into = a + factor · b */
function addScaled(into: Float64Array, a: Float64Array, factor: number, b: Float64Array): void {
  for (let at = 0; at < into.length; at++) into[at] = a[at] + factor * b[at];
}

export function firstState({ starts }: Rows): State {
  return { round: 0, x: new Float64Array(starts.length - 1).fill(1), zeta: NaN };
}

/** Solves Az = x roughly, and takes z as the next x. */
export async function advance(
  comm: Communicator,
  problem: Problem,
  rows: Rows,
  state: State,
): Promise<State> {
  const { x } = state;
  const dot = (a: Float64Array, b: Float64Array): Promise<number> =>
    comm.allreduce(ownDot(a, b), "sum");
  const [z, q, r] = [new Float64Array(x.length), new Float64Array(x.length), x.slice()];
  // p is this rank's part of the whole vector, which is gathered round it.
  const whole = new Float64Array(problem.n);
  const p = whole.subarray(rows.from, rows.from + x.length);
  p.set(x);
  let rho = await dot(r, r);
  for (let step = 0; step < problem.steps; step++) {
    await comm.allgather(p, { into: whole });
    multiply(rows, whole, q);
    const alpha = rho / await dot(p, q);
    addScaled(z, z, alpha, p);
    addScaled(r, r, -alpha, q);
    const previous = rho;
    rho = await dot(r, r);
    addScaled(p, r, rho / previous, p);
  }
  const zeta = problem.shift + 1 / await dot(x, z);
  const norm = Math.sqrt(await dot(z, z));
  return { round: state.round + 1, x: z.map((value) => value / norm), zeta };
}

/** Returns zeta if it is NASA's, within NASA's tolerance. */
export function checkZeta(problem: Problem, { zeta }: State): number {
  if (Math.abs(zeta / problem.zeta - 1) <= 1e-10) return zeta;
  throw new Error(`Wrong: zeta is ${zeta}`);
}

function problemOf([name = "S"]: string[]): Problem {
  if (!Object.hasOwn(CLASSES, name)) throw new RangeError("The class must be S or A");
  return CLASSES[name];
}

export default resilient(async (comm, run: Run<State, Rows>) => {
  const problem = problemOf(run.args);
  let state = run.restored ?? firstState(run.setup);
  while (state.round < problem.rounds) {
    state = await advance(comm, problem, run.setup, state);
    await run.checkpoint(state);
  }
  const zeta = checkZeta(problem, state);
  if (comm.rank === 0) console.log(`VERIFIED: zeta is ${zeta}, after ${run.recoveries} recoveries`);
  return zeta;
}, (args) => ({
  rollback: (args[1] ?? "global") as "global" | "local",
  setup: (comm) => makeRows(problemOf(args), comm),
}));

if (import.meta.main) {
  const args = process.argv.slice(2).filter((arg) => arg !== "--chaos");
  const chaosMs = process.argv.includes("--chaos") ? 1000 : undefined;
  await launch(import.meta.url, { ranks: 4, nodes: 4, args, chaosMs });
}
