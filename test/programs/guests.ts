// Runs on hosts that have joined. A rank that dies is replaced by a spare, once one has come.
import { readFileSync } from "node:fs";

export default async function main(world, { origin, sleep }) {
  let comm = world;
  if (origin === "start") {
    try {
      readFileSync("/etc/hostname");
    } catch {
      console.log(`rank ${world.rank} is confined`);
    }
    const win = await world.createWindow(Int32Array, 1);
    await win.fetchAndOp(1, "sum", { target: 0 });
    await win.fence();
    console.log(`counted ${await win.get({ target: 0 })}`);
    await win.free();
    while (comm.getFailed().length === 0) await sleep(5);
    comm = await comm.rebuild({ sparesOnly: true });
  }
  console.log(`origins ${await comm.allgather(origin)}`);
}
