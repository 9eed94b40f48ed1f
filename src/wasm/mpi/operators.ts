/** Turns an `MPI_Op` and a datatype into the operator and the arrays of one of Skein's reductions. */
import type { Operator } from "../../collectives/operators.ts";
import type { TypedArray } from "../../wire/arrays.ts";
import type { Binding } from "./binding.ts";
import { ERR } from "./constants.ts";
import { type Buffer, pack, unpack } from "./datatypes/buffers.ts";
import { type Family, PREDEFINED } from "./datatypes/predefined.ts";
import { reach, type Shape } from "./datatypes/shape.ts";
import { MpiError } from "./errors.ts";
import { find } from "./handles.ts";

type Name = Extract<Operator<unknown>, string>;

const INTEGERS: Family[] = ["int", "uint"];

/** The predefined operators: Skein's name for each, and the datatypes that it applies to. */
export const OPERATORS: ReadonlyMap<number, [mpiName: string, Name, Family[]]> = new Map([
  [0x21, ["SUM", "sum", [...INTEGERS, "float", "complex"]]],
  [0x22, ["MIN", "min", [...INTEGERS, "float"]]],
  [0x23, ["MAX", "max", [...INTEGERS, "float"]]],
  [0x24, ["PROD", "prod", [...INTEGERS, "float", "complex"]]],
  [0x28, ["BAND", "and", [...INTEGERS, "bytes"]]],
  [0x29, ["BOR", "or", [...INTEGERS, "bytes"]]],
  [0x2a, ["BXOR", "xor", [...INTEGERS, "bytes"]]],
  [0x30, ["LAND", "land", [...INTEGERS, "bool"]]],
  [0x31, ["LOR", "lor", [...INTEGERS, "bool"]]],
  [0x32, ["LXOR", "lxor", [...INTEGERS, "bool"]]],
  [0x38, ["MINLOC", "minloc", ["pair"]]],
  [0x39, ["MAXLOC", "maxloc", ["pair"]]],
]);

interface ArrayType {
  new (buffer: ArrayBuffer, offset: number, length: number): TypedArray;
  BYTES_PER_ELEMENT: number;
}

const SIGNED = { 1: Int8Array, 2: Int16Array, 4: Int32Array, 8: BigInt64Array };
const UNSIGNED = { 1: Uint8Array, 2: Uint16Array, 4: Uint32Array, 8: BigUint64Array };

/** By family and size. */
const ARRAYS: Partial<Record<Family, Record<number, ArrayType | undefined>>> = {
  int: SIGNED,
  uint: UNSIGNED,
  bool: UNSIGNED,
  bytes: UNSIGNED,
  float: { 4: Float32Array, 8: Float64Array },
};

export interface Reduction {
  operator: Operator<TypedArray>;
  /** The kind of array that the operator works on. */
  Elements: ArrayType;
}

/** Combines `count` items at `from` into those at `into`. `spare` is the address of 8 free bytes. */
type Kernel = (from: number, into: number, count: number, spare: number) => void;

export function reductionOf(mpi: Binding, op: number, type: number): Reduction {
  const { instance, memory } = mpi;
  const shape = mpi.shape(type);
  const predefined = OPERATORS.get(op);
  if (predefined === undefined) {
    const userFunction = instance.functionAt(find(mpi.state.ops, op).pointer)!;
    return inModule(mpi, shape, (from, into, count, spare) => {
      memory.setInts(spare, [count, type]);
      userFunction(from, into, spare, spare + 4);
    });
  }
  const [mpiName, name, families] = predefined;
  const basic = PREDEFINED.get(shape.basic ?? 0);
  if (basic === undefined || !families.includes(basic.family)) {
    const what = basic === undefined ? "a datatype of mixed elements" : `MPI_${basic.name}`;
    throw new MpiError(ERR.OP, `MPI_${mpiName} does not apply to ${what}`);
  }
  const Elements = ARRAYS[basic.family]?.[basic.shape.size];
  if (Elements !== undefined) return { operator: name, Elements };
  // JavaScript has no arrays of pairs, complex numbers or long doubles, so stubs.c combines those.
  return inModule(
    mpi,
    basic.shape,
    (from, into, count) => instance.exports.skein_combine(op, basic.handle, from, into, count),
  );
}

/** An operator on packed bytes, which it lays out in the module's memory for the kernel. */
function inModule({ instance, memory }: Binding, shape: Shape, kernel: Kernel): Reduction {
  const operator = (earlier: TypedArray, later: TypedArray): TypedArray => {
    if (earlier.length !== later.length) {
      const lengths = `one rank gave ${earlier.length} bytes, and another ${later.length}`;
      throw new MpiError(ERR.NOT_SAME, `the ranks' counts differ: ${lengths}`);
    }
    if (later.length === 0) return later;
    const count = later.length / shape.size;
    const [low, high] = reach(shape, count);
    // Each operand keeps the alignment that it would have at an address from malloc.
    const start = Math.floor(low / 16) * 16;
    const room = Math.ceil((high - start) / 16) * 16;
    const scratch = 2 * room < 2 ** 31 ? instance.allocate(2 * room + 8) : 0;
    if (scratch === 0) throw new MpiError(ERR.NO_MEM, "there is no memory for the operands");
    const from: Buffer = { address: scratch - start, count, shape };
    const into: Buffer = { address: scratch + room - start, count, shape };
    unpack(memory, from, earlier as Uint8Array);
    unpack(memory, into, later as Uint8Array);
    instance.nested(() => kernel(from.address, into.address, count, scratch + 2 * room));
    const result = pack(memory, into);
    instance.free(scratch);
    return result;
  };
  return { operator, Elements: Uint8Array };
}

/** The same bytes as an array of elements, or undefined if they are not aligned for that. */
export function asElements(bytes: Uint8Array, { Elements }: Reduction): TypedArray | undefined {
  const size = Elements.BYTES_PER_ELEMENT;
  if (bytes.byteOffset % size !== 0) return undefined;
  return new Elements(bytes.buffer as ArrayBuffer, bytes.byteOffset, bytes.length / size);
}
