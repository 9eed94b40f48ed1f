/** Loads the generators of wasm/random.ts, once for each thread and only when a number is drawn. */
import { WITH_SIMD, WITHOUT_SIMD } from "./kernel_code.ts";

/** The numbers in a block. It decides the bits of `rng`, so it can never change. */
export const BLOCK = 1024;

export type KernelName = "philoxUniforms" | "uniforms" | "normals";

/** Writes the first `count` numbers of a block, which must be a multiple of 8. */
type Kernel = (seed: number, stream: number, block: number, count: number) => void;

/** Unlike those of `Math`, these have the same bits on every engine. */
type PortableMath = Record<"exp" | "ln" | "log1p", (x: number) => number>;

export interface Kernels extends Record<KernelName, Kernel>, PortableMath {
  /** Where each kernel writes. The next call overwrites it. */
  output: Float64Array;
}

let loaded: Kernels | undefined;

export function kernels(): Kernels {
  return loaded ??= load();
}

function load(): Kernels {
  const bytesOf = (base64: string): Uint8Array<ArrayBuffer> => {
    const text = atob(base64);
    const bytes = new Uint8Array(text.length);
    for (let at = 0; at < text.length; at++) bytes[at] = text.charCodeAt(at);
    return bytes;
  };
  const simd = bytesOf(WITH_SIMD);
  const code = WebAssembly.validate(simd) ? simd : bytesOf(WITHOUT_SIMD);
  const { exports } = new WebAssembly.Instance(new WebAssembly.Module(code));
  const { buffer } = exports.memory as WebAssembly.Memory;
  return {
    ...exports as unknown as Kernels,
    output: new Float64Array(buffer, (exports.output as WebAssembly.Global).value, BLOCK),
  };
}
