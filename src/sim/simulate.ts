import { checkKeys, OPTION_NAMES } from "../mpi/options.ts";
import { locate } from "../runtime/modules/module_resolution.ts";
import { checkSnapshotOptions } from "../program/launch_settings.ts";
import { refuseCompiledOptions } from "../program/supervisor/program_code.ts";
import { checkProgram, type Program } from "../program/rank/rank.ts";
import { readCompiled } from "../wasm/module/compiled_file.ts";
import { JobFailedError, messageOf, stackOf } from "../wire/errors.ts";
import { seededRandom } from "./clock.ts";
import { difference } from "./compare.ts";
import { type Fault, rankAt } from "./faults.ts";
import { type SimOptions, type SimRun, SimulationError } from "./options.ts";
import { replayHint } from "./replay.ts";
import { Simulation } from "./simulation.ts";

/** A program, or the path or URL of a module whose default export is one. */
export type Subject<T = unknown> = Program<T> | string | URL;

/** How to explore a program. */
export interface ExploreOptions<T = unknown> extends SimOptions {
  /** Whether to kill the rank alone (default) or its whole node. */
  kill?: "rank" | "node";
  /**
   * Fails a run in which no rank finishes, or whose results differ from those of the run without
   * any faults: what each rank returns, and the last line that it prints. Default false.
   */
  compare?: boolean;
  /** Called with every run that ends. It should throw if the outcomes are wrong. */
  check?(run: SimRun<T>): void | Promise<void>;
}

const KEYS = [
  "ranks",
  "nodes",
  "spares",
  "seed",
  "faults",
  "args",
  "allowRead",
  "allowWrite",
  "recovery",
  "checkpointIntervalMs",
  "failureTimeoutMs",
  "latencyMs",
  "maxTimeMs",
  "maxSteps",
  "lanes",
  "sharedMemory",
  "trace",
  "quiet",
  ...OPTION_NAMES,
];

let instances = 0;

function isCompiled(subject: Subject): boolean {
  return typeof subject !== "function" && readCompiled(locate(subject).module) !== undefined;
}

/** Each rank gets its own instance of a module, as it would on its own thread. */
async function load(subject: Subject, index: number, options: SimOptions): Promise<Program> {
  if (typeof subject === "function") return subject;
  const { module, name } = locate(subject);
  const compiled = readCompiled(module);
  if (compiled) return await (await import("./compiled.ts")).loadCompiled(compiled, name, options);
  const { random } = Math;
  try {
    Math.random = seededRandom(options.seed ?? 0, -2 - index);
    const exports = await import(`${module}?instance=${instances++}`).catch((error) => {
      throw new JobFailedError(`${name} threw ${stackOf(error)}`);
    });
    const complaint = checkProgram(exports.default, name);
    if (complaint !== undefined) throw new JobFailedError(complaint, 2);
    return exports.default;
  } finally {
    Math.random = random;
  }
}

/**
 * Runs one simulation, and returns its error instead of throwing it. `incompleteReason` says why `skein run`
 * would not call the run a success even without an error.
 */
export async function attempt<T>(
  subject: Subject<T>,
  options: SimOptions,
  keepsValues = true,
): Promise<{ run: SimRun<T>; error?: SimulationError; incompleteReason?: string }> {
  const simulation = new Simulation(options, keepsValues);
  checkSnapshotOptions(options);
  if (isCompiled(subject)) (await import("./compiled.ts")).serveCompiled(simulation, options);
  else refuseCompiledOptions({ ...options, allowRead: undefined, allowWrite: undefined });
  const programs: Program[] = [];
  for (const rank of simulation.world.actors.keys()) {
    programs.push(await load(subject, rank, options));
  }
  const { run, problem } = await simulation.run(
    programs,
    (module, index) => load(module || subject, index, options),
  );
  const { incompleteReason } = simulation.tracker;
  const error = problem &&
    new SimulationError(problem.code, `${problem.message}\n${replayHint(subject, options)}`, run);
  return { run: run as SimRun<T>, error, incompleteReason };
}

