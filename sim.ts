/**
 * Runs a program, unchanged, on a virtual clock and network, with the faults that you choose.
 *
 * @module
 */
import "./src/wire/engine.ts";

export { explore, simulate } from "./src/sim/simulate.ts";
export type { ExploreOptions } from "./src/sim/simulate.ts";
export { SimulationError } from "./src/sim/options.ts";
export type { SimOptions, SimRun } from "./src/sim/options.ts";
export type { Fault } from "./src/sim/faults.ts";
