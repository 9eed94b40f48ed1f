/** The codes of the error classes that report a death, a revoke or a partition. */
type FailureCode = "PROC_FAILED" | "PROC_FAILED_PENDING" | "REVOKED" | "NO_QUORUM" | "EXPELLED";
/** A send, a receive or a collective failed, but not from a death, a revoke or a partition. */
type OperationCode = "RANK_EXITED" | "TRUNCATED" | "MISMATCH" | "COLLECTIVE_FAILED" | "VALIDATED";
/** A communicator, new ranks, a port, a file or another actor could not be used. */
type ResourceCode = "FREED" | "SPAWN_FAILED" | "CONNECT_FAILED" | "IO" | "GONE";
/** A resilient program could not go on. */
type RecoveryCode = "MESSAGE_CROSSES" | "DATA_LOST" | "UNRECOVERABLE";
/** A program, a pool or one of its tasks has ended badly. */
type JobCode = "JOB_FAILED" | "TASK_FAILED" | "NO_MASTER" | "POOL_CLOSED" | "POOL_GONE";
/** A node could not listen or join, or received data that it could not read. */
type NetworkCode = "BAD_INVITE" | "OTHER_VERSION" | "CANNOT_LISTEN" | "REFUSED" | "MALFORMED";
/** A simulated run has hung, or has not ended. */
type SimulationCode = "DEADLOCK" | "ENDLESS";

/** The `code` of a `SkeinError`. It also allows any other string, as later releases add codes. */
export type ErrorCode =
  | FailureCode
  | OperationCode
  | ResourceCode
  | RecoveryCode
  | JobCode
  | NetworkCode
  | SimulationCode
  | (string & Record<never, never>);

/** The base of every error that Skein raises, apart from `TypeError` and `RangeError`. */
export class SkeinError extends Error {
  /** A stable name for the kind of error. */
  readonly code: ErrorCode;

  /**
   * @param code The kind of error, for programs to test.
   * @param message The cause, for people to read.
   */
  constructor(code: ErrorCode, message: string) {
    super(message);
    this.name = new.target.name;
    this.code = code;
  }
}

/** "rank 2", "ranks 2, 5", or a shortened list. */
export function nameRanks(ranks: readonly number[]): string {
  const more = ranks.length > 8 ? ` and ${ranks.length - 8} more` : "";
  return `${ranks.length === 1 ? "rank" : "ranks"} ${ranks.slice(0, 8).join(", ")}${more}`;
}

/** The operation needed a rank that has died. */
export class ProcFailedError extends SkeinError {
  /** The dead ranks, numbered as in the communicator that raised the error. */
  readonly ranks: number[];
  /** From `agree` only: the value that the survivors agreed on. */
  declare readonly flag?: number | boolean;

  /**
   * @param ranks The dead ranks that the operation needed.
   * @param flag The agreed value, if the operation was `agree`.
   */
  constructor(ranks: readonly number[], flag?: number | boolean) {
    super("PROC_FAILED", `The operation needs ${nameRanks(ranks)}, which died`);
    this.ranks = [...ranks];
    if (flag !== undefined) this.flag = flag;
  }
}

/**
 * A rank has died while a wildcard `irecv` was waiting. The receive is still posted: call
 * `ackFailed`, and then wait again.
 */
export class ProcFailedPendingError extends SkeinError {
  /** The dead ranks that have not been acknowledged. */
  readonly ranks: number[];

  /** @param ranks The dead ranks that have not been acknowledged. */
  constructor(ranks: readonly number[]) {
    super(
      "PROC_FAILED_PENDING",
      `The receive is still posted, but ${nameRanks(ranks)} died: call ackFailed() and wait again`,
    );
    this.ranks = [...ranks];
  }
}

/** Some rank has called `revoke` on the communicator. `agree` and `shrink` still work on it. */
export class RevokedError extends SkeinError {
  constructor() {
    super("REVOKED", "The communicator was revoked");
  }
}

/** Only a rank that has already returned could complete the operation. */
export class RankExitedError extends SkeinError {
  /** The ranks that returned. */
  readonly ranks: number[];

  /** @param ranks The returned ranks that the operation needed. */
  constructor(ranks: readonly number[]) {
    super("RANK_EXITED", `The operation needs ${nameRanks(ranks)}, which already returned`);
    this.ranks = [...ranks];
  }
}

/**
 * Some nodes are silent, and too few are left on this side of the partition to declare them dead.
 */
export class NoQuorumError extends SkeinError {
  constructor() {
    super("NO_QUORUM", "Some nodes are silent, and too few are left on this side to go on alone");
  }
}

/** The other nodes have declared this rank's node dead, and ignore whatever it sends. */
export class ExpelledError extends SkeinError {
  constructor() {
    super("EXPELLED", "The other ranks have declared this rank dead");
  }
}

/** The message does not fit `into`. It has been taken from the queue, and is in `data`. */
export class TruncatedError extends SkeinError {
  /** The whole message. */
  declare readonly data: unknown;

  /**
   * @param message How long the message and `into` are.
   * @param data The whole message.
   */
  constructor(message: string, data: unknown) {
    super("TRUNCATED", message);
    Object.defineProperty(this, "data", { value: data, enumerable: false });
  }
}

