/** The parts of `rng` that few jobs use. The package has them in a file of their own: see load.ts. */
export * from "./distributions.ts";
export { Sobol } from "./sobol.ts";
