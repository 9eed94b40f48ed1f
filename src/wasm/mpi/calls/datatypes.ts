/** Makes derived datatypes, and tells about them. */
import { Grid } from "../../../mpi/comm/grid.ts";
import type { Binding, Call, Calls } from "../binding.ts";
import { ERR, MPI } from "../constants.ts";
import { darrayShape, subarrayShape } from "../datatypes/arrays.ts";
import { type Family, PREDEFINED } from "../datatypes/predefined.ts";
import { block, resize, type Shape, shapeOf, structOf } from "../datatypes/shape.ts";
import { checkCount, checkRank, MpiError } from "../errors.ts";
import { add, find, findOwn, isPredefined } from "../handles.ts";
import type { Datatype } from "../state.ts";
import { copyAttributes, deleteAttributes } from "./attributes.ts";
import { asInt } from "./completion.ts";

type Recipe = Datatype["recipe"];

const TYPE_CLASSES: Record<number, Family> = {
  [MPI.TYPECLASS_INTEGER]: "int",
  [MPI.TYPECLASS_REAL]: "float",
  [MPI.TYPECLASS_COMPLEX]: "complex",
};

const typeOf = (mpi: Binding, handle: number): Datatype => find(mpi.state.types, handle);

function register(mpi: Binding, shape: Shape, recipe: Recipe, isCommitted = false): Datatype {
  const type = { handle: 0, name: "", attributes: new Map(), shape, isCommitted, recipe };
  type.handle = add(mpi.state.types, type);
  return type;
}

function create(mpi: Binding, result: number, shape: Shape, recipe: Partial<Recipe>): void {
  mpi.checkResult(result);
  if (!Number.isSafeInteger(shape.size) || !Number.isSafeInteger(shape.extent)) {
    throw new MpiError(ERR.COUNT, "the datatype would have more than 2^53 bytes");
  }
  const whole = { integers: [], addresses: [], ...recipe } as Recipe;
  mpi.memory.setInt(result, register(mpi, shape, whole).handle);
}

/** `MPI_Type_vector`, or the form whose stride is in bytes. */
function vector(combiner: number, isInBytes: boolean): Call {
  return (mpi, count, length, stride, handle, result) => {
    const old = typeOf(mpi, handle);
    const { shape } = old;
    checkCount(count);
    checkCount(length, "the block length");
    const piece = {
      offset: 0,
      count,
      length,
      shape,
      stride: stride * (isInBytes ? 1 : shape.extent),
    };
    const integers = isInBytes ? [count, length] : [count, length, stride];
    const addresses = isInBytes ? [stride] : [];
    create(mpi, result, shapeOf([piece]), { combiner, integers, addresses, types: [old] });
  };
}

/** The four forms of `MPI_Type_indexed`. With `hasOneLength`, `lengths` is a number and no array. */
function indexed(combiner: number, isInBytes: boolean, hasOneLength: boolean): Call {
  return (mpi, count, lengths, displacements, handle, result) => {
    const old = typeOf(mpi, handle);
    const starts = mpi.memory.ints(displacements, checkCount(count));
    const given = hasOneLength ? [lengths] : mpi.memory.ints(lengths, count);
    for (const length of given) checkCount(length, "a block length");
    const unit = isInBytes ? 1 : old.shape.extent;
    const pieces = starts.map((start, at) =>
      block(start * unit, given[hasOneLength ? 0 : at], old.shape)
    );
    const integers = [count].concat(given, isInBytes ? [] : starts);
    const addresses = isInBytes ? starts : [];
    create(mpi, result, shapeOf(pieces), { combiner, integers, addresses, types: [old] });
  };
}

/** A call that gives two bounds of a datatype, as `MPI_Aint` or as `MPI_Count`. */
function bounds(read: (shape: Shape) => [number, number], isWide: boolean): Call {
  return (mpi, handle, ...results) => {
    for (const [at, value] of read(typeOf(mpi, handle).shape).entries()) {
      if (isWide) mpi.memory.setInt64(results[at], value);
      else mpi.memory.setInt(results[at], asInt(value));
    }
  };
}

const extentOf = ({ lb, extent }: Shape): [number, number] => [lb, extent];
const trueExtentOf = ({ trueLb, trueUb }: Shape): [number, number] => [trueLb, trueUb - trueLb];

function checkDimensions(count: number): number {
  if (count < 1) throw new MpiError(ERR.ARG, `the array has ${count} dimensions`);
  return count;
}

