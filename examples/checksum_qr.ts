// A QR factorisation that needs no checkpoint. The last rank holds the sum of the others' columns,
// and reflections keep that true, so any one rank's columns follow from the rest.
//   deno run -A examples/checksum_qr.ts             repairs in place
//   skein run -n 4 examples/checksum_qr.ts DIR      saves in DIR at a failure: then run it again
import { type Communicator, launch, ProcFailedError, resilient, type Run } from "skein-mpi";

/** Each rank has this many columns of A, and as many of I. They turn into R and Qᵀ. */
const WIDTH = 2;

interface State {
  step: number;
  /** Column after column. */
  block: Float64Array;
}

const entry = (row: number, column: number): number => Math.sin((row + 1) * (column + 2) ** 2);
const dot = (a: Float64Array, b: Float64Array): number =>
  a.reduce((sum, x, at) => sum + x * b[at], 0);
const order = ({ size }: Communicator): number => WIDTH * (size - 1);
const columnOf = (block: Float64Array, n: number, at: number) => block.subarray(at * n, at * n + n);

function firstBlock(n: number, rank: number): Float64Array {
  const owners = rank * WIDTH < n ? [rank] : [...Array(rank).keys()];
  return new Float64Array(2 * WIDTH * n).map((_, at) =>
    owners.reduce((sum, owner) => {
      const [row, column] = [at % n, owner * WIDTH + Math.floor(at / n) % WIDTH];
      return sum + (at < WIDTH * n ? entry(row, column) : Number(row === column));
    }, 0)
  );
}

/** Works out the one block that is missing. If more are, all start again. */
async function mend(comm: Communicator, state: State | undefined): Promise<State> {
  const steps = await comm.allgather(state?.step);
  const missing = [...steps.keys()].filter((rank) => steps[rank] === undefined);
  if (missing.length === 0) return state!;
  if (missing.length > 1) return { step: 0, block: firstBlock(order(comm), comm.rank) };
  const sign = (rank: number): number => rank === comm.size - 1 ? -1 : 1;
  const own = state?.block ?? new Float64Array(2 * WIDTH * order(comm));
  const rest = await comm.allreduce(own.map((x) => sign(comm.rank) * x), "sum");
  if (state !== undefined) return state;
  const step = steps.find((step) => step !== undefined)!;
  console.log(`Rank ${comm.rank} has rebuilt its columns at step ${step}`);
  return { step, block: rest.map((x) => -sign(comm.rank) * x) };
}

/** The Householder reflection that clears column `step` below the diagonal. */
async function reflect(comm: Communicator, { step, block }: State): Promise<State> {
  const n = order(comm);
  const root = Math.floor(step / WIDTH);
  const v = await comm.bcast(columnOf(block, n, step % WIDTH).slice().fill(0, 0, step), { root });
  v[step] += (v[step] < 0 ? -1 : 1) * Math.sqrt(dot(v, v));
  const factors = Array.from(
    { length: 2 * WIDTH },
    (_, at) => 2 * dot(v, columnOf(block, n, at)) / dot(v, v),
  );
  return {
    step: step + 1,
    block: block.map((x, at) => x - factors[Math.floor(at / n)] * v[at % n]),
  };
}

/** The largest entries of A − QR and of QQᵀ − I. */
function errors(n: number, blocks: Float64Array[]): number[] {
  const column = (at: number, half: number) =>
    columnOf(blocks[Math.floor(at / WIDTH)], n, half * WIDTH + at % WIDTH);
  const worst = (error: (i: number, j: number) => number): number =>
    Math.max(
      ...Array.from({ length: n * n }, (_, at) => Math.abs(error(at % n, Math.floor(at / n)))),
    );
  return [
    worst((i, j) => entry(i, j) - dot(column(i, 1), column(j, 0).slice().fill(0, j + 1))),
    worst((i, j) => dot(column(i, 1), column(j, 1)) - Number(i === j)),
  ];
}

const directoryIn = (args: string[]): string | undefined => args.find((arg) => arg !== "--crash");

export default resilient(async (_, run: Run<State, Communicator>) => {
  const comm = run.setup;
  const isInPlace = directoryIn(run.args) === undefined;
  const isDoomed = run.args.includes("--crash") && comm.rank === 1 && run.lost.length === 0;
  let state = run.restored;
  if (!isInPlace) run.onFailure(() => state);
  while (true) {
    try {
      state = await mend(comm, state);
      while (state.step < order(comm)) {
        if (isDoomed && state.step === 3) await run.crash();
        state = await reflect(comm, state);
      }
      const both = errors(order(comm), await comm.allgather(state.block));
      const [residual, skew] = both.map((error) => error.toExponential(0));
      if (comm.rank === 0) console.log(`A − QR is within ${residual}, and QQᵀ − I within ${skew}`);
      return both;
    } catch (error) {
      if (!(isInPlace && error instanceof ProcFailedError)) throw error;
    }
  }
}, (args) => {
  const directory = directoryIn(args);
  return {
    ...directory ? { repair: "abort", store: { directory } } : { rollback: "none" },
    // The survivors must all stop at one step. Under rollback "none" collectives see to that anyway.
    setup: (comm) => comm.dup({ uniform: directory ? "coll" : "local" }),
  };
});

if (import.meta.main) await launch(import.meta.url, { ranks: 4, nodes: 4, args: ["--crash"] });
