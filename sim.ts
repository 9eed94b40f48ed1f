/**
 * Runs a program, unchanged, on a virtual clock and network, with the faults that you choose.
 *
 * @module
 */
import "./src/wire/engine.ts";

export { explore, simulate } from "./src/sim/simulate.ts";
export type { ExploreOptions, Subject } from "./src/sim/series.ts";
export { SimulationError } from "./src/sim/options.ts";
export type { Latencies, SimOptions, SimRun } from "./src/sim/options.ts";
export type { Fault, FaultRank, Moment } from "./src/sim/faults.ts";
export type { Counts, Trace } from "./src/sim/recorder.ts";
export type { NodePlacement } from "./src/program/supervisor/placement.ts";
export type { Outcome } from "./src/program/supervisor/outcome_tracker.ts";
