// Ranks 0 and 1 bounce messages of growing size. Try it with `skein run -n 2 --nodes 2` too.
import { type Communicator, launch } from "skein-mpi";

export default async function main(world: Communicator): Promise<void> {
  if (world.rank > 1) return;
  const other = 1 - world.rank;
  for (const [bytes, rounds] of [[8, 5000], [1024, 2000], [65_536, 200], [1_048_576, 20]]) {
    const ball = new Uint8Array(bytes);
    const startMs = performance.now();
    for (let round = 0; round < rounds; round++) {
      if (world.rank === 0) await world.send(ball, { dest: other });
      await world.recv({ source: other, into: ball });
      if (world.rank === 1) await world.send(ball, { dest: other });
    }
    const oneWayUs = 1000 * (performance.now() - startMs) / rounds / 2;
    if (world.rank === 0) console.log(`${bytes} bytes: ${oneWayUs.toFixed(1)} µs one way`);
  }
}

if (import.meta.main) await launch(import.meta.url, { ranks: 2 });
