/** What the host that started `skein map` does with each command's output and files. */
import { existsSync, mkdirSync, readFileSync } from "node:fs";
import { dirname, join } from "node:path";
import type { Output } from "../../runtime/process/stdio.ts";
import { replaceFileSync } from "../../runtime/storage/atomic_file.ts";
import { writeFailure } from "../../runtime/storage/file_storage.ts";
import { concat } from "../../wire/bytes.ts";
import { JobFailedError } from "../../wire/errors.ts";
import type { RowSink } from "../results/job_rows.ts";
import { isInside, type TaskFile } from "./command_result.ts";

export function printer(output: Output): RowSink {
  const encoder = new TextEncoder();
  return {
    write(rows) {
      const printed = rows.map(({ command }) => command?.printed ?? "");
      const bytes = concat(
        printed.map((one) => typeof one === "string" ? encoder.encode(one) : one),
      );
      if (bytes.length > 0) output.stdout(bytes);
    },
  };
}

/** Puts each task's files into `folder/INDEX/`. A file that is there and differs is not replaced. */
export function collector(overwrites: boolean, folder = "results"): RowSink {
  function store(index: number, { path, bytes, isExecutable }: TaskFile): void {
    const file = join(folder, String(index), path);
    try {
      if (!isInside(path)) throw new Error("its path leaves the task's folder");
      if (existsSync(file) && readFileSync(file).equals(bytes)) return;
      if (existsSync(file) && !overwrites) {
        throw new Error(
          "another file of that name is there. Name another folder, or give --overwrite",
        );
      }
      mkdirSync(dirname(file), { recursive: true });
      replaceFileSync(file, [bytes], { tag: 0, mode: isExecutable ? 0o777 : 0o666 });
    } catch (error) {
      throw new JobFailedError(`Cannot write ${JSON.stringify(file)}: ${writeFailure(error)}`);
    }
  }
  return {
    write(rows) {
      for (const { index, command } of rows) {
        for (const file of command?.files ?? []) store(index, file);
      }
    },
  };
}
