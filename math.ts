/**
 * Functions that have the same bits on every engine and in every release, and are right to within 2
 * units in the last place. A job with `math: "fast"` finds the first five in `Math` too.
 *
 * ```ts
 * const path = brownianBridge(rng.sobol(64).nextNormal());
 * const stock = 100 * exp(0.03 + 0.2 * path[63]);
 * ```
 *
 * @module
 */
export { exp, log, pow } from "./src/math/exponential.ts";
export { cos, sin } from "./src/math/trigonometry.ts";
export { normalCdf, normalQuantile } from "./src/math/normal.ts";
export { brownianBridge } from "./src/math/bridge.ts";
