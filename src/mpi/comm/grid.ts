import { checkInteger, show } from "../../wire/errors.ts";

/** The shape of a Cartesian grid. */
export interface CartesianOptions {
  /** The extent of each dimension. Those given as 0 are chosen, as evenly as the size allows. */
  dims: readonly number[];
  /** Whether each dimension wraps round, or one value for all. Default false. */
  periodic?: boolean | readonly boolean[];
}

/** The two ranks of a shift, in the form that `sendrecv` takes. */
export type Neighbours = { source: number | null; dest: number | null };

/** The geometry of a grid whose ranks are in row-major order. */
export class Grid {
  readonly size: number;

  constructor(readonly dims: readonly number[], readonly periodic: readonly boolean[]) {
    this.size = product(dims);
  }

  /** Checks the options, and chooses the extents that are given as 0 to suit this many `ranks`. */
  static of({ dims, periodic = false }: CartesianOptions, ranks: number): Grid {
    if (!Array.isArray(dims)) throw new TypeError(`"dims" must be an array, not ${show(dims)}`);
    const fixed = product(dims.filter((extent) => checkInteger("An extent", extent, 0, 2 ** 31)));
    const open = dims.filter((extent) => extent === 0).length;
    if (fixed > ranks || (open > 0 && ranks % fixed !== 0)) {
      throw new RangeError(`Cannot lay ${ranks} ranks on a grid of ${dims.join(" × ")}`);
    }
    const wraps = typeof periodic === "boolean" ? dims.map(() => periodic) : periodic;
    checkFlags("periodic", wraps, dims.length);
    const chosen = open === 0 ? [] : evenFactors(ranks / fixed, open, ranks)!;
    return new Grid(dims.map((extent) => extent || chosen.shift()!), [...wraps]);
  }

  coordsOf(rank: number): number[] {
    return this.dims.map((extent, at) =>
      Math.floor(rank / product(this.dims.slice(at + 1))) % extent
    );
  }

  rankOf(coords: readonly number[]): number | null {
    if (!Array.isArray(coords) || coords.length !== this.dims.length) {
      throw new RangeError(`The grid needs ${this.dims.length} coordinates`);
    }
    let rank = 0;
    for (const [at, extent] of this.dims.entries()) {
      const coord = checkInteger("A coordinate", coords[at], -(2 ** 31), 2 ** 31);
      if (!this.periodic[at] && (coord < 0 || coord >= extent)) return null;
      rank = rank * extent + (coord % extent + extent) % extent;
    }
    return rank;
  }

  /** The ranks `by` steps behind and ahead of `coords` in one dimension, or null beyond an edge. */
  shift(coords: readonly number[], dimension: number, by = 1): Neighbours {
    checkInteger("The dimension", dimension, 0, this.dims.length - 1);
    const at = (step: number) => this.rankOf(coords.with(dimension, coords[dimension] + step));
    return { source: at(-by), dest: at(by) };
  }

  /** The grid of the kept dimensions. */
  keep(flags: readonly boolean[]): Grid {
    checkFlags("keep", flags, this.dims.length);
    const isKept = (_: unknown, at: number): boolean => flags[at];
    return new Grid(this.dims.filter(isKept), this.periodic.filter(isKept));
  }
}

function checkFlags(name: string, flags: unknown, length: number): void {
  const areBooleans = Array.isArray(flags) && flags.every((flag) => typeof flag === "boolean");
  if (areBooleans && flags.length === length) return;
  throw new TypeError(`"${name}" must have one boolean for each of the ${length} dimensions`);
}

function product(numbers: readonly number[]): number {
  return numbers.reduce((a, b) => a * b, 1);
}

/** `count` factors of `n`, in descending order, with the largest as small as it can be. */
function evenFactors(n: number, count: number, limit: number): number[] | undefined {
  if (count === 1) return n <= limit ? [n] : undefined;
  for (let first = 1; first <= Math.min(n, limit); first++) {
    const rest = n % first === 0 ? evenFactors(n / first, count - 1, first) : undefined;
    if (rest !== undefined) return [first, ...rest];
  }
  return undefined;
}
