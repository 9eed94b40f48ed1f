import type { Random } from "../random/random.ts";
import type { Rng } from "../random/rng.ts";
import { encode } from "../wire/codec.ts";
import { checkChoice, messageOf, show } from "../wire/errors.ts";
import { findLoss } from "../wire/losses.ts";
import { RNG_STATE } from "../wire/rng_state.ts";
import type { MathMode } from "./math/math.ts";
import type { JobSpec } from "./protocol.ts";

/** What a task has beside its input. */
export interface TaskContext<State = unknown> {
  /** The task's position in the job, from 0. In a study, its row's. */
  index: number;
  /** In a study, which of its row's repeats the task is, from 0. Otherwise 0. */
  repeat: number;
  /** The task's own random numbers. They depend only on the job's seed, `index` and `repeat`. */
  rng: Rng;
  /** A second stream, independent of `rng`. It is slower, and has only uniform and normal numbers. */
  random: Random;
  /** The arguments after the job's name. */
  args: string[];
  /** Aborted when this host has been asked to leave, or the task has been cancelled. */
  signal: AbortSignal;
  /** What the job's `data` gave. Tasks must not change it, since a node's workers share it. */
  data: Uint8Array | undefined;
  /** What the job's `wasm` gave, compiled. */
  wasm: WebAssembly.Module | undefined;
  /**
   * Offers the task's state, as plain data, and the positions of `rng` and `random`. It is saved only
   * once the checkpoint interval has passed or the host is leaving, so it may be called often.
   *
   * @throws The reason of `signal`, to end a try that has been cancelled or whose host is leaving.
   */
  checkpoint(state: State): void;
  /** The state that an earlier try saved. The task must then go on from where it made that call. */
  restored: State | undefined;
}

/** Independent tasks, and how to fold their values. The default export of a job's module. */
export interface Job<Input = number, Value = unknown, Total = Value[], State = unknown> {
  /**
   * A count (each task's input is its index), the inputs, or a function that gives either. It may be
   * left out if the inputs come from a file or a grid, whose rows then take its place.
   */
  tasks?: Tasks<Input> | ((args: string[]) => Tasks<Input> | Promise<Tasks<Input>>);
  /** Computes one task. It may run more than once, and counts exactly once. */
  run(input: Input, context: TaskContext<State>): Value | Promise<Value>;
  /** The total before any task: plain data. Left out, it is the first task's value. */
  initial?: Total;
  /** Applied in the order of the tasks. Left out, the result is the array of the values. */
  reduce?(total: Total, value: Value): Total;
  /**
   * Ends the job as soon as it returns true. `total` is the total of the first `count` tasks. With
   * `until`, `tasks` may be `Infinity`.
   */
  until?(total: Total, count: number, args: string[]): boolean;
  /** What a task that has failed for good does to the job. Default `"fail"`. */
  onError?: "fail" | "skip";
  /**
   * `"fast"`: `Math` has the same bits on every engine, with the quick functions of `skein-mpi/math`.
   * `"portable"`: the same with slower ones. `"native"` (default): the engine's own, and a host whose
   * `Math` gives other bits is refused. `"any"`: the bits may depend on who ran what.
   */
  math?: MathMode;
  /** Bytes for all tasks. Only the starter calls it, and each node fetches them once. */
  data?(args: string[]): Uint8Array | Promise<Uint8Array>;
  /** Like `data`, for the bytes of a WebAssembly module. */
  wasm?(args: string[]): Uint8Array | Promise<Uint8Array>;
}

type Tasks<Input> = number | readonly Input[];

export type AnyJob = Job<unknown, unknown, unknown>;

/** Without `initial`, the total starts as the first task's value, and so has the values' type. */
export function defineJob<
  Input = number,
  Value = unknown,
  Total extends Value = Value,
  State = unknown,
>(
  job: Job<Input, Value, NoInfer<Total>, State> & { initial?: undefined; reduce: unknown },
): Job<Input, Value, Total, State>;
/**
 * Returns the job as it is. It only lets TypeScript infer the types.
 *
 * ```ts
 * export default defineJob({
 *   tasks: 1000,
 *   run: (_, { rng }) => rng.uniform(),
 *   initial: 0,
 *   reduce: (total, value) => total + value,
 * });
 * ```
 *
 * @param job It is checked when it is run, and not here.
 */
