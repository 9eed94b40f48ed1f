/** The shapes of parts of arrays that have several dimensions. */
import { ERR, MPI } from "../constants.ts";
import { MpiError } from "../errors.ts";
import { block, type Piece, resize, type Shape, shapeOf } from "./shape.ts";

/** One dimension: its length, and which of its items are wanted. */
interface Dimension {
  size: number;
  pieces(item: Shape): Piece[];
}

/** Builds from the dimension that varies fastest. Each step's shape is an item of the next. */
function arrayShape(dimensions: Dimension[], order: number, element: Shape): Shape {
  if (order !== MPI.ORDER_C && order !== MPI.ORDER_FORTRAN) {
    throw new MpiError(ERR.ARG, "the order is neither MPI_ORDER_C nor MPI_ORDER_FORTRAN");
  }
  let shape = element;
  for (const { size, pieces } of order === MPI.ORDER_C ? dimensions.toReversed() : dimensions) {
    shape = resize(shapeOf(pieces(shape)), 0, size * shape.extent);
  }
  return shape;
}

export function subarrayShape(
  { sizes, subsizes, starts }: Record<"sizes" | "subsizes" | "starts", number[]>,
  order: number,
  element: Shape,
): Shape {
  const dimensions = sizes.map((size, at): Dimension => {
    const start = starts[at];
    const length = subsizes[at];
    if (size < 1 || length < 0 || start < 0 || start + length > size) {
      const part = `${length} items from ${start} on`;
      throw new MpiError(ERR.ARG, `dimension ${at} has ${size} items, and so not ${part}`);
    }
    return { size, pieces: (item) => [block(start * item.extent, length, item)] };
  });
  return arrayShape(dimensions, order, element);
}

/** How an array is dealt out to a grid of ranks. Each list has an entry for each dimension. */
export interface Distribution {
  sizes: number[];
  kinds: number[];
  blockLengths: number[];
  grid: number[];
}

/** The part of a distributed array that the rank at `coords` holds. */
export function darrayShape(
  { sizes, kinds, blockLengths, grid }: Distribution,
  coords: number[],
  order: number,
  element: Shape,
): Shape {
  const dimensions = sizes.map((size, at): Dimension => {
    const length = blockLength(kinds[at], blockLengths[at], size, grid[at]);
    const start = coords[at] * length;
    const cycle = grid[at] * length;
    const whole = Math.max(0, Math.floor((size - start - length) / cycle) + 1);
    const restStart = start + whole * cycle;
    const pieces = (shape: Shape): Piece[] => [
      { offset: start * shape.extent, count: whole, stride: cycle * shape.extent, length, shape },
      block(restStart * shape.extent, Math.max(0, size - restStart), shape),
    ];
    return { size, pieces };
  });
  return arrayShape(dimensions, order, element);
}

/** Every kind of distribution is a cyclic one with blocks of some length. */
function blockLength(kind: number, given: number, size: number, ranks: number): number {
  const isDefault = given === MPI.DISTRIBUTE_DFLT_DARG;
  if (size >= 1) {
    if (kind === MPI.DISTRIBUTE_NONE && ranks === 1) return size;
    if (kind === MPI.DISTRIBUTE_BLOCK && isDefault) return Math.ceil(size / ranks);
    if (kind === MPI.DISTRIBUTE_BLOCK && given * ranks >= size) return given;
    if (kind === MPI.DISTRIBUTE_CYCLIC && given > 0) return isDefault ? 1 : given;
  }
  throw new MpiError(ERR.ARG, `${size} items cannot be dealt out to ${ranks} ranks in that way`);
}
