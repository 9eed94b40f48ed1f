const SLAB_BYTES = 64 * 1024;
let slab = new ArrayBuffer(SLAB_BYTES);
let slabView = new DataView(slab);
let used = 0;

export const NO_BYTES: Uint8Array = new Uint8Array(0);

/** Fresh bytes for short-lived use. Small requests share a buffer, since buffers are costly. */
export function allocate(length: number): Uint8Array {
  if (length > SLAB_BYTES / 8) return new Uint8Array(length);
  if (used + length > SLAB_BYTES) {
    slab = new ArrayBuffer(SLAB_BYTES);
    slabView = new DataView(slab);
    used = 0;
  }
  const bytes = new Uint8Array(slab, used, length);
  used += length + 7 & ~7;
  return bytes;
}

/** The arrays from `allocateAfter` whose headroom is still free. */
const WITH_HEADROOM = new WeakSet<Uint8Array>();

/** Like `allocate`, but if the array is large, `withHeadroom` can extend it without a copy. */
export function allocateAfter(headroom: number, length: number): Uint8Array {
  if (length <= SLAB_BYTES / 8) return allocate(length);
  const bytes = new Uint8Array(new ArrayBuffer(headroom + length), headroom);
  WITH_HEADROOM.add(bytes);
  return bytes;
}

/**
 * Like `concat`, but the result may share memory with `parts`. An array's headroom is given out only
 * once, so a later call never changes what an earlier one has returned.
 */
export function withHeadroom(parts: readonly Uint8Array[], headroom: number): Uint8Array {
  const [first] = parts;
  const isFree = parts.length === 1 && first.length > SLAB_BYTES / 8 &&
    first.byteOffset === headroom && WITH_HEADROOM.delete(first);
  return isFree ? new Uint8Array(first.buffer) : concat(parts, headroom);
}

/** A view of the whole buffer behind what `allocate` or `allocateAfter` has just returned. */
export function viewBehind(bytes: Uint8Array): DataView {
  return bytes.length > SLAB_BYTES / 8 ? new DataView(bytes.buffer) : slabView;
}

export function bytesOf(view: ArrayBufferView): Uint8Array {
  return new Uint8Array(view.buffer, view.byteOffset, view.byteLength);
}

/** `target.set(bytes, at)`, which for a few bytes costs more than a loop. */
export function copyBytes(target: Uint8Array, at: number, bytes: Uint8Array): void {
  const { length } = bytes;
  if (length > 16) target.set(bytes, at);
  else for (let index = 0; index < length; index++) target[at + index] = bytes[index];
}

export function viewOf(bytes: Uint8Array): DataView {
  return new DataView(bytes.buffer, bytes.byteOffset, bytes.byteLength);
}

export function lengthOf(parts: readonly Uint8Array[]): number {
  return parts.reduce((sum, part) => sum + part.length, 0);
}

/** Lays `parts` end to end in `target`, from the offset `at`. */
export function fillWith(target: Uint8Array, parts: readonly Uint8Array[], at = 0): Uint8Array {
  for (const part of parts) {
    target.set(part, at);
    at += part.length;
  }
  return target;
}

/** Joins `parts`, after `headroom` bytes that the caller fills. */
export function concat(parts: readonly Uint8Array[], headroom = 0): Uint8Array {
  return fillWith(allocate(headroom + lengthOf(parts)), parts, headroom);
}
