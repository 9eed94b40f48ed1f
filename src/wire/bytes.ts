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

/** A view of the whole buffer behind what `allocate` has just returned. */
export function viewBehind(bytes: Uint8Array): DataView {
  return bytes.length > SLAB_BYTES / 8 ? new DataView(bytes.buffer) : slabView;
}

export function bytesOf(view: ArrayBufferView): Uint8Array {
  return new Uint8Array(view.buffer, view.byteOffset, view.byteLength);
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
