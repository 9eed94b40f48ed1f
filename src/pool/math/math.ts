import { deriveContext } from "../../wire/ids.ts";

export type MathMode = "native" | "portable" | "any";

/** The functions whose last bit the language leaves to the engine. */
export const INEXACT = [
  "acos",
  "acosh",
  "asin",
  "asinh",
  "atan",
  "atan2",
  "atanh",
  "cbrt",
  "cos",
  "cosh",
  "exp",
  "expm1",
  "hypot",
  "log",
  "log10",
  "log1p",
  "log2",
  "pow",
  "sin",
  "sinh",
  "tan",
  "tanh",
] as const;

/** Replaces this thread's `Math`. Each function is loaded when it is first used. */
export async function usePortableMath(): Promise<void> {
  const { default: loaders } = await import("./portable_math.cts");
  for (const name of INEXACT) {
    Object.defineProperty(Math, name, {
      configurable: true,
      get: () =>
        Object.defineProperty(Math, name, { value: loaders[name](), writable: true })[name],
    });
  }
}

/** Two threads with the same fingerprint compute the same bits. Journals store it. */
export function fingerprint(mode: MathMode): string {
  if (mode !== "native") return mode;
  const result = new Float64Array(1);
  const words = new Uint32Array(result.buffer);
  let hash = 0;
  for (const name of INEXACT) {
    for (let step = 1; step <= 256; step++) {
      const value = Math[name](step % 2 ? step / 257 : step / 7, 3.3 - step / 64);
      // NaN has many bit patterns, and which one an engine gives does not matter.
      result[0] = Number.isNaN(value) ? 0 : value;
      hash = deriveContext(hash, words[0], words[1]);
    }
  }
  return `native ${hash.toString(16)}`;
}

/** Why a task may give other bits each time that it runs. */
export const USUAL_CAUSES =
  "The usual causes are Math.random, the clock, a variable that is kept from task to task, and files that change";

export const MATH_REMEDY =
  `Use the same runtime and version everywhere, or give the job math: "portable"`;