export const DATATYPES: Calls = {
  Type_contiguous(mpi, count, handle, result) {
    const old = typeOf(mpi, handle);
    const recipe = { combiner: MPI.COMBINER_CONTIGUOUS, integers: [count], types: [old] };
    create(mpi, result, shapeOf([block(0, checkCount(count), old.shape)]), recipe);
  },

  Type_vector: vector(MPI.COMBINER_VECTOR, false),
  Type_create_hvector: vector(MPI.COMBINER_HVECTOR, true),
  Type_indexed: indexed(MPI.COMBINER_INDEXED, false, false),
  Type_create_hindexed: indexed(MPI.COMBINER_HINDEXED, true, false),
  Type_create_indexed_block: indexed(MPI.COMBINER_INDEXED_BLOCK, false, true),
  Type_create_hindexed_block: indexed(MPI.COMBINER_HINDEXED_BLOCK, true, true),

  Type_create_struct(mpi, count, ...arrays) {
    const result = arrays.pop()!;
    const [lengths, addresses, handles] = arrays.map((at) =>
      mpi.memory.ints(at, checkCount(count))
    );
    const types = handles.map((handle) => typeOf(mpi, handle));
    const pieces = types.map(({ shape }, at) =>
      block(addresses[at], checkCount(lengths[at], "a block length"), shape)
    );
    const integers = [count].concat(lengths);
    create(mpi, result, structOf(pieces), {
      combiner: MPI.COMBINER_STRUCT,
      integers,
      addresses,
      types,
    });
  },

  Type_create_subarray(mpi, count, ...args) {
    const [order, handle, result] = args.splice(3);
    const old = typeOf(mpi, handle);
    const [sizes, subsizes, starts] = args.map((at) => mpi.memory.ints(at, checkDimensions(count)));
    const shape = subarrayShape({ sizes, subsizes, starts }, order, old.shape);
    const integers = [count, ...sizes, ...subsizes, ...starts, order];
    create(mpi, result, shape, { combiner: MPI.COMBINER_SUBARRAY, integers, types: [old] });
  },

  Type_create_darray(mpi, size, rank, count, ...args) {
    const [order, handle, result] = args.splice(4);
    const old = typeOf(mpi, handle);
    const arrays = args.map((at) => mpi.memory.ints(at, checkDimensions(count)));
    const [sizes, kinds, blockLengths, grid] = arrays;
    const ranks = new Grid(grid, []);
    if (ranks.size !== size || grid.some((extent) => extent < 1)) {
      throw new MpiError(ERR.ARG, `a grid of ${grid.join(" × ")} does not have ${size} ranks`);
    }
    const coords = ranks.coordsOf(checkRank(rank, size));
    const shape = darrayShape({ sizes, kinds, blockLengths, grid }, coords, order, old.shape);
    const integers = [size, rank, count, ...arrays.flat(), order];
    create(mpi, result, shape, { combiner: MPI.COMBINER_DARRAY, integers, types: [old] });
  },

  Type_create_resized(mpi, handle, lb, extent, result) {
    const old = typeOf(mpi, handle);
    const recipe = { combiner: MPI.COMBINER_RESIZED, addresses: [lb, extent], types: [old] };
    create(mpi, result, resize(old.shape, lb, extent), recipe);
  },

  *Type_dup(mpi, handle, result) {
    const old = typeOf(mpi, handle);
    mpi.memory.setInt(result, MPI.DATATYPE_NULL);
    const attributes = yield* copyAttributes(old);
    const recipe = { combiner: MPI.COMBINER_DUP, integers: [], addresses: [], types: [old] };
    const copy = register(mpi, old.shape, recipe, old.isCommitted);
    copy.attributes = attributes;
    mpi.memory.setInt(result, copy.handle);
  },

  Type_commit(mpi, pointer) {
    typeOf(mpi, mpi.memory.int(pointer)).isCommitted = true;
  },

  *Type_free({ state, memory }, pointer) {
    const type = findOwn(state.types, memory.int(pointer));
    yield* deleteAttributes(type);
    state.types.items.delete(type.handle);
    state.frees++;
    memory.setInt(pointer, MPI.DATATYPE_NULL);
  },

  Type_size: (mpi, type, result) => mpi.memory.setInt(result, asInt(typeOf(mpi, type).shape.size)),
  Type_size_x: (mpi, type, result) => mpi.memory.setInt64(result, typeOf(mpi, type).shape.size),
  Type_get_extent: bounds(extentOf, false),
  Type_get_extent_x: bounds(extentOf, true),
  Type_get_true_extent: bounds(trueExtentOf, false),
  Type_get_true_extent_x: bounds(trueExtentOf, true),

  Type_get_envelope(mpi, handle, ...results) {
    const { integers, addresses, types, combiner } = typeOf(mpi, handle).recipe;
    const values = [integers.length, addresses.length, types.length, combiner];
    values.forEach((value, at) => mpi.memory.setInt(results[at], value));
  },

  Type_get_contents(mpi, handle, integerRoom, addressRoom, typeRoom, ...arrays) {
    const { integers, addresses, types } = typeOf(mpi, handle).recipe;
    if (isPredefined(handle)) throw new MpiError(ERR.TYPE, "a predefined datatype has no contents");
    if (
      integerRoom < integers.length || addressRoom < addresses.length || typeRoom < types.length
    ) {
      throw new MpiError(ERR.ARG, "the arrays are shorter than MPI_Type_get_envelope says");
    }
    // The program frees the derived ones, so each is a copy.
    const handles = types.map(({ handle, shape, recipe, isCommitted }) =>
      isPredefined(handle) ? handle : register(mpi, shape, recipe, isCommitted).handle
    );
    [integers, addresses, handles].forEach((values, at) => mpi.memory.setInts(arrays[at], values));
  },

  Type_match_size({ memory }, typeClass, size, result) {
    const match = [...PREDEFINED.values()].findLast(({ family, shape }) =>
      family === TYPE_CLASSES[typeClass] && shape.size === size
    );
    if (match === undefined) throw new MpiError(ERR.ARG, `that class has no type of ${size} bytes`);
    memory.setInt(result, match.handle);
  },

  Get_address: ({ memory }, location, result) => memory.setInt(result, location),
};
