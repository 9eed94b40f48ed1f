/**
 * Where a datatype's bytes lie. A shape is a tree as deep as the calls that made it, and not a list
 * of blocks, so a vector of a billion blocks is as small as one of two.
 */

/** `count` blocks that are `stride` bytes apart. Each holds `length` items of `shape`. */
export interface Piece {
  offset: number;
  count: number;
  stride: number;
  length: number;
  shape: Shape;
}

export interface Shape {
  /** The bytes of data in one item. */
  size: number;
  /** How many basic elements one item has. */
  elements: number;
  lb: number;
  extent: number;
  /** Where the data starts and ends, whatever the bounds say. */
  trueLb: number;
  trueUb: number;
  alignment: number;
  /** Whether its bounds were set by hand. They then outrank those of the shapes beside it. */
  isResized: boolean;
  /** Whether an item's bytes lie together and in order, so that one copy moves them. */
  isDense: boolean;
  /** The predefined datatype that all of it consists of, if there is one. */
  basic: number | undefined;
  /** Only those that hold data. A basic element has none. */
  pieces: Piece[];
}

export function basicShape(basic: number, size: number, alignment: number): Shape {
  const bounds = { lb: 0, extent: size, trueLb: 0, trueUb: size, isResized: false };
  return { ...bounds, size, elements: 1, alignment, isDense: true, basic, pieces: [] };
}

/** One block. */
export function block(offset: number, length: number, shape: Shape): Piece {
  return { offset, count: 1, stride: 0, length, shape };
}

export function shapeOf(given: Piece[]): Shape {
  const present = given.filter(({ count, length }) => count > 0 && length > 0);
  const pieces = present.filter(({ shape }) => shape.size > 0);
  const resized = present.filter(({ shape }) => shape.isResized);
  const [lb, ub] = span(
    resized.length > 0 ? resized : pieces,
    ({ lb, extent }) => [lb, lb + extent],
  );
  const [trueLb, trueUb] = span(pieces, ({ trueLb, trueUb }) => [trueLb, trueUb]);
  let size = 0;
  let elements = 0;
  let alignment = 1;
  let isDense = true;
  for (const piece of pieces) {
    const { offset, count, length, shape } = piece;
    isDense &&= isDensePiece(piece) && offset + shape.trueLb === trueLb + size;
    size += count * length * shape.size;
    elements += count * length * shape.elements;
    alignment = Math.max(alignment, shape.alignment);
  }
  const first = (pieces[0] ?? given[0])?.shape.basic;
  const basic = pieces.every(({ shape }) => shape.basic === first) ? first : undefined;
  const bounds = { lb, extent: ub - lb, trueLb, trueUb, isResized: resized.length > 0 };
  return { ...bounds, size, elements, alignment, isDense, basic, pieces };
}

/** Like `shapeOf`, with the padding that a compiler puts at the end of a struct. */
export function structOf(pieces: Piece[]): Shape {
  const shape = shapeOf(pieces);
  if (shape.isResized) return shape;
  return { ...shape, extent: Math.ceil(shape.extent / shape.alignment) * shape.alignment };
}

export function resize(shape: Shape, lb: number, extent: number): Shape {
  return { ...shape, lb, extent, isResized: true };
}

/** Whether `count` items, one after another, are one run of bytes. */
export function isRun(shape: Shape, count: number): boolean {
  return shape.isDense && (count <= 1 || shape.extent === shape.size);
}

/** The lowest offset, and the one after the highest, that `count` items touch. */
export function reach({ trueLb, trueUb, extent }: Shape, count: number): [number, number] {
  const last = (count - 1) * extent;
  return [trueLb + Math.min(0, last), trueUb + Math.max(0, last)];
}

/** Visits the runs of bytes of `count` items at `address`, in the order in which they are sent. */
export function forEachRun(
  shape: Shape,
  address: number,
  count: number,
  visit: (address: number, bytes: number) => void,
): void {
  if (isRun(shape, count)) return visit(address + shape.trueLb, count * shape.size);
  for (let item = 0; item < count; item++) {
    const start = address + item * shape.extent;
    if (shape.isDense) {
      visit(start + shape.trueLb, shape.size);
      continue;
    }
    for (const piece of shape.pieces) {
      for (let at = 0; at < piece.count; at++) {
        forEachRun(piece.shape, start + piece.offset + at * piece.stride, piece.length, visit);
      }
    }
  }
}

/** Visits the basic elements of `count` items in order, a stretch of equal ones at a time. */
export function forEachBasic(
  shape: Shape,
  count: number,
  visit: (basic: Shape, count: number) => void,
): void {
  if (shape.size === 0) return;
  if (shape.pieces.length === 0) return visit(shape, count);
  for (let item = 0; item < count; item++) {
    for (const piece of shape.pieces) forEachBasic(piece.shape, piece.count * piece.length, visit);
  }
}

/** How many basic elements the first `bytes` of a message hold. Undefined if they end within one. */
export function elementsIn(shape: Shape, bytes: number): number | undefined {
  if (shape.size === 0) return bytes === 0 ? 0 : undefined;
  let elements = Math.floor(bytes / shape.size) * shape.elements;
  let rest = bytes % shape.size;
  for (const piece of shape.pieces) {
    const taken = Math.min(rest, piece.count * piece.length * piece.shape.size);
    const inPiece = elementsIn(piece.shape, taken);
    if (inPiece === undefined) return undefined;
    elements += inPiece;
    rest -= taken;
  }
  return rest === 0 ? elements : undefined;
}

/** How many bytes the first `elements` basic elements of a message take. */
export function bytesIn(shape: Shape, elements: number): number {
  if (shape.size === 0) return 0;
  let bytes = Math.floor(elements / shape.elements) * shape.size;
  let rest = elements % shape.elements;
  for (const piece of shape.pieces) {
    const taken = Math.min(rest, piece.count * piece.length * piece.shape.elements);
    bytes += bytesIn(piece.shape, taken);
    rest -= taken;
  }
  return bytes;
}

function isDensePiece({ count, stride, length, shape }: Piece): boolean {
  return isRun(shape, length) && (count === 1 || stride === length * shape.size);
}

/** The least and the greatest of the `bounds` of all items of the pieces. */
function span(pieces: Piece[], bounds: (shape: Shape) => [number, number]): [number, number] {
  if (pieces.length === 0) return [0, 0];
  let least = Infinity;
  let greatest = -Infinity;
  for (const { offset, count, stride, length, shape } of pieces) {
    const [low, high] = bounds(shape);
    const lastBlock = (count - 1) * stride;
    const lastItem = (length - 1) * shape.extent;
    least = Math.min(least, offset + low + Math.min(0, lastBlock) + Math.min(0, lastItem));
    greatest = Math.max(greatest, offset + high + Math.max(0, lastBlock) + Math.max(0, lastItem));
  }
  return [least, greatest];
}
