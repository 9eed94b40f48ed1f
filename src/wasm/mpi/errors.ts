/** MPI's errors, and how Skein's own become them. */
import { messageOf, SkeinError } from "../../wire/errors.ts";
import { BadPointer } from "../module/memory.ts";
import { ERR } from "./constants.ts";

/** An error as plain data. `text` names its cause. */
export interface Failure {
  code: number;
  text: string;
  /** For `MPI_ERR_IN_STATUS`: the request's own code, which is the one that a handler gets. */
  inStatus?: number;
}

/** A call throws this, and it goes to the error handler. */
export class MpiError extends Error {
  constructor(readonly code: number, text: string, readonly inStatus?: number) {
    super(text);
  }
}

const MEANINGS: Record<keyof typeof ERR, string> = {
  BUFFER: "invalid buffer",
  COUNT: "invalid count",
  TYPE: "invalid datatype",
  TAG: "invalid tag",
  COMM: "invalid communicator",
  RANK: "invalid rank",
  REQUEST: "invalid request",
  ROOT: "invalid root",
  GROUP: "invalid group",
  OP: "invalid operator",
  TOPOLOGY: "invalid topology",
  DIMS: "invalid dimensions",
  ARG: "invalid argument",
  UNKNOWN: "unknown error",
  TRUNCATE: "the message is longer than its buffer",
  OTHER: "the call cannot be carried out",
  INTERN: "internal error",
  PENDING: "the request has not ended",
  IN_STATUS: "a status holds the error",
  CONVERSION: "the data cannot be converted",
  INFO_KEY: "invalid info key",
  INFO_NOKEY: "no such info key",
  INFO_VALUE: "invalid info value",
  INFO: "invalid info object",
  KEYVAL: "invalid attribute key",
  NO_MEM: "out of memory",
  NOT_SAME: "the ranks' collective calls do not match",
  ERRHANDLER: "invalid error handler",
  PROC_FAILED: "a rank has died",
  PROC_FAILED_PENDING: "a rank that might have sent the message has died",
  REVOKED: "the communicator has been revoked",
};

const NAMES = new Map(
  Object.entries(ERR).map(([name, code]) => [code as number, name as keyof typeof ERR]),
);

const CLASSES: Record<string, number> = {
  PROC_FAILED: ERR.PROC_FAILED,
  PROC_FAILED_PENDING: ERR.PROC_FAILED_PENDING,
  REVOKED: ERR.REVOKED,
  TRUNCATED: ERR.TRUNCATE,
  MISMATCH: ERR.NOT_SAME,
  FREED: ERR.COMM,
};

/** Such as `MPI_ERR_RANK`. */
export function nameOfClass(code: number): string {
  const name = NAMES.get(code);
  if (name === undefined) return `error ${code}`;
  return `${code >= ERR.PROC_FAILED ? "MPIX" : "MPI"}_ERR_${name}`;
}

/** What `MPI_Error_string` says of a class. */
export function describeClass(code: number): string {
  if (code === 0) return "MPI_SUCCESS: no error";
  const name = NAMES.get(code);
  return name === undefined
    ? `MPI's error class ${code}`
    : `${nameOfClass(code)}: ${MEANINGS[name]}`;
}

/**
 * The MPI error for what a call has thrown. Anything else is thrown on, since it ends the rank: an
 * exit, a trap in an operator, or the loss of the rank's place in a partition.
 */
export function failureOf(error: unknown): Failure {
  const text = messageOf(error);
  if (error instanceof MpiError) return { code: error.code, text, inStatus: error.inStatus };
  if (error instanceof BadPointer) return { code: ERR.ARG, text };
  if (error instanceof SkeinError && error.code !== "EXPELLED" && error.code !== "NO_QUORUM") {
    return { code: CLASSES[error.code] ?? ERR.OTHER, text };
  }
  // Skein's own bounds, such as the one on communicators, raise this.
  if (error instanceof RangeError && !/call stack/.test(text)) return { code: ERR.OTHER, text };
  throw error;
}

export function checkCount(count: number, name = "a count"): number {
  if (count < 0) throw new MpiError(ERR.COUNT, `${name} is ${count}`);
  return count;
}

/** Returns `rank` if a communicator or a group of `size` ranks has it. */
export function checkRank(rank: number, size: number, code: number = ERR.RANK): number {
  if (rank >= 0 && rank < size) return rank;
  const range = size > 1 ? `ranks 0 to ${size - 1}` : size === 1 ? "only rank 0" : "no ranks";
  throw new MpiError(code, `there is no rank ${rank}: there ${size === 1 ? "is" : "are"} ${range}`);
}

export function truncated(bytes: number, room: number): MpiError {
  return new MpiError(ERR.TRUNCATE, `${bytes} bytes have come for a buffer of ${room}`);
}
