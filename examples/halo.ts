// Heat spreading over a plate whose top edge is hot. The ranks form a grid; each holds one tile,
// and swaps the tile's border with its neighbours before every step.
import { type Communicator, launch, type Strided } from "skein-mpi";

const SIDE = 60;
const STEPS = 200;

export default async function main(world: Communicator): Promise<number> {
  const grid = (await world.cartesian({ dims: [0, 0] }))!;
  const [rows, columns] = grid.dims.map((parts, axis) => {
    const edge = (part: number): number => Math.floor(SIDE * part / parts);
    return edge(grid.coords[axis] + 1) - edge(grid.coords[axis]);
  });
  // The tile, row by row, with a halo of one cell all round.
  const width = columns + 2;
  let tile = new Float64Array((rows + 2) * width);
  if (grid.coords[0] === 0) tile.fill(100, 0, width);
  let next = tile.slice();

  const row = (y: number): Strided => ({ start: y * width + 1, count: columns, stride: 1 });
  const column = (x: number): Strided => ({ start: width + x, count: rows, stride: width });
  // In each direction, a border goes out and the halo on the far side comes in.
  const swaps = [
    { ...grid.shift(0, 1), tag: 0, strided: row(rows), recvStrided: row(0) },
    { ...grid.shift(0, -1), tag: 1, strided: row(1), recvStrided: row(rows + 1) },
    { ...grid.shift(1, 1), tag: 2, strided: column(columns), recvStrided: column(0) },
    { ...grid.shift(1, -1), tag: 3, strided: column(1), recvStrided: column(columns + 1) },
  ];
  for (let step = 0; step < STEPS; step++) {
    await Promise.all(swaps.map((swap) => grid.sendrecv(tile, { ...swap, into: tile })));
    for (let y = 1; y <= rows; y++) {
      for (let at = y * width + 1; at <= y * width + columns; at++) {
        next[at] = (tile[at - width] + tile[at + width] + tile[at - 1] + tile[at + 1]) / 4;
      }
    }
    [tile, next] = [next, tile];
  }

  let own = 0;
  for (let y = 1; y <= rows; y++) for (let x = 1; x <= columns; x++) own += tile[y * width + x];
  const mean = await grid.allreduce(own, "sum") / SIDE ** 2;
  if (grid.rank === 0) {
    console.log(`On ${grid.dims.join(" × ")} ranks, the mean is ${mean.toFixed(6)}°`);
  }
  return mean;
}

if (import.meta.main) await launch(import.meta.url, { ranks: 4 });