/**
 * Runs a program on a virtual clock and network, in this thread.
 *
 * ```ts
 * const faults = [{ type: "crash", rank: 2, at: { step: 3 } }] as const;
 * const { outcomes } = await simulate(main, { ranks: 4, nodes: 2, faults });
 * ```
 *
 * @param subject A program, or the path or URL of its module. Given a function, all ranks share its
 *   module's variables.
 * @param options The ranks, the seed and the faults.
 * @returns The ranks' outcomes, and what the run cost.
 * @throws {SimulationError} If the run deadlocks or does not end, or a rank throws or aborts.
 * @throws {JobFailedError} If the module throws as it loads, or is not a program.
 * @throws {TypeError | RangeError} If an option or a fault is invalid.
 */
export async function simulate<T>(
  subject: Subject<T>,
  options: SimOptions = {},
): Promise<SimRun<T>> {
  checkKeys("simulate", options, KEYS);
  const { run, error } = await attempt(subject, options);
  if (error !== undefined) throw error;
  return run;
}

/**
 * Runs a program once as it is, and then once for each step of each rank, killing that rank just
 * before that step.
 *
 * @param subject A program, or the path or URL of its module.
 * @param options As for `simulate`, and also what to kill and how to check each run.
 * @returns How many runs there were, and in how many of them no rank finished.
 * @throws {SimulationError} For the first run that deadlocks or does not end. If there is none, for
 *   the first in which a rank throws or aborts, the results differ, or `check` throws.
 * @throws {JobFailedError} If the module throws as it loads, or is not a program.
 * @throws {TypeError | RangeError} If an option or a fault is invalid.
 */
export async function explore<T>(
  subject: Subject<T>,
  options: ExploreOptions<T> = {},
): Promise<{ runs: number; unfinished: number }> {
  checkKeys("explore", options, [...KEYS, "kill", "compare", "check"]);
  return await exploreWith(subject, options, true);
}

/** Returns a function that throws if a run's results are not those of a run without faults. */
export async function comparer(
  subject: Subject,
  options: SimOptions,
): Promise<(run: SimRun, options: SimOptions) => void> {
  const reference = await simulate(subject, { ...options, faults: [], quiet: true, trace: false });
  const onlyPrints = isCompiled(subject);
  return (run, given) => {
    const found = difference(reference, run, onlyPrints);
    if (found === undefined) return;
    const message = `The results differ from those without faults: ${found}`;
    throw new SimulationError("JOB_FAILED", `${message}\n${replayHint(subject, given)}`, run);
  };
}

/** As `explore`. Without `keepsValues`, what the ranks return is dropped, as under `skein run`. */
export async function exploreWith<T>(
  subject: Subject<T>,
  options: ExploreOptions<T>,
  keepsValues: boolean,
): Promise<{ runs: number; unfinished: number }> {
  const { kill = "rank", compare = false, check, ...rest } = options;
  if (kill !== "rank" && kill !== "node") throw new TypeError(`"kill" must be "rank" or "node"`);
  if (typeof compare !== "boolean") throw new TypeError(`"compare" must be true or false`);
  const checkResults = compare ? await comparer(subject, rest) : undefined;
  let unfinished = 0;
  const tryWith = async (faults: Fault[]): Promise<SimRun<T>> => {
    const all = { quiet: true, ...rest, faults: [...rest.faults ?? [], ...faults] };
    const { run, error } = await attempt(subject, all, keepsValues);
    if (error !== undefined) throw error;
    if (run.outcomes.every(({ status }) => status === "lost")) unfinished++;
    checkResults?.(run, all);
    try {
      await check?.(run);
    } catch (cause) {
      const message = `The check failed: ${messageOf(cause)}\n${replayHint(subject, all)}`;
      throw Object.assign(new SimulationError("JOB_FAILED", message, run), { cause });
    }
    return run;
  };
  const { steps } = await tryWith([]);
  const { world } = new Simulation(rest);
  let runs = 1;
  let firstFailure: unknown;
  for (const [index, count] of steps.entries()) {
    const rank = rankAt(index, world.actors.length);
    for (let step = 0; step < count; step++, runs++) {
      const fault: Fault = kill === "rank"
        ? { type: "crash", rank, at: { step } }
        : { type: "kill", rank, at: { step } };
      await tryWith([fault]).catch((error) => {
        if (!(error instanceof SimulationError) || error.code !== "JOB_FAILED") throw error;
        firstFailure ??= error;
      });
    }
  }
  if (firstFailure !== undefined) throw firstFailure;
  return { runs, unfinished };
}
