/** Runs one program in the simulator, any number of times. */
import { checkSnapshotOptions } from "../program/launch_settings.ts";
import type { Outside } from "../program/outside/outside.ts";
import { checkProgram, type Program } from "../program/rank/rank.ts";
import { refuseCompiledOptions } from "../program/supervisor/program_code.ts";
import { locate } from "../runtime/modules/module_resolution.ts";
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

/** A compiled program that takes snapshots finds the same files in each run. The last run's stay. */
export class Series<T = unknown> {
  private latest: Outside | undefined;

  private constructor(private readonly subject: Subject<T>) {}

  static async of<T, R>(subject: Subject<T>, use: (series: Series<T>) => Promise<R>): Promise<R> {
    const series = new Series(subject);
    try {
      return await use(series);
    } finally {
      series.latest?.close();
    }
  }

  /**
   * Runs one simulation, and returns its error instead of throwing it. `incompleteReason` says why
   * `skein run` would not call the run a success even without an error.
   */
  async attempt(
    options: SimOptions,
    keepsValues = true,
  ): Promise<{ run: SimRun<T>; error?: SimulationError; incompleteReason?: string }> {
    const { subject } = this;
    this.latest?.takeFilesBack();
    this.latest?.close();
    this.latest = undefined;
    const simulation = new Simulation(options, keepsValues);
    checkSnapshotOptions(options);
    if (isCompiled(subject)) {
      this.latest = (await import("./compiled.ts")).serveCompiled(simulation, options);
    } else refuseCompiledOptions({ ...options, allowRead: undefined, allowWrite: undefined });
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

  /** As `attempt`, but throws the error. */
  async run(options: SimOptions): Promise<SimRun<T>> {
    const { run, error } = await this.attempt(options);
    if (error !== undefined) throw error;
    return run;
  }

  /** Returns a function that throws if a run's results are not those of a run without faults. */
  async comparer(options: SimOptions): Promise<(run: SimRun, options: SimOptions) => void> {
    const { subject } = this;
    const reference = await this.run({ ...options, faults: [], quiet: true, trace: false });
    const onlyPrints = isCompiled(subject);
    return (run, given) => {
      const found = difference(reference, run, onlyPrints);
      if (found === undefined) return;
      const message = `The results differ from those without faults: ${found}`;
      throw new SimulationError("JOB_FAILED", `${message}\n${replayHint(subject, given)}`, run);
    };
  }

  /** Tries a kill at each step. Without `keepsValues`, what the ranks return is dropped, as under `skein run`. */
  async explore(
    options: ExploreOptions<T>,
    keepsValues: boolean,
  ): Promise<{ runs: number; unfinished: number }> {
    const { kill = "rank", compare = false, check, ...rest } = options;
    if (kill !== "rank" && kill !== "node") throw new TypeError(`"kill" must be "rank" or "node"`);
    if (typeof compare !== "boolean") throw new TypeError(`"compare" must be true or false`);
    const checkResults = compare ? await this.comparer(rest) : undefined;
    let unfinished = 0;
    const tryWith = async (faults: Fault[]): Promise<SimRun<T>> => {
      const all = { quiet: true, ...rest, faults: [...rest.faults ?? [], ...faults] };
      const { run, error } = await this.attempt(all, keepsValues);
      if (error !== undefined) throw error;
      if (run.outcomes.every(({ status }) => status === "lost")) unfinished++;
      checkResults?.(run, all);
      try {
        await check?.(run);
      } catch (cause) {
        const message = `The check failed: ${messageOf(cause)}\n${replayHint(this.subject, all)}`;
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
}
