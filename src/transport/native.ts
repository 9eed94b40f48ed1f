/** Two speed-ups for rings that need Deno's FFI. Rings also work without them. */

/**
 * The same memory as an ordinary array, valid while the shared buffer lives. The engine copies shared
 * memory a word at a time, or a byte at a time if it is not aligned.
 */
export function unshared(shared: Uint8Array): Uint8Array {
  try {
    const pointer = Deno.UnsafePointer.of(shared as BufferSource);
    return new Uint8Array(Deno.UnsafePointerView.getArrayBuffer(pointer!, shared.length));
  } catch {
    return shared;
  }
}

const ALIASES = new WeakMap<SharedArrayBuffer, ArrayBufferLike>();

/** Applies `unshared` if the array is in shared memory, and caches the result for its buffer. */
export function plain(bytes: Uint8Array): Uint8Array {
  const { buffer } = bytes;
  if (!(buffer instanceof SharedArrayBuffer) || buffer.growable) return bytes;
  if (!ALIASES.has(buffer)) ALIASES.set(buffer, unshared(new Uint8Array(buffer)).buffer);
  return new Uint8Array(ALIASES.get(buffer)!, bytes.byteOffset, bytes.length);
}

/** Returns `sched_yield`, which offers this thread's core to another thread, if it is available. */
export function coreYielder(): (() => void) | undefined {
  try {
    const library = Deno.build.os === "darwin" ? "libSystem.dylib" : "libc.so.6";
    return Deno.dlopen(library, { sched_yield: { parameters: [], result: "void" } }).symbols
      .sched_yield;
  } catch {
    return undefined;
  }
}
