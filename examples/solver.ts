// Jacobi iteration that shrinks and goes on when ranks die, and ends with the same bits.
// Every rank keeps the whole vector, and computes only its share of the next one.
//   deno run -A examples/solver.ts      or      skein run -n 6 --nodes 6 --chaos 1s examples/solver.ts
import { type Communicator, type Context, launch, ProcFailedError, RevokedError } from "skein-mpi";

const UNKNOWNS = 2000;
const TOLERANCE = 1e-6;

interface State {
  iteration: number;
  x: Float64Array;
  change: number;
}

/** One step towards the solution of 3·x[i] − x[i−1] − x[i+1] = 1. */
async function iterate(comm: Communicator, { iteration, x }: State): Promise<State> {
  const [from, to] = [comm.rank, comm.rank + 1].map((rank) =>
    Math.floor(UNKNOWNS * rank / comm.size)
  );
  const share = x.slice(from, to).map((_, at) =>
    (1 + (x[from + at - 1] ?? 0) + (x[from + at + 1] ?? 0)) / 3
  );
  const next = Float64Array.from((await comm.allgather(share)).flatMap((part) => [...part]));
  const change = next.reduce((most, value, at) => Math.max(most, Math.abs(value - x[at])), 0);
  return { iteration: iteration + 1, x: next, change };
}

export default async function main(world: Communicator, { args, crash }: Context): Promise<number> {
  let comm = world;
  let state: State = { iteration: 0, x: new Float64Array(UNKNOWNS), change: Infinity };
  while (true) {
    let isDone = false;
    try {
      // A collective may have succeeded on some ranks only, so all take up the newest state.
      state = await comm.allreduce(state, (a, b) => a.iteration >= b.iteration ? a : b);
      while (state.change > TOLERANCE) {
        if (args.includes("--crash") && world.rank === 1 && state.iteration === 10) await crash();
        state = await iterate(comm, state);
      }
      isDone = true;
    } catch (error) {
      rethrowUnlessFailure(error);
      comm.revoke();
    }
    // Nobody may leave until all have finished: the others might need it to recover.
    if (await comm.agree(isDone).catch(rethrowUnlessFailure)) break;
    comm = await comm.shrink();
    if (comm.rank === 0) {
      console.log(`Going on with ${comm.size} ranks from iteration ${state.iteration}`);
    }
  }
  const sum = state.x.reduce((a, b) => a + b);
  if (comm.rank === 0) {
    console.log(`Converged after ${state.iteration} iterations: the sum is ${sum}`);
  }
  return sum;
}

function rethrowUnlessFailure(error: unknown): void {
  if (!(error instanceof ProcFailedError || error instanceof RevokedError)) throw error;
}

if (import.meta.main) await launch(import.meta.url, { ranks: 4, args: ["--crash"] });
