/** Moves a program's buffers to and from messages, which hold their bytes without any gaps. */
import { MAX_MESSAGE_BYTES } from "../../../wire/limits.ts";
import { BadPointer, type Memory, NULL_BYTES } from "../../module/memory.ts";
import { ERR } from "../constants.ts";
import { checkCount, MpiError, truncated } from "../errors.ts";
import { forEachRun, isRun, reach, type Shape } from "./shape.ts";

/** `count` items of a datatype, all of which lie within the memory. */
export interface Buffer {
  address: number;
  count: number;
  shape: Shape;
}

/** Up to this length a loop copies a run more quickly than a view and `set` do. */
const SHORT_RUN_BYTES = 32;

/** `offset` is added to the pointer, in bytes. */
export function bufferAt(
  memory: Memory,
  pointer: number,
  count: number,
  shape: Shape,
  offset = 0,
): Buffer {
  const bytes = checkCount(count) * shape.size;
  if (bytes === 0) return { address: 0, count: 0, shape };
  const [low, high] = reach(shape, count);
  // Addresses wrap round at 4 GiB, as they do in the module. With `MPI_BOTTOM` that matters.
  const start = (pointer + offset + low) >>> 0;
  if (start < NULL_BYTES || start + high - low > memory.bytes.length) {
    throw new MpiError(ERR.BUFFER, new BadPointer(start, high - low).message);
  }
  if (bytes > MAX_MESSAGE_BYTES) {
    const limit = `a message holds at most ${MAX_MESSAGE_BYTES}`;
    throw new MpiError(ERR.COUNT, `the buffer has ${bytes} bytes, and ${limit}`);
  }
  return { address: start - low, count, shape };
}

export function sizeOf({ count, shape }: Buffer): number {
  return count * shape.size;
}

/** The buffer's own memory, if it has no gaps. */
export function viewOf(memory: Memory, buffer: Buffer): Uint8Array | undefined {
  const { address, count, shape } = buffer;
  if (!isRun(shape, count)) return undefined;
  return memory.view(address + shape.trueLb, count * shape.size);
}

/** A copy of the buffer's data. */
export function pack(memory: Memory, buffer: Buffer): Uint8Array {
  const view = viewOf(memory, buffer);
  if (view !== undefined) return view.slice();
  const { bytes } = memory;
  const packed = new Uint8Array(sizeOf(buffer));
  let done = 0;
  forEachRun(buffer.shape, buffer.address, buffer.count, (address, length) => {
    copy(bytes, address, packed, done, length);
    done += length;
  });
  return packed;
}

/** Spreads a message over the buffer. Of one that is too long it writes what fits, and throws. */
export function unpack(memory: Memory, buffer: Buffer, message: Uint8Array): void {
  const { address, count, shape } = buffer;
  const { bytes } = memory;
  let done = 0;
  if (count > 0) {
    const items = Math.min(count, Math.ceil(message.length / shape.size));
    forEachRun(shape, address, items, (start, room) => {
      const length = Math.min(room, message.length - done);
      // A message that was received in place is there already.
      const isThere = length > SHORT_RUN_BYTES && message.byteOffset + done === start &&
        message.buffer === bytes.buffer;
      if (!isThere) copy(message, done, bytes, start, length);
      done += length;
    });
  }
  if (done < message.length) throw truncated(message.length, sizeOf(buffer));
}

function copy(from: Uint8Array, start: number, to: Uint8Array, at: number, length: number): void {
  if (length > SHORT_RUN_BYTES) return to.set(from.subarray(start, start + length), at);
  for (let byte = 0; byte < length; byte++) to[at + byte] = from[start + byte];
}
