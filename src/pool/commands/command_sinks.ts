/** What the host that started `skein map` does with each command's output and files. */
import { existsSync, mkdirSync, readFileSync } from "node:fs";
import { dirname, join, resolve } from "node:path";
import { type Output, outputRoom } from "../../runtime/process/stdio.ts";
import { createFileSync, replaceFileSync } from "../../runtime/storage/atomic_file.ts";
import { writeFailure } from "../../runtime/storage/file_storage.ts";
import { concat } from "../../wire/bytes.ts";
import { JobFailedError, show } from "../../wire/errors.ts";
import { jsonText } from "../persistent/json_text.ts";
import type { RowSink } from "../results/job_rows.ts";
import { matches } from "./collect.ts";
import { isInside, type TaskFile } from "./command_result.ts";

/** A persistent program's value, as a command would have printed it. */
function lineOf(value: unknown): string {
  return `${typeof value === "string" ? value : jsonText(value)}\n`;
}

export function printer(output: Output): RowSink {
  const encoder = new TextEncoder();
  return {
    async write(rows) {
      await outputRoom();
      const printed = rows.map(({ command }) =>
        command ? command.printed ?? lineOf(command.parsed) : ""
      );
      const bytes = concat(
        printed.map((one) => typeof one === "string" ? encoder.encode(one) : one),
      );
      if (bytes.length > 0) output.stdout(bytes);
    },
  };
}

/** Puts each task's files into `folder/INDEX/`. A file that is there and differs is not replaced. */
export function collector(
  patterns: string[],
  overwrites: boolean,
  say: (line: string) => void,
  folder = "results",
): RowSink {
  const unmatched = new Set(patterns);
  const root = resolve(folder);
  function store(index: number, { path, bytes, isExecutable }: TaskFile): void {
    const file = join(root, String(index), path);
    const mode = isExecutable ? 0o777 : 0o666;
    try {
      if (!isInside(path)) throw new Error("its path leaves the task's folder");
      mkdirSync(dirname(file), { recursive: true });
      // Another job may collect into the same folder, and make the file at the same moment.
      if (!existsSync(file) && createFileSync(file, bytes, mode)) return;
      if (readFileSync(file).equals(bytes)) return;
      if (!overwrites) {
        throw new Error(
          "another file of that name is there. Name another folder, or give --overwrite",
        );
      }
      replaceFileSync(file, [bytes], { mode });
    } catch (error) {
      const name = JSON.stringify(join(folder, String(index), path));
      throw new JobFailedError(`Cannot write ${name}: ${writeFailure(error)}`);
    }
  }
  return {
    write(rows) {
      for (const { index, command } of rows) {
        for (const file of command?.files ?? []) {
          store(index, file);
          for (const pattern of unmatched) {
            if (matches(file.path, pattern)) unmatched.delete(pattern);
          }
        }
      }
    },
    // A worker's own warning says more, but is not there for whoever attaches or resumes later.
    finish() {
      for (const pattern of unmatched) {
        say(`warning: no task gave a file for --collect ${show(pattern)}`);
      }
    },
  };
}
