import { deriveContext } from "../../wire/ids.ts";

export type MathMode = "native" | "fast" | "portable" | "any";

type MathFunction = (...numbers: number[]) => number;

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

const NATIVE = Object.fromEntries(INEXACT.map((name) => [name, Math[name]]));
let installed: MathMode = "native";

/** Gives this thread the `Math` of a mode. Resolves to whether it had another until now. */
export async function useMath(mode: MathMode): Promise<boolean> {
  const wanted = mode === "fast" || mode === "portable" ? mode : "native";
  if (wanted === installed) return false;
  installed = wanted;
  Object.assign(Math, wanted === "native" ? NATIVE : await replacements(wanted));
  return true;
}

async function replacements(mode: MathMode): Promise<Record<string, MathFunction>> {
  const [{ default: loaders }, fast] = await Promise.all([
    import("./portable_math.cts"),
    mode === "fast" ? import("./fast_math.ts") : {},
  ]);
  const portable = INEXACT.map((name) => [name, standIn(name, loaders[name])]);
  return { ...Object.fromEntries(portable), ...fast };
}

/**
 * Loads a function at its first call, and then gives it its place in `Math`. A getter would make the
 * engine keep `Math` as a hash table, which slows every use of it.
 */
function standIn(name: typeof INEXACT[number], load: () => MathFunction): MathFunction {
  let loaded: MathFunction | undefined;
  return function call(...numbers) {
    loaded ??= load();
    if (Math[name] === call) Math[name] = loaded;
    return loaded(...numbers);
  };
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
  `Use the same runtime and version everywhere, or give the job math: "fast"`;
