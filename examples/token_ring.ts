// A token goes round the ranks a number of times. Any ranks may die, the root included, and still
// every survivor sees every lap exactly once.
//
// A rank that dies may take the token with it, so the rank before it sends its last token again, to
// the next one alive. That can make duplicates, which the lap number on the token exposes.
import {
  type Communicator,
  type Context,
  launch,
  ProcFailedError,
  ProcFailedPendingError,
} from "skein-mpi";

const LAPS = 5;

export default async function main(
  world: Communicator,
  { args, crash }: Context,
): Promise<number[]> {
  const seen: number[] = [];
  let sentTo: number | undefined;
  let dead: number[] = [];
  const alive = (): number[] =>
    [...Array(world.size).keys()].filter((rank) => !dead.includes(rank));

  async function passOn(): Promise<void> {
    const dest = alive().find((rank) => rank > world.rank) ?? alive()[0];
    // The lap goes up where the ring wraps round, so a new root needs no election.
    const lap = seen.length - 1 + (dest <= world.rank ? 1 : 0);
    sentTo = dest;
    // If the next rank has died, the wait below says so. If it has returned, the ring is finished.
    await world.send(lap, { dest }).catch(() => {});
  }

  let ending: Promise<unknown> | undefined;
  let token = world.irecv<number>();
  while (true) {
    const isRoot = alive()[0] === world.rank;
    let lap = isRoot && seen.length === 0 ? 0 : undefined;
    // A rank that has seen every lap must still repair the ring, until all agree that they have.
    if (seen.length === LAPS) ending ??= world.agree(true).catch(() => {}).then(() => "over");
    try {
      if (lap === undefined) {
        if (await Promise.race([ending ?? token.wait(), token.wait()]) === "over") break;
        lap = token.test()!.data;
        token = world.irecv<number>();
      }
    } catch (error) {
      if (ending && !(error instanceof ProcFailedPendingError)) {
        await ending;
        break;
      }
      if (!(error instanceof ProcFailedPendingError || error instanceof ProcFailedError)) {
        throw error;
      }
      dead = world.getFailed();
      world.ackFailed(dead.length);
      if (sentTo !== undefined && dead.includes(sentTo)) await passOn();
      continue;
    }
    if (lap !== seen.length || lap === LAPS) continue;
    seen.push(lap);
    if (args.includes("--crash") && world.rank === 0 && lap === 2) await crash();
    await passOn();
  }
  token.cancel();
  console.log(`Rank ${world.rank} saw laps ${seen.join(", ")}`);
  return seen;
}

if (import.meta.main) await launch(import.meta.url, { ranks: 4, args: ["--crash"] });
