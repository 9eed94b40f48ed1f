// Compares derived datatypes with the standard's own model: a list of every element and its place.
import { Buffer } from "node:buffer";
import fc from "fast-check";
import { expect, test } from "vitest";
import { Binding } from "../../src/wasm/mpi/binding.ts";
import { Memory } from "../../src/wasm/module/memory.ts";
import { CALLS } from "../../src/wasm/mpi/calls/mod.ts";
import { newState } from "../../src/wasm/mpi/state.ts";
import { MPI } from "../../src/wasm/mpi/constants.ts";
import { pack, unpack } from "../../src/wasm/mpi/datatypes/buffers.ts";
import { bytesIn, elementsIn } from "../../src/wasm/mpi/datatypes/shape.ts";

const BASICS = { 1: 0x243, 2: 0x208, 4: 0x209, 8: 0x214 };
const small = (least, most) => fc.integer({ min: least, max: most });
const blocks = fc.array(fc.tuple(small(0, 2), small(-6, 12)), { maxLength: 3 });
const dimension = fc.record({ start: small(0, 2), length: small(1, 2), after: small(0, 2) });
const dealt = fc.record({
  size: small(1, 7),
  ranks: small(1, 3),
  at: small(0, 2),
  block: small(0, 3),
});

const { type: recipes } = fc.letrec((tie) => {
  const old = tie("type");
  const kind = (name, fields) => fc.record({ kind: fc.constant(name), old, ...fields });
  return {
    type: fc.oneof(
      { maxDepth: 3 },
      fc.record({ kind: fc.constant("basic"), size: fc.constantFrom(1, 2, 4, 8) }),
      kind("contiguous", { count: small(0, 3) }),
      kind("vector", {
        count: small(0, 3),
        length: small(0, 2),
        stride: small(-4, 9),
        inBytes: fc.boolean(),
      }),
      kind("indexed", { blocks, inBytes: fc.boolean() }),
      kind("struct", { other: old, blocks }),
      kind("resized", { lb: small(-8, 8), extent: small(-4, 24) }),
      kind("subarray", {
        dimensions: fc.array(dimension, { minLength: 1, maxLength: 2 }),
        isC: fc.boolean(),
      }),
      kind("darray", {
        dimensions: fc.array(dealt, { minLength: 1, maxLength: 2 }),
        isC: fc.boolean(),
      }),
    ),
  };
});

/** Where the data starts and ends. An element is [offset, size]. */
function trueBounds({ elements }) {
  if (elements.length === 0) return { trueLb: 0, trueUb: 0 };
  const ends = elements.map(([offset, size]) => offset + size);
  return { trueLb: Math.min(...elements.map(([offset]) => offset)), trueUb: Math.max(...ends) };
}

/** Copies of models at offsets. Those without bounds set by hand count only if no other has any. */
function combine(copies, isPadded = false) {
  const elements = copies.flatMap(([at, { elements }]) =>
    elements.map(([offset, size]) => [at + offset, size])
  );
  const resized = copies.filter(([, model]) => model.isResized);
  const bounded = resized.length > 0
    ? resized
    : copies.filter(([, model]) => model.elements.length > 0);
  const lb = bounded.length > 0 ? Math.min(...bounded.map(([at, model]) => at + model.lb)) : 0;
  const ub = bounded.length > 0
    ? Math.max(...bounded.map(([at, model]) => at + model.lb + model.extent))
    : 0;
  const unit = isPadded && resized.length === 0
    ? Math.max(1, ...elements.map(([, size]) => size))
    : 1;
  return {
    elements,
    lb,
    extent: Math.ceil((ub - lb) / unit) * unit,
    isResized: resized.length > 0,
  };
}

const run = (start, length, model) =>
  Array.from({ length }, (_, at) => [start + at * model.extent, model]);

/** The cells of an array for which `holds` is true in every dimension, in the order of memory. */
function cells(sizes, isC, holds, model) {
  const order = isC ? [...sizes.keys()].reverse() : [...sizes.keys()];
  const total = sizes.reduce((a, b) => a * b);
  const held = [...Array(total).keys()].filter((cell) =>
    order.every((at) => {
      const index = cell % sizes[at];
      cell = Math.floor(cell / sizes[at]);
      return holds(at, index);
    })
  );
  const { elements } = combine(held.map((cell) => [cell * model.extent, model]));
  return { elements, lb: 0, extent: total * model.extent, isResized: true };
}

