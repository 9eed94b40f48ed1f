import { CodeSnapshot } from "../../runtime/modules/code_snapshot.ts";
import { locate } from "../../runtime/modules/module_resolution.ts";
import { sha256 } from "../../runtime/storage/sha256.ts";
import { readCompiled } from "../../wasm/module/compiled_file.ts";
import { JobFailedError, messageOf } from "../../wire/errors.ts";
import type { FolderGrants, ProgramFolder } from "../outside/program_folder.ts";

/** A cluster has its own, since its hosts hold the code already. */
export type ProgramCode = Pick<CodeOnDisk, keyof CodeOnDisk>;

export type CompiledOptions = FolderGrants & { recovery?: boolean; checkpointIntervalMs?: number };

/** Call for a program in TypeScript. */
export function refuseCompiledOptions(options: CompiledOptions): void {
  const refuse = (flags: string, instead: string): never => {
    throw new JobFailedError(
      `${flags} are for a compiled program. One in TypeScript ${instead}`,
      2,
    );
  };
  if (options.allowRead ?? options.allowWrite) {
    refuse("--allow-read and --allow-write", "may use every file");
  }
  if (options.recovery === false || options.checkpointIntervalMs !== undefined) {
    refuse("--no-recovery and --checkpoint-interval", "has the options of resilient()");
  }
}

/** Gives every rank of a run the code as it was at the launch, on whichever host it starts. */
export class CodeOnDisk {
  /** Across hosts: each module's bundle, which this host's ranks run too. */
  readonly bundles = new Map<string, Uint8Array>();
  /** Across hosts: the hash of the main module's files. */
  hash?: string;
  /** On one host: what the ranks load their modules through. */
  snapshot?: CodeSnapshot;

  /** Set for a compiled program, which is shipped as it is, even to this host's ranks. */
  folder?: ProgramFolder;

  constructor(
    private readonly main: string,
    private readonly spansHosts: boolean,
    private readonly options: CompiledOptions,
  ) {}

  /** Makes the main module ready to run. `warn` is told if later edits cannot be kept out. */
  async open(warn: (text: string) => void): Promise<void> {
    const compiled = readCompiled(this.main);
    if (compiled !== undefined) return await this.openCompiled(compiled);
    refuseCompiledOptions(this.options);
    if (this.spansHosts) return await this.bundle(this.main);
    try {
      this.snapshot = new CodeSnapshot();
    } catch (error) {
      warn(`ranks that start later will load the program as it is then. ${messageOf(error)}`);
    }
  }

  /** Makes a module ready to be spawned, and resolves to its URL. */
  async prepare(subject: string): Promise<string> {
    const { module } = locate(subject);
    if (readCompiled(module)) throw new TypeError(`${subject} is compiled, and cannot be spawned`);
    if (this.spansHosts && !this.bundles.has(module)) await this.bundle(module);
    return module;
  }

  /** Call once the nodes have ended. */
  close(): void {
    this.snapshot?.remove();
  }

  private async openCompiled(bundle: Uint8Array): Promise<void> {
    const { presentFolder } = await import("../outside/program_folder.ts");
    const { packBinary } = await import("../../runtime/bundling/shipped_code.ts");
    this.folder = presentFolder(this.options);
    this.bundles.set(this.main, packBinary(bundle));
    this.hash = sha256(bundle);
  }

  private async bundle(module: string): Promise<void> {
    const bundler = await import("../../runtime/bundling/bundler.ts");
    const [bundle, hash] = await Promise.all([
      bundler.bundleProgram(module),
      this.hash ?? bundler.programHash(module),
    ]);
    this.bundles.set(module, bundle);
    this.hash = hash;
  }
}
