// Says where each rank is, and goes on until some have been lost. Its folder may be hidden there.
import process from "node:process";

export default async function main(world, { args, parent, sleep }) {
  if (parent !== null) return await parent.send(`child of ${parent.remoteSize}`, { dest: 0 });
  const [mode] = args;
  console.log(`rank ${world.rank} pid ${process.pid} args ${JSON.stringify(args)}`);
  if (mode === "abort") return await world.barrier().then(() => world.abort(7));
  const helpers = await world.spawn(import.meta.url, { ranks: 1 });
  if (world.rank === 0) console.error((await helpers.recv()).data);
  await world.agree(true);
  console.log("running");
  try {
    for (;;) await world.barrier().then(() => sleep(5));
  } catch {
    world.revoke();
  }
  let comm = await world.shrink();
  while (comm.size > Number(mode)) comm = await sleep(5).then(() => comm.shrink());
  console.log(`left: ${await comm.allgather(world.rank)}`);
}
