// What `resilient` costs on CG class A: with no argument without failures, or else at one failure.
import process from "node:process";
import { type Communicator, type Context, resilient, type Run } from "skein-mpi";
import { advance, CLASSES, firstState, makeRows, type Rows, type State } from "../examples/cg.ts";

const { A } = CLASSES;
const [CHECKPOINT, DEATH, VICTIM] = [5, 10, 2];
const cpuMs = (): number => (process.cpuUsage().user + process.cpuUsage().system) / 1000;
const median = (values: number[]): number => values.sort((a, b) => a - b)[values.length >> 1];

/** The three take turns, so that the machine's moods hit all alike. */
async function calm(world: Communicator, context: Context): Promise<void> {
  const rows = makeRows(A, world);
  const round = async (comm: Communicator): Promise<number> => {
    await comm.barrier();
    const startMs = performance.now();
    await advance(comm, A, rows, firstState(rows));
    return performance.now() - startMs;
  };
  const ways = [round, resilient(round), resilient(round, { rollback: "local" })];
  const times: number[][] = [[], [], []];
  for (let turn = 0; turn < 54; turn++) times[turn % 3].push(await ways[turn % 3](world, context));
  const [plain, global, local] = times.map((all) => median(all.slice(3)));
  if (world.rank === 0) console.log(JSON.stringify({ plain, global, local }));
}

/** When this process first got as far as the death. */
let mark: { atMs: number; cpuMs: number } | undefined;

/** Measures until all ranks are back where the death was. A restart would repeat all up to it. */
const stormy = resilient(async (comm, run: Run<State, Rows>) => {
  let state = run.restored ?? firstState(run.setup);
  while (state.round < DEATH) {
    state = await advance(comm, A, run.setup, state);
    if (state.round === CHECKPOINT) await run.checkpoint(state);
  }
  await comm.barrier();
  if (run.generation === 0) mark ??= { atMs: performance.now(), cpuMs: cpuMs() };
  await comm.barrier();
  if (comm.rank === VICTIM && run.generation === 0) process.kill(process.pid, "SIGKILL");
  await comm.barrier();
  const time = performance.now() - (mark?.atMs ?? 0);
  const all = await comm.allgather([cpuMs() - (mark?.cpuMs ?? 0), mark?.cpuMs ?? 0]);
  const mean = (at: number): number =>
    all.toSpliced(VICTIM, 1).reduce((sum, own) => sum + own[at], 0) / (comm.size - 1);
  if (comm.rank !== 0) return;
  const restart = { restartTime: mark!.atMs, restartCpu: mean(1) };
  console.log(JSON.stringify({ time, survivor: mean(0), replacement: all[VICTIM][0], ...restart }));
}, ([rollback]) => ({ rollback: rollback as "local", setup: (comm) => makeRows(A, comm) }));

export default (world: Communicator, context: Context): unknown =>
  context.args.length === 0 ? calm(world, context) : stormy(world, context);
