import { type Communicator, type Context, ProcFailedError } from "skein-mpi";

export default async function main(world: Communicator, { crash }: Context): Promise<string> {
  if (world.rank === 2) await crash();
  const error = await world.recv({ source: 2 }).catch((error: unknown) => error);
  const survivors = await world.shrink();
  const sum: number = await survivors.allreduce(world.rank, "sum");
  const text = `${error instanceof ProcFailedError} ${(error as Error).name} ${sum}`;
  if (survivors.rank === 0) console.log(text);
  return text;
}
