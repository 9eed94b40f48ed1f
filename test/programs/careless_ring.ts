// Skips dead neighbours, but forgets that one of them may have been holding the token.
export default async function main(world) {
  const { rank, size } = world;
  const neighbour = (step) => {
    let other = (rank + step + size) % size;
    while (world.getFailed().includes(other)) other = (other + step + size) % size;
    return other;
  };
  const persist = async (call) => {
    while (true) {
      try {
        return await call();
      } catch (error) {
        if (error.code !== "PROC_FAILED") throw error;
      }
    }
  };
  for (let lap = 0; lap < 2; lap++) {
    if (rank === 0) await persist(() => world.send(lap, { dest: neighbour(1) }));
    await persist(() => world.recv({ source: neighbour(-1) }));
    if (rank > 0) await persist(() => world.send(lap, { dest: neighbour(1) }));
  }
}
