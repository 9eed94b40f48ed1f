/** A job's results in the order of its tasks, each beside its input. Pure. */
import { type Part, PART_HEADER_BYTES, readPartHeader, valueOf } from "../../collectives/bundle.ts";
import type { Storage } from "../../runtime/storage/storage.ts";
import { StoredBytes } from "../../runtime/storage/stored_bytes.ts";
import { viewOf } from "../../wire/bytes.ts";
import { arrayTypeFor, decode } from "../../wire/codec.ts";
import { countOf, type PagedExtent, partsFrom, unpackInSteps } from "../blobs/pages.ts";
import { asText, type CommandResult, valueOfCommand } from "../commands/command_result.ts";
import { type LongResult, readLongResult } from "../commands/long_result.ts";
import { type JobSpec, THREW } from "../protocol.ts";
import { unpack } from "../python/packed_values.ts";
import type { ResultLog } from "./result_log.ts";

export interface Row {
  index: number;
  input: unknown;
  value?: unknown;
  /** Why the task was skipped, without the stack, whose paths depend on the host that ran it. */
  error?: string;
  /** If the task was a command, all that it gave. */
  command?: CommandResult | LongResult;
}

/** Something that takes every row once, in order. */
export interface RowSink {
  write(rows: Row[]): void | Promise<void>;
  /** The job is done, and all its rows have been written. */
  finish?(): void;
  close?(): void;
}

export const withoutStack = (message: string): string => message.replace(/\n\s+at .*/g, "");

/** A study's row as one object, with the columns that it has in a table. */
export function flatRow({ input, value, error }: Row): Record<string, unknown> {
  const isRecord = typeof input === "object" && input !== null && !(Symbol.iterator in input);
  const inputs = new Map(isRecord ? Object.entries(input) : [["input", input]]);
  const own = Object.entries(value ?? { error }).map(([name, cell]) => {
    const isTaken = inputs.has(name) && inputs.get(name) !== cell;
    return [isTaken ? `result.${name}` : name, cell];
  });
  return Object.fromEntries([...inputs, ...own]);
}

export class JobRows {
  /** `logUpTo` gives a log that holds at least this many tasks. */
  constructor(
    private readonly spec: Pick<JobSpec, "command" | "study" | "runner">,
    private readonly storage: Storage,
    private readonly inputs: PagedExtent | undefined,
    private readonly logUpTo: (length: number) => ResultLog,
  ) {}

  firstInput(): { input: unknown } | undefined {
    if (this.inputs === undefined) return { input: 0 };
    const [first] = countOf(this.inputs) > 0 ? partsFrom(this.storage, this.inputs, 0) : [];
    return first && { input: this.inputOf(first) };
  }

  /** The items of a Python job's own list are kept as Python packed them. */
  private inputOf(part: Part): unknown {
    const input = valueOf(part);
    return this.spec.runner === "python" && input instanceof Uint8Array ? unpack(input) : input;
  }

  /** A few rows at a time, so that memory does not grow with the job. */
  *between(start: number, end: number): Generator<Row[]> {
    if (start >= end) return;
    const log = this.logUpTo(end);
    const inputs = this.inputs && partsFrom(this.storage, this.inputs, start);
    let index = start;
    const nextPlace = (): Row => {
      const input = inputs ? this.inputOf(inputs.next().value) : index;
      return { index: index++, input };
    };
    while (index < end) {
      const long = log.longAt(index);
      if (long !== undefined) {
        yield [this.longRow(nextPlace(), long)];
        continue;
      }
      const { bundle, count } = log.read(index);
      if (count === 0) return;
      for (const parts of unpackInSteps(bundle, Math.min(count, end - index))) {
        yield parts.map((part) => this.rowOf(nextPlace(), part));
      }
    }
  }

  private get hasCommands(): boolean {
    return this.spec.command !== undefined && this.spec.study === undefined;
  }

  private rowOf(row: Row, part: Part, isOwned = false): Row {
    const value = decode(part.format, part.bytes, isOwned);
    if (part.to === THREW) row.error = withoutStack(value as string);
    else if (!this.hasCommands) row.value = value;
    else if (value instanceof Uint8Array) return withLongResult(row, StoredBytes.of(value));
    else {
      row.command = value as CommandResult;
      row.value = valueOfCommand(row.command);
    }
    return row;
  }

  private longRow(row: Row, bundle: StoredBytes): Row {
    const header = readPartHeader(viewOf(bundle.slice(0, PART_HEADER_BYTES).whole()), 0);
    const value = bundle.slice(PART_HEADER_BYTES, bundle.length - PART_HEADER_BYTES);
    const isStored = this.hasCommands && arrayTypeFor(header.format) === Uint8Array;
    return isStored
      ? withLongResult(row, value)
      : this.rowOf(row, { ...header, bytes: value.whole() }, true);
  }
}

/** What the command printed is read into memory only if the row's value is asked for. */
function withLongResult(row: Row, stored: StoredBytes): Row {
  const command = readLongResult(stored);
  let value: unknown;
  return {
    ...row,
    command,
    get value(): unknown {
      return value ??= valueOfCommand({ printed: asText(command.printed.whole()) });
    },
  };
}
