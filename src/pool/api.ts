/** The public types of `runJob` and `openPool`. */
import type { Progress } from "./protocol.ts";

/** How this host takes part in a pool. */
export interface PoolOptions {
  /** Workers on this host. Default: one for each core. With 0 this host only coordinates. */
  workers?: number;
  /** How many processes hold this host's workers. Default 1. */
  nodes?: number;
  /** The seed and a task's index together decide the task's random numbers. Default 0. */
  seed?: number;
  /** Given to the job's functions, and to every task. */
  args?: readonly string[];
  /** How many of a host's workers each task takes, and how many threads its libraries start. Default 1. */
  cpus?: number;
  /** What a task may use. A try that uses more fails, and a host runs only as many tasks as fit. */
  memoryBytes?: number;
  /**
   * The memory that this host lends. Default: nine tenths of what it has. If it is given, a task without
   * `memoryBytes` may use only its workers' share.
   */
  hostMemoryBytes?: number;
  /** Environment variables for the tasks, on every host. */
  env?: Record<string, string>;
  /** Files and folders below the present one, which tasks on other hosts find by the same paths. */
  files?: readonly string[];
  /** For a `.py` job: this host's Python. Default: the active virtualenv, `.venv` beside the job, or `python3`. */
  python?: string;
  /** What this host is called. Default: its host name. */
  name?: string;
  /**
   * Hosts to run on over ssh, such as `["a", "ada@b:4"]`. One without a count lends every core, and
   * one that is lost is tried again. This host then has workers only if it is among them.
   */
  hosts?: readonly string[];
  /**
   * The key file of a cluster to run on. This host then adds no workers, and `signal` cancels the
   * job.
   */
  cluster?: string;
  /** The shell command that stands for `ssh`. */
  ssh?: string;
  /** The shell command that stands for `skein` on other hosts. */
  remoteSkein?: string;
  /** This host's zone, which is shown beside its name. */
  zone?: string;
  /**
   * Lets other hosts join, and keeps a current invite in this file. An invite that the file already
   * holds stays valid.
   */
  inviteFile?: string;
  /** The address on which nodes listen. Default: loopback. */
  listen?: string;
  /** The address at which others reach this host, if that is not where it listens. */
  announce?: string;
  /** The address of a `skein relay`, for hosts that accept no connections. */
  relay?: string;
  /** How long a node may be silent before its tasks go to others. Default 10 000. */
  failureTimeoutMs?: number;
  /** A try of a task that takes longer has failed. Default: no limit. */
  taskTimeoutMs?: number;
  /** How often a task that fails is tried again. Default 2. */
  retries?: number;
  /** Whether idle workers repeat tasks that are slow. Default true. */
  speculation?: boolean;
  /** The share of the tasks, from 0 to 1, that are run again elsewhere to compare the bits. Default 0. */
  verify?: number;
  /** How often a task's `checkpoint` saves its state. Default 30 000. */
  checkpointIntervalMs?: number;
  /** How long a host that leaves waits for its tasks' next checkpoints. Default 20 000. */
  graceMs?: number;
  /** Shows here what tasks print on hosts that have joined, after each host's name. Default false. */
  remoteOutput?: boolean;
  /** Sends SIGKILL to one of this host's nodes about this often, and starts a new one. */
  chaosMs?: number;
  /** Stops the pool on every host. Pending calls reject with the signal's reason. */
  signal?: AbortSignal;
}

/** How to run a job. */
export interface RunJobOptions<Value = unknown> extends PoolOptions {
  /** A CSV, TSV, JSON or JSON Lines file, or `"-"` for standard input. Each row is a task's input. */
  input?: string;
  /** The decimal mark of the input table's numbers, where the file does not make that clear. With
   * `"plain"` it is a point, and a cell with a comma is text.
   */
  decimal?: "point" | "comma" | "plain";
  /**
   * Makes the inputs all combinations of these values, for each row of `input` if there is one. Text
   * is read as after `--grid NAME=`.
   *
   * ```ts
   * { beta: "0.1:0.5:0.1", people: [100, 1000] }
   * ```
   */
  grid?: Record<string, string | ArrayLike<unknown>>;
  /**
   * Runs each input this many times, each with its own random numbers. `result` then has an object
   * for each input, with its fields, `repeats`, and `NAME.mean` and `NAME.standardError` for each
   * number in the tasks' values. With `targetError` it is the most, by default a million.
   */
  repeat?: number;
  /**
   * Repeats each input until its standard errors are this small, and adds `targetMet`. It is `0.01`
   * or `"1%"` for all fields, `{ size: "1%" }` for some, or a list such as `[0.01, "size=1%"]`.
   */
  targetError?: number | string | Record<string, number | string> | readonly (number | string)[];
  /** No input stops at `targetError` before this many repeats. Default 30. */
  minRepeats?: number;
  /** Gives a repeat the same random numbers for every input. Default false. */
  commonRandom?: boolean;
  /**
   * A `.csv`, `.tsv` or `.jsonl` file, which gets a row for each task while the job runs. A job
   * without `reduce` then keeps no array of its values, and its `result` is undefined.
   */
  output?: string;
  /** Replaces an output file that is not this job's. Default false. */
  overwrite?: boolean;
  /**
   * Called once for each task, or each row of a study, in order, while the job runs, and awaited. A task that was skipped
   * has the value undefined. If it throws, this host leaves the job, and `runJob` rejects with that.
   */
  onResult?(value: Value, index: number): unknown;
  /** A folder in which the job's state is kept, and from which the same call resumes. */
  journal?: string;
  /** Resumes from the journal although the job's code or arguments have changed. Default false. */
  acceptChanges?: boolean;
  /** Runs the journal's skipped tasks again. Only a job without `reduce` or `until` can. Default false. */
  retryFailed?: boolean;
  /** Called about once a second, or more often. */
  onProgress?(progress: Progress): void;
  /** Shows progress on standard error, as the command does. Default false. */
  progress?: boolean;
}

/** A node of some host has joined the pool, or is gone. */
export interface MembershipEvent {
  /** `"left"` if its end was seen, and `"lost"` if it fell silent. */
  type: "joined" | "left" | "lost";
  host: string;
}

/** How to open a pool. */
export interface OpenPoolOptions extends PoolOptions {
  onMembership?(event: MembershipEvent): void;
}

/** Workers for tasks that are not known in advance. It ends with its caller. */
export interface Pool<Input = unknown, Value = unknown> extends AsyncDisposable {
  /** A current invite for `skein join`. It is a secret. */
  readonly invite: string;
  /**
   * Runs one task.
   *
   * @param input The task function's first argument. It must be plain data.
   * @param options `signal` cancels the task.
   * @throws SkeinError With the code `TASK_FAILED` when every try has failed. Its `cause` is what the
   * last one threw.
   * @throws The signal's reason, if the task is cancelled.
   */
  run(input: Input, options?: { signal?: AbortSignal }): Promise<Value>;
  /**
   * Runs a task for each input, and yields the values in the same order. Leaving the loop cancels
   * the rest.
   *
   * @param inputs They are read as needed, so there may be infinitely many.
   * @param options `ahead` (default 1024) is how many inputs may be read beyond the last value that
   * was consumed. `signal` cancels all the tasks.
   * @throws As `run` does, for the first task in order that fails.
   */
  map(
    inputs: Iterable<Input> | AsyncIterable<Input>,
    options?: { signal?: AbortSignal; ahead?: number },
  ): AsyncGenerator<Value, void>;
  /** Ends the pool on every host. Unfinished tasks reject. */
  close(): Promise<void>;
}