/** Makes the datatype through MPI's calls. Returns its handle and its model. */
function make(mpi, recipe) {
  if (recipe.kind === "basic") {
    const { size } = recipe;
    return [BASICS[size], { elements: [[0, size]], lb: 0, extent: size, isResized: false }];
  }
  const [old, model] = make(mpi, recipe.old);
  const [other, otherModel] = recipe.other ? make(mpi, recipe.other) : [];
  const call = (name, ...args) => {
    const pointers = args.map((arg, at) => {
      if (!Array.isArray(arg)) return arg;
      mpi.memory.setInts(2000 + 100 * at, arg);
      return 2000 + 100 * at;
    });
    CALLS[`Type_${name}`](mpi, ...pointers, 1500);
    return mpi.memory.int(1500);
  };
  const { count, length, stride, blocks = [], dimensions = [], isC, inBytes } = recipe;
  const unit = inBytes ? 1 : model.extent;
  const lists = [blocks.length, blocks.map(([length]) => length), blocks.map(([, start]) => start)];
  const field = (read) => dimensions.map(read);
  const order = isC ? MPI.ORDER_C : MPI.ORDER_FORTRAN;
  switch (recipe.kind) {
    case "contiguous":
      return [call("contiguous", count, old), combine(run(0, count, model))];
    case "vector": {
      const copies = [...Array(count).keys()].flatMap((at) =>
        run(at * stride * unit, length, model)
      );
      return [
        call(inBytes ? "create_hvector" : "vector", count, length, stride, old),
        combine(copies),
      ];
    }
    case "indexed": {
      const copies = blocks.flatMap(([length, start]) => run(start * unit, length, model));
      return [call(inBytes ? "create_hindexed" : "indexed", ...lists, old), combine(copies)];
    }
    case "struct": {
      const copies = blocks.flatMap(([length, start], at) =>
        run(start, length, at % 2 ? otherModel : model)
      );
      return [
        call("create_struct", ...lists, blocks.map((_, at) => at % 2 ? other : old)),
        combine(copies, true),
      ];
    }
    case "resized": {
      const { lb, extent } = recipe;
      return [call("create_resized", old, lb, extent), { ...model, lb, extent, isResized: true }];
    }
    case "subarray": {
      const sizes = field(({ start, length, after }) => start + length + after);
      const [lengths, starts] = [field(({ length }) => length), field(({ start }) => start)];
      const holds = (at, index) => index >= starts[at] && index < starts[at] + lengths[at];
      const handle = call("create_subarray", sizes.length, sizes, lengths, starts, order, old);
      return [handle, cells(sizes, isC, holds, model)];
    }
    case "darray": {
      const [sizes, grid] = [field(({ size }) => size), field(({ ranks }) => ranks)];
      const coords = field(({ at, ranks }) => at % ranks);
      const kinds = field(({ block }) =>
        block === 0 ? MPI.DISTRIBUTE_BLOCK : MPI.DISTRIBUTE_CYCLIC
      );
      const given = field(({ block }) => block || MPI.DISTRIBUTE_DFLT_DARG);
      const lengths = field(({ block, size, ranks }) => block || Math.ceil(size / ranks));
      const holds = (at, index) => Math.floor(index / lengths[at]) % grid[at] === coords[at];
      const [size, rank] = [
        grid[0] * (grid[1] ?? 1),
        coords[0] * (grid[1] ?? 1) + (coords[1] ?? 0),
      ];
      const handle = call(
        "create_darray",
        size,
        rank,
        sizes.length,
        sizes,
        kinds,
        given,
        grid,
        order,
        old,
      );
      return [handle, cells(sizes, isC, holds, model)];
    }
  }
}

const BASE = 1 << 22;
const PATTERN = Uint8Array.from({ length: 2 * BASE }, (_, at) => at * 7 + (at >> 8));

test("a derived datatype has the bounds of its type map, and moves exactly those bytes", () => {
  const memory = new Memory({ buffer: PATTERN.slice().buffer });
  let withGaps = 0;
  const property = fc.property(recipes, small(1, 3), fc.nat(), (recipe, count, cut) => {
    const mpi = new Binding(undefined, { memory }, undefined, false, undefined, newState());
    const [handle, model] = make(mpi, recipe);
    mpi.memory.setInt(1500, handle);
    CALLS.Type_commit(mpi, 1500);
    const shape = mpi.shape(handle);
    const bounds = ({ lb, extent, trueLb, trueUb }) =>
      [lb, extent, trueLb, trueUb].map((value) => value + 0);
    expect(bounds(shape)).toEqual(bounds({ ...model, ...trueBounds(model) }));

    const { elements } = combine(run(BASE, count, model));
    const places = elements.flatMap(([start, size]) =>
      Array.from({ length: size }, (_, at) => start + at)
    );
    const buffer = mpi.buffer(BASE, count, handle);
    expect([...pack(memory, buffer)]).toEqual(places.map((place) => PATTERN[place]));
    if (!shape.isDense) withGaps++;

    // A message that ends after some of the elements fills only those.
    const some = cut % (elements.length + 1);
    const bytes = elements.slice(0, some).reduce((sum, [, size]) => sum + size, 0);
    expect([elementsIn(shape, bytes), bytesIn(shape, some)]).toEqual([some, bytes]);
    const message = Uint8Array.from({ length: bytes }, (_, at) => at * 13 + 1);
    const [low, high] = [Math.min(BASE, ...places) - 16, Math.max(BASE, ...places) + 16];
    const expected = PATTERN.slice(low, high);
    message.forEach((byte, at) => expected[places[at] - low] = byte);
    unpack(memory, buffer, message);
    expect(Buffer.compare(memory.bytes.subarray(low, high), expected)).toBe(0);
    memory.bytes.set(PATTERN.subarray(low, high), low);
  });
  fc.assert(property, { seed: 1, numRuns: 1000 });
  expect(withGaps).toBeGreaterThan(200);
});
