/** The folder of a compiled program, on the host that supervises it. Each start has a new one. */
import { mkdtempSync, realpathSync, rmSync } from "node:fs";
import { join } from "node:path";
import { collect, matches, readTaskFile } from "../../pool/commands/collect.ts";
import type { TaskFile } from "../../pool/commands/command_result.ts";
import { ScratchFolder } from "../../pool/commands/scratch_folder.ts";
import { Examples } from "../../pool/examples.ts";
import type { ProgramFolder } from "../../program/outside/program_folder.ts";
import { privateFolder } from "../../runtime/sandbox/private_folder.ts";
import type { FileAnswer } from "../../wasm/wasi/file_requests.ts";
import { NO_BYTES } from "../../wire/bytes.ts";
import { orUndefined, show } from "../../wire/errors.ts";
import { MAX_JOB_FOLDER_BYTES } from "../../wire/limits.ts";
import type { CompiledContents } from "../compiled_program.ts";

/** What the program calls its folder, on whichever host that is. */
const FOLDER_NAME = "/skein/job";

/** The paths for which a host's owner has given `--allow-read` or `--allow-write`. */
function grantedPaths(grants: string[], name: "read" | "write"): string[] {
  if (grants.includes("--allow-all") || grants.includes(`--allow-${name}`)) return ["/"];
  const lists = grants.filter((grant) => grant.startsWith(`--allow-${name}=`));
  // In a list of paths, a comma is written twice.
  const paths = lists.flatMap((grant) => grant.replace(/^.*?=/, "").match(/(,,|[^,])+/g) ?? []);
  return paths.flatMap((path) => orUndefined(() => realpathSync(path.replaceAll(",,", ","))) ?? []);
}

export class JobFolder {
  readonly served: ProgramFolder;
  private readonly parent = mkdtempSync(join(privateFolder("scratch"), "program-"));
  private readonly scratch: ScratchFolder;
  private input: Uint8Array | undefined;

  constructor({ files, input }: CompiledContents, grants: string[]) {
    this.input = input;
    this.scratch = new ScratchFolder(this.parent, files);
    this.scratch.prepare();
    const [readable, writable] = [grantedPaths(grants, "read"), grantedPaths(grants, "write")];
    this.served = {
      access: { root: this.scratch.path, name: FOLDER_NAME, readable, writable },
      input: { read: (length) => Promise.resolve(this.readInput(length)), isInteractive: false },
      quota: { freeBytes: MAX_JOB_FOLDER_BYTES },
      isCopied: true,
    };
  }

  /** The files that the patterns ask for. `say` is told of what is not brought back. */
  collect(patterns: string[], say: (line: string) => void): Iterable<TaskFile> {
    const { path: folder } = this.scratch;
    const made = this.scratch.made();
    const dropped = new Examples(
      "no --collect names these files of the program's, so they are gone:",
    );
    for (const path of made.sort()) {
      if (!patterns.some((pattern) => matches(path, pattern))) dropped.add(() => show(path));
    }
    dropped.notices().forEach(say);
    const { files, misses } = collect(folder, made, patterns, "program");
    for (const miss of misses.values()) say(miss);
    return files.values().map((file) => readTaskFile(folder, file));
  }

  remove(): void {
    rmSync(this.parent, { recursive: true, force: true });
  }

  private readInput(length: number): FileAnswer {
    if (this.input === undefined) {
      const notice =
        "standard input is empty: a cluster is given it only if it is a file, as with < FILE";
      return { bytes: NO_BYTES, notice };
    }
    const bytes = this.input.subarray(0, length);
    this.input = this.input.subarray(length);
    return { bytes };
  }
}
