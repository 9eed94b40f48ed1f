// Rank 0 hands tasks to pairs of workers whose code knows nothing of failures. A death ends its
// own pair and no other, and that pair's task is handed out again.
//   deno run -A examples/ensemble.ts
import { type Communicator, type Context, launch, ProcFailedError } from "skein-mpi";

const TASKS = 6;

/** The sum of the squares below 1000 · (task + 1), shared among the ranks of `team`. */
function solve(team: Communicator, task: number): Promise<number> {
  let sum = 0;
  for (let at = team.rank; at < 1000 * (task + 1); at += team.size) sum += at * at;
  return team.allreduce(sum, "sum");
}

function unlessDeath(error: unknown): undefined {
  if (!(error instanceof ProcFailedError)) throw error;
}

async function lead(world: Communicator): Promise<number[]> {
  const results: number[] = [];
  const open = [...Array(TASKS).keys()];
  const leaders = new Set([...Array(world.size).keys()].filter((rank) => rank % 2 === 1));
  const employ = async (leader: number): Promise<void> => {
    for (let task; (task = open.shift()) !== undefined;) {
      const reply = await world.sendrecv<number>(task, { dest: leader, source: leader }).catch(
        unlessDeath,
      );
      if (reply === undefined) {
        console.log(`The pair of rank ${leader} is lost, and task ${task} goes to another`);
        leaders.delete(leader);
        return void open.push(task);
      }
      results[task] = reply.data;
    }
  };
  while (open.length > 0 && leaders.size > 0) await Promise.all([...leaders].map(employ));
  const alone = world.createGroup(world.group.include([0]), { tag: "team" });
  for (const task of open) results[task] = await solve(alone, task);
  await Promise.all([...leaders].map((dest) => world.send(null, { dest }).catch(unlessDeath)));
  console.log(`The ${results.length} tasks add up to ${results.reduce((a, b) => a + b)}`);
  return results;
}

export default async function main(
  world: Communicator,
  { args, crash }: Context,
): Promise<number[] | void> {
  if (world.rank === 0) return await lead(world);
  const leader = world.rank - (world.rank + 1) % 2;
  const pair = world.group.include([leader, leader + 1].filter((rank) => rank < world.size));
  const team = world.createGroup(pair, { tag: "team", onFailure: "abort" });
  while (true) {
    const order = team.rank === 0
      ? await world.recv<number | null>({ source: 0 }).catch(unlessDeath)
      : undefined;
    const task = await team.bcast(order?.data ?? null);
    if (task === null) return;
    if (args.includes("--crash") && world.rank === 2) await crash();
    const result = await solve(team, task);
    if (team.rank === 0) await world.send(result, { dest: 0 }).catch(unlessDeath);
  }
}

if (import.meta.main) await launch(import.meta.url, { ranks: 7, args: ["--crash"] });
