// Heat spreading over a plate whose top edge is hot. The ranks form a grid; each holds one tile,
// and swaps the tile's border with its neighbours before every step.
import { type Communicator, launch } from "skein-mpi";

const SIDE = 60;
const STEPS = 200;

export default async function main(world: Communicator): Promise<number> {
  const grid = (await world.cartesian({ dims: [0, 0] }))!;
  const [rows, columns] = grid.dims.map((parts, axis) => {
    const edge = (part: number): number => Math.floor(SIDE * part / parts);
    return edge(grid.coords[axis] + 1) - edge(grid.coords[axis]);
  });
  // The tile, with a halo of one cell all round.
  let tile = Array.from({ length: rows + 2 }, () => new Float64Array(columns + 2));
  if (grid.coords[0] === 0) tile[0].fill(100);

  const column = (at: number): Float64Array => Float64Array.from(tile, (row) => row[at]);
  for (let step = 0; step < STEPS; step++) {
    const [, , left, right] = await Promise.all([
      grid.sendrecv(tile[rows], { ...grid.shift(0, 1), tag: 0, into: tile[0] }),
      grid.sendrecv(tile[1], { ...grid.shift(0, -1), tag: 1, into: tile[rows + 1] }),
      grid.sendrecv<Float64Array>(column(columns), { ...grid.shift(1, 1), tag: 2 }),
      grid.sendrecv<Float64Array>(column(1), { ...grid.shift(1, -1), tag: 3 }),
    ]);
    if (!left.blank) tile.forEach((row, at) => row[0] = left.data[at]);
    if (!right.blank) tile.forEach((row, at) => row[columns + 1] = right.data[at]);
    tile = tile.map((row, y) =>
      row.map((heat, x) => {
        const isHalo = y === 0 || y > rows || x === 0 || x > columns;
        return isHalo ? heat : (tile[y - 1][x] + tile[y + 1][x] + row[x - 1] + row[x + 1]) / 4;
      })
    );
  }

  const own = tile.slice(1, -1).flatMap((row) => [...row.slice(1, -1)]).reduce((a, b) => a + b, 0);
  const mean = await grid.allreduce(own, "sum") / SIDE ** 2;
  if (grid.rank === 0) {
    console.log(`On ${grid.dims.join(" × ")} ranks, the mean is ${mean.toFixed(6)}°`);
  }
  return mean;
}

if (import.meta.main) await launch(import.meta.url, { ranks: 4 });
