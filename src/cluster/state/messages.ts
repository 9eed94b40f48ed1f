/** What a cluster's hosts say to each other. A command that submits a job says the same. */
import { MAX_RANKS_PER_NODE } from "../../wire/limits.ts";
import {
  boolean,
  bytes,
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
import { isContents, isHash, isHostId, isJobId, isSigned, type Signed } from "./orders.ts";

export type PeerMessage =
  /** The sender is a host, and wants to be a neighbour. `version` is that of its record. */
  | { type: "hello"; host: string; version: number }
  /** What the receiver may not know yet. The sender has the contents of all these jobs. */
  | { type: "update"; hosts: HostRecord[]; jobs: JobRecord[]; forgotten: IdRange[] }
  | { type: "want"; hash: string }
  /** `bytes` is missing if the sender has the chunk no more. */
  | { type: "chunk"; hash: string; bytes?: Uint8Array }
  | { type: "stop"; order: Signed }
  | { type: "beat" };

const tuple = (...items: Validator[]): Validator => (value) =>
  Array.isArray(value) && items.every((isValid, at) => isValid(value[at]));

export const isIdRange: Validator = tuple(isHostId, natural, natural);

export const isJobRecord: Validator = record({
  order: isSigned,
  starts: natural,
  ending: optional(union<Ending>({
    failed: { atMs: number, message: text, exitCode: natural, result: optional(isContents) },
    done: { atMs: number, result: isContents },
    cancelled: { atMs: number, order: isSigned },
  })),
});

const isWork = record({
  job: isJobId,
  pool: optional(record({
    workers: natural,
    addresses: listOf(text),
    status: optional(record({ done: natural, workers: natural })),
  })),
  supervision: optional(record({
    start: natural,
    fewestHosts: natural,
    addresses: listOf(text),
    slots: listOf(tuple(isHostId, natural)),
    output: listOf(record({ stream: text, offset: natural, lines: bytes })),
  })),
  refusal: optional(text),
});

const isHostRecord = record({
  id: isHostId,
  name: text,
  zone: optional(text),
  workers: (value) => natural(value) && (value as number) <= MAX_RANKS_PER_NODE,
  hasJournal: boolean,
  version: natural,
  addresses: listOf(text),
  isReachable: boolean,
  neighbours: listOf(tuple(isHostId, natural)),
  holds: listOf(isJobId),
  work: listOf(isWork),
});

export const isPeerMessage: (value: unknown) => value is PeerMessage = union<PeerMessage>({
  hello: { host: isHostId, version: natural },
  update: { hosts: listOf(isHostRecord), jobs: listOf(isJobRecord), forgotten: listOf(isIdRange) },
  want: { hash: isHash },
  chunk: { hash: isHash, bytes: optional(bytes) },
  stop: { order: isSigned },
  beat: {},
});