/** A program or job ended early: a rank threw or called `abort`, or a task failed for good. */
export class JobFailedError extends SkeinError {
  /** The status with which the `skein` command would exit. */
  readonly exitCode: number;
  /** The rank that ended the program, if one did. */
  declare readonly rank?: number;

  /**
   * @param message Why the program or job ended.
   * @param exitCode The status with which the `skein` command would exit.
   * @param rank The rank that ended the program, if one did.
   */
  constructor(message: string, exitCode = 1, rank?: number) {
    super("JOB_FAILED", message);
    this.exitCode = exitCode;
    if (rank !== undefined) this.rank = rank;
  }
}

export function malformed(what: string): SkeinError {
  return new SkeinError("MALFORMED", `Received malformed data: ${what.replace(/\p{C}/gu, "?")}`);
}

/** Names a value in an error message, briefly and on one line. */
export function show(value: unknown): string {
  if (typeof value === "string") return JSON.stringify(value.slice(0, 60));
  if (typeof value === "bigint") return `${value}n`;
  if (typeof value === "function") return "a function";
  if (typeof value !== "object" || value === null) return String(value);
  const name = Object.getPrototypeOf(value)?.constructor?.name || "Object";
  return name === "Object" ? "an object" : `${/^[AEIO]/.test(name) ? "an" : "a"} ${name}`;
}

const MAX_SHOWN_FIELDS = 12;
const MAX_SHOWN_CAUSES = 3;

/** Like `show`, but with the first fields of an object or items of a list, two levels deep. */
function showFields(value: unknown, depth = 0): string {
  if (typeof value === "string") return JSON.stringify(value.slice(0, 500));
  const isList = Array.isArray(value);
  const isRecord = Object.prototype.toString.call(value) === "[object Object]";
  if (!(isList || isRecord) || depth > 1) return show(value);
  const fields = Object.entries(Object.getOwnPropertyDescriptors(value)).filter((
    [, { enumerable }],
  ) => enumerable);
  const items = fields.slice(0, MAX_SHOWN_FIELDS).map(([key, field]) =>
    (isList ? "" : `${key}: `) + (field.get ? "a getter" : showFields(field.value, depth + 1))
  );
  const text = [...items, ...fields.length > MAX_SHOWN_FIELDS ? ["…"] : []].join(", ");
  return isList ? `[${text}]` : fields.length > 0 ? `{ ${text} }` : show(value);
}

/** What `work` returns, or undefined if it throws. */
export function orUndefined<T>(work: () => T): T | undefined {
  try {
    return work();
  } catch {
    return undefined;
  }
}

/** The message of whatever was thrown. */
export function messageOf(thrown: unknown): string {
  return thrown instanceof Error ? thrown.message : showFields(thrown);
}

/** The folder of Skein's source, or of its build. */
const SOURCE = /^file:\/\/(.*\/)(?:wire\/errors\.ts|[\w-]+\.js)$/.exec(import.meta.url)?.[1] ??
  "\0";

/** The message and stack of whatever was thrown, without Skein's and the engine's own frames. */
export function stackOf(thrown: unknown, depth = 0): string {
  if (!(thrown instanceof Error)) return `Thrown: ${showFields(thrown)}`;
  const frames = (thrown.stack ?? "").split("\n").filter((line) =>
    /^\s+at /.test(line) && !line.includes(SOURCE) && !thrown.message.includes(line) &&
    !/[( ](ext:|node:|<anonymous>\))/.test(line)
  );
  const hasCause = thrown.cause !== undefined && depth < MAX_SHOWN_CAUSES;
  const cause = hasCause
    ? [`Caused by: ${stackOf(thrown.cause, depth + 1).replace(/^Thrown: /, "")}`]
    : [];
  const text = [`${thrown.name}: ${thrown.message}`, ...frames, ...cause].join("\n");
  // Remove the module loader's colours, and shorten the `data:` URL that holds a sandbox's whole
  // code.
  return text.replace(/\p{Cc}\[[\d;]*m/gu, "").replace(/data:[^\s)]*?(?=:\d+:\d+|$|[\s)])/g, "job");
}

/** Throws unless `value` is a whole number from `min` to `max`. */
export function checkInteger(name: string, value: unknown, min: number, max: number): number {
  if (Number.isInteger(value) && (value as number) >= min && (value as number) <= max) {
    return value as number;
  }
  const Kind = typeof value === "number" ? RangeError : TypeError;
  throw new Kind(`${name} must be a whole number from ${min} to ${max}, not ${show(value)}`);
}

/** Throws unless `value` is one of `choices`. */
export function checkChoice<T extends string>(name: string, value: unknown, choices: T[]): T {
  if (choices.includes(value as T)) return value as T;
  throw new TypeError(`${name} must be one of ${choices.map(show).join(", ")}, not ${show(value)}`);
}

/** The error for an argument of `call` that is not what `rule` says. */
export function badArgument(name: string, call: string, rule: string, value: unknown): Error {
  const Kind = typeof value === "number" ? RangeError : TypeError;
  const length = value instanceof Float64Array ? ` of length ${value.length}` : "";
  const given = Array.isArray(value) ? `a list of ${value.length}` : show(value) + length;
  return new Kind(`"${name}" of ${call}() must be ${rule}, not ${given}`);
}
