/** A job's results in the order of its tasks, each beside its input. Pure. */
import { type Part, valueOf } from "../../collectives/bundle.ts";
import type { Storage } from "../../runtime/storage/storage.ts";
import { countOf, type PagedExtent, partsFrom, unpackInSteps } from "../blobs/pages.ts";
import { type CommandResult, valueOfCommand } from "../commands/command_result.ts";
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
  command?: CommandResult;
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
    const inputs = this.inputs && partsFrom(this.storage, this.inputs, start);
    for (const segment of start < end ? this.logUpTo(end).from(start) : []) {
      let next = segment.start;
      for (
        const parts of unpackInSteps(segment.bundle, Math.min(segment.count, end - segment.start))
      ) {
        yield parts.map((part) => {
          const index = next++;
          const input = inputs ? this.inputOf(inputs.next().value) : index;
          const value = valueOf(part);
          if (part.to === THREW) return { index, input, error: withoutStack(value as string) };
          if (this.spec.command === undefined || this.spec.study) return { index, input, value };
          return {
            index,
            input,
            value: valueOfCommand(value as CommandResult),
            command: value as CommandResult,
          };
        });
      }
      if (segment.start + segment.count >= end) return;
    }
  }
}
