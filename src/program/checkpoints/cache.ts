/**
 * The checkpoints in a host's cache folder, as a rank sees them. The node does the I/O, because a
 * rank may compute for hours without a pause, or be in a sandbox.
 */

/** One start of a program, by `skein run` or `launch`. It keeps its id through every recovery. */
export interface RunId {
  startedAtMs: number;
  /** How many ranks it started with. */
  ranks: number;
  /** A hash of the name of the host, and of the folder, in which it was started. */
  origin: string;
  /** Tells it from a run that started in the same millisecond. */
  salt: number;
}

export function formatRun({ startedAtMs, ranks, origin, salt }: RunId): string {
  return [startedAtMs, ranks, origin, salt].join("-");
}

export function parseRun(name: string): RunId | undefined {
  const [, time, ranks, origin, salt] =
    /^(\d{1,15})-(\d{1,5})-([0-9a-f]{1,16})-(\d{1,15})$/.exec(name) ?? [];
  if (origin === undefined) return undefined;
  return { startedAtMs: Number(time), ranks: Number(ranks), origin, salt: Number(salt) };
}

/** The file of one rank's part of a checkpoint. */
export interface CachedPart {
  run: string;
  number: number;
  nonce: number;
  /** How many parts the checkpoint has. */
  count: number;
  owner: number;
  /** The file's size, which is a little more than the part's. */
  bytes: number;
  /** Whether its run is another one, which is still alive. */
  isInUse?: boolean;
}

/** The parts of one checkpoint that a rank holds, and the files that have become needless. */
export interface CacheWrite {
  number: number;
  nonce: number;
  owners: number[];
  parts: [owner: number, bytes: Uint8Array][];
  /** Removes this run's checkpoints with a number in this range, whose end is left out. */
  removesNumbers?: [from: number, below: number];
  /** Removes all files of this earlier run. */
  removesRun?: string;
}

export interface CheckpointCache {
  /** The run that the written files belong to. */
  readonly run: string;
  /** Whether to go on from an earlier run's files. Undefined if there can be none. */
  readonly resumes: boolean | undefined;
  /** A buffer that the cache can read and write without a copy. */
  allocate(bytes: number): ArrayBufferLike;
  /**
   * The parts that any run of this code with these arguments has left on this host. It first gives
   * the run `after` one failure timeout in which to end.
   */
  list(after?: string): Promise<CachedPart[]>;
  /** Reads a part to the start of `into`, and gives its length. Undefined if it is damaged or gone. */
  read(part: CachedPart, into: Uint8Array): Promise<number | undefined>;
  /**
   * Writes in the background, after any earlier write. The bytes must not change until `done` is
   * called. It is a callback, so that a rank which has just polled knows at once.
   */
  write(write: CacheWrite, done: (isWritten: boolean) => void): void;
}

/** What tells a run from others of the same code and arguments. */
export interface RunLabel {
  run: string;
  /** What the user has called it. */
  runName?: string;
  /** On a cluster, the job. Its runs take over from each other, even if an earlier one lives on. */
  jobId?: string;
}

/** What the supervisor tells the ranks of its own program. Spawned ranks have no cache. */
export interface CacheSettings extends Pick<CheckpointCache, "resumes">, RunLabel {
  /** A hash of the program's arguments, its `-x` variables and the run's name. */
  argsHash: string;
  /** A hash of its code, if that was shipped. Otherwise each rank hashes what it has loaded. */
  codeHash?: string;
}

/** Names the folder that all runs of some code with the same arguments share. */
export function programKey(codeHash: string, argsHash: string): string {
  return codeHash.slice(0, 24) + argsHash.slice(0, 16);
}

/**
 * What a rank asks of its node. With a "read" it lends the room for the part, and with a "write" the
 * parts of `lentOwners`.
 */
export type CacheRequest =
  & { id: number; program: string; run: string }
  & (
    | { type: "list"; after?: string }
    | { type: "read"; part: CachedPart }
    | { type: "write"; write: Omit<CacheWrite, "parts">; lentOwners: number[] }
  );

export interface CacheAnswer {
  type: "cache";
  request: number;
  /** Undefined if the request has failed. A "read" gives the part's length. */
  value: CachedPart[] | number | true | undefined;
}
