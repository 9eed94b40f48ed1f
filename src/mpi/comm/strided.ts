/** Messages whose elements lie at regular steps in an array, as with `MPI_Type_vector`. */
import { checkFits } from "../../collectives/into.ts";
import { arrayLike, isTypedArray, type TypedArray } from "../../wire/arrays.ts";
import { checkInteger, show } from "../../wire/errors.ts";
import { checkKeys } from "../options.ts";
import type { Strided } from "./messages.ts";

const KEYS = ["start", "count", "length", "stride"];
/** A block of this many words is copied by `set`, and a shorter one by a loop. */
const LONG_BLOCK_WORDS = 64;

type Words = Uint8Array | Uint16Array | Uint32Array;

/** Checks that the blocks lie in `array`, and returns them with their defaults filled in. */
export function checkStrided(name: string, array: unknown, strided: Strided): Required<Strided> {
  checkKeys('"strided"', strided, KEYS);
  if (!isTypedArray(array)) {
    throw new TypeError(`A strided call needs a typed array as ${name}, not ${show(array)}`);
  }
  const { start = 0, count, length = 1, stride } = strided;
  checkInteger('"start"', start, 0, Number.MAX_SAFE_INTEGER);
  checkInteger('"count"', count, 0, Number.MAX_SAFE_INTEGER);
  checkInteger('"length"', length, 0, Number.MAX_SAFE_INTEGER);
  checkInteger('"stride"', stride, length, Number.MAX_SAFE_INTEGER);
  const end = count * length === 0 ? 0 : start + (count - 1) * stride + length;
  if (end <= array.length) return { start, count, length, stride };
  throw new RangeError(`The strided blocks need ${end} elements, but ${name} has ${array.length}`);
}

/** The blocks of `data`, end to end in a new array. */
export function packStrided(data: unknown, strided: Strided): TypedArray {
  const blocks = checkStrided("the data", data, strided);
  const packed = arrayLike(data as TypedArray, blocks.count * blocks.length);
  copyBlocks(data as TypedArray, packed, blocks, true);
  return packed;
}

/** Makes a function that spreads a message over the blocks of `into`, or throws as `recv` does. */
export function unpackerFor(into: TypedArray, strided: Strided): (data: unknown) => TypedArray {
  const blocks = checkStrided('"into"', into, strided);
  return (data) => {
    const packed = checkFits(data, into, blocks.count * blocks.length);
    copyBlocks(into, packed, blocks, false);
    return packed;
  };
}

/** Copies as many elements as `packed` has, out of the blocks of `whole` or into them. */
function copyBlocks(
  whole: TypedArray,
  packed: TypedArray,
  { start, length, stride }: Required<Strided>,
  isPacking: boolean,
): void {
  const from = wordsOf(isPacking ? whole : packed);
  const to = wordsOf(isPacking ? packed : whole);
  const scale = whole.BYTES_PER_ELEMENT / from.BYTES_PER_ELEMENT;
  for (let done = 0, at = start; done < packed.length; done += length, at += stride) {
    const words = scale * Math.min(length, packed.length - done);
    const source = scale * (isPacking ? at : done);
    const target = scale * (isPacking ? done : at);
    if (words >= LONG_BLOCK_WORDS) to.set(from.subarray(source, source + words), target);
    else for (let word = 0; word < words; word++) to[target + word] = from[source + word];
  }
}

/** An array as integers, which keep every bit of a NaN and need no bigints. */
function wordsOf({ buffer, byteOffset, byteLength, BYTES_PER_ELEMENT }: TypedArray): Words {
  if (BYTES_PER_ELEMENT === 1) return new Uint8Array(buffer, byteOffset, byteLength);
  if (BYTES_PER_ELEMENT === 2) return new Uint16Array(buffer, byteOffset, byteLength / 2);
  return new Uint32Array(buffer, byteOffset, byteLength / 4);
}