export function defineJob<Input = number, Value = unknown, Total = Value[], State = unknown>(
  job: Job<Input, Value, Total, State>,
): Job<Input, Value, Total, State>;
export function defineJob(job: AnyJob): AnyJob {
  return job;
}

/** Throws a `TypeError` that says what is wrong with a module's default export. */
function checkJob(job: unknown, name: string): AnyJob {
  if (typeof job !== "object" || job === null) {
    throw new TypeError(
      `${name} is not a job: its default export must be an object with "tasks" and "run", but ` +
        (job === undefined ? "it has none" : `it is ${show(job)}`) +
        (typeof job === "function" ? `. If it is a program, use "skein run"` : ""),
    );
  }
  const { run, reduce, until, initial, data, wasm, onError = "fail", math = "native" } =
    job as AnyJob;
  for (const [key, value] of Object.entries({ run, reduce, until, data, wasm })) {
    if (typeof value === "function" || (value === undefined && key !== "run")) continue;
    throw new TypeError(`The job's "${key}" must be a function, not ${show(value)}`);
  }
  checkChoice(`The job's "onError"`, onError, ["fail", "skip"]);
  checkChoice(`The job's "math"`, math, ["native", "fast", "portable", "any"]);
  if (initial !== undefined && reduce === undefined) {
    throw new TypeError(`The job has "initial" but no "reduce"`);
  }
  checkPlain(initial, `The job's "initial"`);
  return job as AnyJob;
}

/** An open pool's module exports its task function, and may export `math`, `data` and `wasm`. */
function checkTaskModule(exports: Record<string, unknown>, name: string): AnyJob {
  const { default: run, math, data, wasm } = exports;
  if (typeof run === "function") return checkJob({ tasks: 0, run, math, data, wasm }, name);
  throw new TypeError(`${name} must export a task function as its default, not ${show(run)}`);
}

export function jobOf(exports: Record<string, unknown>, { name, isOpen }: JobSpec): AnyJob {
  return isOpen ? checkTaskModule(exports, name) : checkJob(exports.default, name);
}

/** The inputs, or their number. */
export async function tasksOf(job: AnyJob, { args, study }: JobSpec): Promise<Tasks<unknown>> {
  const tasks = typeof job.tasks === "function" ? await job.tasks(args) : job.tasks;
  if (study !== undefined && (tasks === undefined || tasks === Infinity)) return 1;
  if (Array.isArray(tasks)) return tasks;
  if (tasks === Infinity && job.until === undefined) {
    throw new TypeError(`The job has "tasks: Infinity" but no "until", so it would never end`);
  }
  if (tasks === Infinity || (Number.isSafeInteger(tasks) && (tasks as number) >= 0)) return tasks!;
  const hint = tasks === undefined ? ". To take them from a file, give --input FILE" : "";
  throw new TypeError(`The job's "tasks" must be a count or an array, not ${show(tasks)}${hint}`);
}

/** A warning, if a part of `value` would not be the same in another process. */
export function lossWarning(name: string, value: unknown): string | undefined {
  const loss = findLoss(value);
  return loss &&
    `${name} ${
      loss.path ? `has, at ${loss.path},` : "is"
    } ${loss.what} when it is sent or saved. Use plain data`;
}

/** The total moves between processes, where an instance would arrive without its methods. */
function checkPlain(root: unknown, name: string): void {
  try {
    encode(root);
  } catch (error) {
    throw new TypeError(`${name} must be plain data. ${messageOf(error)}`);
  }
  const values = new Set([root]);
  for (const value of values) {
    if (typeof value !== "object" || value === null || ArrayBuffer.isView(value)) continue;
    if (RNG_STATE in value) continue;
    const type = Object.getPrototypeOf(value)?.constructor;
    if (type !== undefined && type !== Reflect.get(globalThis, type.name)) {
      throw new TypeError(`${name} must be plain data, but it holds an instance of ${type.name}`);
    }
    const isCollection = value instanceof Map || value instanceof Set;
    for (const item of isCollection ? value : Object.values(value)) values.add(item);
  }
}
