/** Packs data into a buffer of the program's and out again, as it is or in the format external32. */
import type { Binding, Calls } from "../binding.ts";
import { ERR } from "../constants.ts";
import { type Buffer, pack, sizeOf, unpack } from "../datatypes/buffers.ts";
import { PREDEFINED } from "../datatypes/predefined.ts";
import { forEachBasic } from "../datatypes/shape.ts";
import { checkCount, MpiError } from "../errors.ts";
import { find } from "../handles.ts";

/** The next bytes of a packed buffer, as many as `data` has. The position moves past them. */
function take(
  mpi: Binding,
  data: Buffer,
  pointer: number,
  size: number,
  position: number,
): Uint8Array {
  const start = mpi.memory.int(position);
  const bytes = sizeOf(data);
  if (start < 0 || start + bytes > size) {
    const place = `${bytes} bytes at position ${start}`;
    throw new MpiError(ERR.TRUNCATE, `a packed buffer of ${size} bytes does not hold ${place}`);
  }
  const view = mpi.memory.view(pointer + start, bytes);
  mpi.memory.setInt(position, start + bytes);
  return view;
}

function setSize(mpi: Binding, count: number, type: number, result: number): void {
  const bytes = checkCount(count) * find(mpi.state.types, type).shape.size;
  if (bytes >= 2 ** 31) throw new MpiError(ERR.COUNT, `${bytes} bytes are too many to pack`);
  mpi.memory.setInt(result, bytes);
}

function checkFormat({ memory }: Binding, format: number): void {
  if (memory.text(format) === "external32") return;
  throw new MpiError(ERR.ARG, `the only data representation is "external32"`);
}

/** Converts in place, either way. external32 has the sizes of wasm32, with the bytes reversed. */
function reverseNumbers(bytes: Uint8Array, { shape, count }: Buffer): Uint8Array {
  let done = 0;
  forEachBasic(shape, count, (basic, number) => {
    const { name } = PREDEFINED.get(basic.basic!)!;
    if (name === "AINT" || name === "WCHAR") {
      throw new MpiError(ERR.CONVERSION, `MPI_${name} has another size in external32`);
    }
    // The alignment is the size of a number, also where an element is two of them.
    for (const end = done + number * basic.size; done < end; done += basic.alignment) {
      bytes.subarray(done, done + basic.alignment).reverse();
    }
  });
  return bytes;
}

export const PACKING: Calls = {
  Pack(mpi, from, count, type, packed, size, position, comm) {
    mpi.comm(comm);
    const data = mpi.buffer(from, count, type);
    take(mpi, data, packed, size, position).set(mpi.dataOf(data, true));
  },

  Unpack(mpi, packed, size, position, to, count, type, comm) {
    mpi.comm(comm);
    const data = mpi.buffer(to, count, type);
    unpack(mpi.memory, data, take(mpi, data, packed, size, position));
  },

  Pack_size(mpi, count, type, comm, result) {
    mpi.comm(comm);
    setSize(mpi, count, type, result);
  },

  Pack_external(mpi, format, from, count, type, packed, size, position) {
    checkFormat(mpi, format);
    const data = mpi.buffer(from, count, type);
    const converted = reverseNumbers(pack(mpi.memory, data), data);
    take(mpi, data, packed, size, position).set(converted);
  },

  Unpack_external(mpi, format, packed, size, position, to, count, type) {
    checkFormat(mpi, format);
    const data = mpi.buffer(to, count, type);
    unpack(mpi.memory, data, reverseNumbers(take(mpi, data, packed, size, position).slice(), data));
  },

  Pack_external_size(mpi, format, count, type, result) {
    checkFormat(mpi, format);
    setSize(mpi, count, type, result);
  },
};
