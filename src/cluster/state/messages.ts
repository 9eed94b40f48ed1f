/** What a cluster's hosts say to each other. A command that submits a job says the same. */
import { CHUNK_MESSAGES, type ChunkMessage, isContents } from "../../runtime/contents/contents.ts";
import { MAX_RANKS_PER_NODE } from "../../wire/limits.ts";
import {
  boolean,
  listOf,
  natural,
  number,
  optional,
  record,
  text,
  union,
  type Validator,
} from "../../wire/validators.ts";
import type { HostRecord } from "./host_map.ts";
import type { IdRange } from "./id_set.ts";
import type { Ending, JobRecord } from "./job_list.ts";
import { isHostId, isJobId, isSigned, type Signed } from "./orders.ts";

export type PeerMessage =
  /** The sender is a host, and wants to be a neighbour. `version` is that of its record. */
  | { type: "hello"; host: string; version: number }
  /** What the receiver may not know yet. The sender has the contents of all these jobs. */
  | { type: "update"; hosts: HostRecord[]; jobs: JobRecord[]; forgotten: IdRange[] }
  | ChunkMessage
  | { type: "stop"; order: Signed }
  /** For one host, to which neighbours pass it on. It may be lost. */
  | { type: "letter"; from: string; to: string; hops: number; body: unknown };

const tuple = (...items: Validator[]): Validator => (value) =>
  Array.isArray(value) && items.every((isValid, at) => isValid(value[at]));

const RESULTS = {
  atMs: number,
  result: optional(isContents),
  tasks: optional(natural),
  failedTasks: optional(natural),
};

export const isIdRange: Validator = tuple(isHostId, natural, natural);

export const isJobRecord: Validator = record({
  order: isSigned,
  starts: natural,
  ending: optional(union<Ending>({
    failed: { ...RESULTS, message: text, exitCode: natural },
    done: { ...RESULTS, result: isContents },
    cancelled: { ...RESULTS, order: isSigned },
  })),
});

const isWork = record({
  job: isJobId,
  pool: optional(record({
    workers: natural,
    addresses: listOf(text),
    // A job that ends by `until` or at a target error has no known total.
    progress: optional(
      record({
        done: natural,
        total: (total) => total === Infinity || number(total),
        workers: natural,
      }),
    ),
  })),
  supervision: optional(record({
    start: natural,
    fewestHosts: natural,
    addresses: listOf(text),
    slots: listOf(tuple(isHostId, natural)),
  })),
  endedWith: optional(natural),
  refusal: optional(text),
  failure: optional(record({ start: natural, isFinal: boolean })),
});

const isHostRecord = record({
  id: isHostId,
  name: text,
  zone: optional(text),
  workers: (value) => natural(value) && (value as number) <= MAX_RANKS_PER_NODE,
  memoryBytes: natural,
  isStrict: boolean,
  hasJournal: boolean,
  version: natural,
  addresses: listOf(text),
  isReachable: boolean,
  diskProblem: optional(text),
  issued: natural,
  neighbours: listOf(tuple(isHostId, natural)),
  holds: listOf(isJobId),
  work: listOf(isWork),
});

export const isPeerMessage: (value: unknown) => value is PeerMessage = union<PeerMessage>({
  hello: { host: isHostId, version: natural },
  update: { hosts: listOf(isHostRecord), jobs: listOf(isJobRecord), forgotten: listOf(isIdRange) },
  ...CHUNK_MESSAGES,
  stop: { order: isSigned },
  letter: { from: isHostId, to: isHostId, hops: natural },
});
