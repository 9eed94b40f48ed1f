/** Passes a job's rows on while it runs. Those that wait for a slow taker stay in the log, on disk. */
import { setImmediate } from "node:timers/promises";
import { JobFailedError } from "../../wire/errors.ts";
import type { Manifest } from "../protocol.ts";
import type { JobRows, RowSink } from "../results/job_rows.ts";
import type { SupervisorSettings } from "./settings.ts";
import type { Reporter } from "./reporter.ts";

export class ResultStream {
  /** How many rows have been passed on or are under way, and how many could be. */
  private taken = 0;
  private available = 0;
  private writing = Promise.resolve();

  constructor(private readonly rows: JobRows, private readonly sinks: RowSink[]) {}

  /** Opens whatever this host's user has asked for. */
  static async open(
    settings: SupervisorSettings,
    { spec, facts }: Manifest,
    rows: JobRows,
    reporter: Reporter,
  ): Promise<ResultStream | undefined> {
    const { outputFile, overwrite = false, onResult, collectInto, starter } = settings;
    const sinks: RowSink[] = [];
    const say = (line: string): void => reporter.say(line);
    if (outputFile !== undefined) {
      if (!facts.isLogged) {
        throw new JobFailedError(
          `Cannot write ${
            JSON.stringify(outputFile)
          }: ${spec.name} keeps no values, since it was started without --output`,
          2,
        );
      }
      const { openOutput } = await import("../files/output_file.ts");
      sinks.push(openOutput(outputFile, overwrite, facts, rows, say));
    }
    const isForUser = starter !== undefined || outputFile !== undefined;
    if (spec.study !== undefined && isForUser) {
      sinks.push((await import("../study/notices.ts")).studyNotices(spec.study, say));
    } else if (spec.command !== undefined && isForUser) {
      const { collector, printer } = await import("../commands/command_sinks.ts");
      // A row is written only once its files are there.
      const patterns = spec.command.collect;
      if (patterns.length > 0) sinks.unshift(collector(patterns, overwrite, say, collectInto));
      if (outputFile === undefined) sinks.push(printer(reporter.results));
    }
    if (onResult !== undefined) {
      sinks.push({
        async write(rows) {
          for (const { value, index } of rows) {
            const called = onResult(value, index);
            if (called instanceof Promise) await called;
          }
        },
      });
    }
    return sinks.length > 0 ? new ResultStream(rows, sinks) : undefined;
  }

  /** Resolves once the first `length` rows have been passed on. After one error, it always rejects. */
  advance(length: number): Promise<void> {
    if (length <= this.available) return this.writing;
    const isQueued = this.available > this.taken;
    this.available = length;
    return isQueued ? this.writing : this.writing = this.writing.then(() => this.write());
  }

  /** Waits for the rows that are under way. `isDone` means that the job has no more. */
  async close(isDone: boolean): Promise<void> {
    try {
      await this.writing;
      for (const sink of isDone ? this.sinks : []) sink.finish?.();
    } finally {
      for (const sink of this.sinks) sink.close?.();
    }
  }

  private async write(): Promise<void> {
    const start = this.taken;
    for (const rows of this.rows.between(start, this.taken = this.available)) {
      for (const sink of this.sinks) await sink.write(rows);
      await setImmediate();
    }
  }
}
