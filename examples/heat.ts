// The heat equation on a grid of ranks. They share the plate out again whenever ranks come or go.
//   deno run -A examples/heat.ts      or      skein run -n 6 --nodes 6 --chaos 1s examples/heat.ts 20000
// With "skein run -n 2 --invite examples/heat.ts 1000000", hosts can join and leave as it runs.
import { type CartesianCommunicator, launch, resilient, type Run } from "skein-mpi";

const SIDE = 24;

/** A rectangle of the plate at some step. */
interface Tile {
  step: number;
  top: number;
  left: number;
  rows: Float64Array[];
}

/** The whole plate. A larger program would send each rank only what overlaps its tile. */
async function assemble(
  grid: CartesianCommunicator,
  own: Tile[],
): Promise<[Float64Array[], number]> {
  const plate = Array.from({ length: SIDE }, () => new Float64Array(SIDE));
  const tiles = (await grid.allgather(own)).flat();
  for (const { top, left, rows } of tiles) {
    rows.forEach((row, at) => plate[top + at].set(row, left));
  }
  return [plate, tiles[0]?.step ?? 0];
}

/** The top edge is held at 100 degrees, and the others at 0. */
async function advance(grid: CartesianCommunicator, tile: Tile): Promise<Tile> {
  const { rows } = tile;
  const column = (at: number): Float64Array => Float64Array.from(rows, (row) => row.at(at)!);
  const pass = async (edge: Float64Array, dimension: number, by: number) =>
    (await grid.sendrecv<Float64Array | undefined>(edge, grid.shift(dimension, by))).data;
  const [above, below] = [await pass(rows.at(-1)!, 0, 1), await pass(rows[0], 0, -1)];
  const [before, after] = [await pass(column(-1), 1, 1), await pass(column(0), 1, -1)];
  const next = rows.map((row, y) =>
    row.map((_, x) =>
      (((rows[y - 1] ?? above)?.[x] ?? 100) + ((rows[y + 1] ?? below)?.[x] ?? 0) +
        (row[x - 1] ?? before?.[y] ?? 0) + (row[x + 1] ?? after?.[y] ?? 0)) / 4
    )
  );
  return { ...tile, step: tile.step + 1, rows: next };
}

export default resilient(async (_, run: Run<Tile, CartesianCommunicator>) => {
  const { setup: grid, restored, adopted, args } = run;
  const steps = Number(args[0] ?? 400);
  const saved = [...restored ? [restored] : [], ...adopted.map(({ state }) => state)];
  const [plate, step] = await assemble(grid, saved);
  const edge = (dimension: number, side: number): number =>
    Math.floor(SIDE * (grid.coords[dimension] + side) / grid.dims[dimension]);
  const rows = plate.slice(edge(0, 0), edge(0, 1)).map((row) => row.slice(edge(1, 0), edge(1, 1)));
  let tile: Tile = { step, top: edge(0, 0), left: edge(1, 0), rows };
  if (grid.rank === 0) console.log(`From step ${step} on ${grid.dims.join(" × ")} ranks`);
  while (tile.step < steps) {
    tile = await advance(grid, tile);
    if (tile.step % Math.min(100, Math.ceil(steps / 2)) === 0) await run.checkpoint(tile);
    else await run.checkpointIfDue(tile);
    const crashes = args[1] === "--crash" && run.recoveries === 0;
    if (crashes && tile.step === 250 && grid.rank === 3) await run.crash();
  }
  const [result] = await assemble(grid, [tile]);
  const mean = result.reduce((sum, row) => row.reduce((a, b) => a + b, sum), 0) / SIDE ** 2;
  if (grid.rank === 0) console.log(`The mean is ${mean}`);
  return mean;
}, {
  elastic: true,
  checkpointIntervalMs: 60_000,
  setup: async (comm) => (await comm.cartesian({ dims: [0, 0] }))!,
});

if (import.meta.main) {
  // The spare stands for a host that joins.
  await launch(import.meta.url, { ranks: 3, nodes: 3, spares: 1, args: ["400", "--crash"] });
}
