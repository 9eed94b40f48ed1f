/** The files that travel with a job: those given by `--file`, a command's own program, and a Python job's modules. */
import { posix } from "node:path";
import { fileURLToPath } from "node:url";
import { sha256 } from "../../runtime/storage/sha256.ts";
import { toBytes } from "../../wire/codec.ts";
import type { TaskFile } from "../commands/command_result.ts";
import { pathFromHere } from "../commands/shipped_files.ts";
import { kindOf } from "../kinds.ts";
import type { Starter } from "./settings.ts";

export class JobFiles {
  readonly shipped: TaskFile[];
  /** Where a Python job's modules lie among them. */
  readonly modulePaths: string[];
  private readonly given: TaskFile[];

  /** `modules` have their paths from the job's folder. */
  constructor(private readonly starter: Starter, private readonly modules: TaskFile[] = []) {
    this.given = starter.shipment?.files ?? [];
    // They keep their place beside the given files, so that a path from `__file__` leads to those too.
    const job = modules.length > 0 ? pathFromHere(fileURLToPath(starter.module!)) : undefined;
    const folder = posix.dirname(job ?? ".");
    const placed = modules.map((file) => ({ ...file, path: posix.join(folder, file.path) }));
    this.modulePaths = placed.map(({ path }) => path);
    const taken = new Set(this.modulePaths);
    // On the starter, only a program of another language runs among copies.
    const isNeeded = starter.ships || starter.spec.command !== undefined;
    this.shipped = [...placed, ...this.given.filter(({ path }) => isNeeded && !taken.has(path))];
  }

  /** For a journal, the files are part of the job's code. `ofModule` is the hash of a TypeScript job's own. */
  sourceHash(ofModule: string): string {
    const { spec } = this.starter;
    // Empty folders are left out, as they were from the journals of versions that did not ship them.
    const given = hashOf(this.given.filter(({ isFolder }) => !isFolder));
    const together = (...parts: unknown[]): string => sha256(JSON.stringify(parts));
    switch (kindOf(spec)) {
      case "module":
        return given === undefined ? ofModule : together(ofModule, given);
      case "command":
      case "compiled":
        return together(spec.command!.collect, spec.command!.parsesJson, given);
      default:
        return together(spec.runner, hashOf(this.modules), given);
    }
  }
}

function hashOf(files: TaskFile[]): string | undefined {
  return files.length > 0 ? sha256(toBytes(files)) : undefined;
}
