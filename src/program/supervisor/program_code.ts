/** Gives every rank of a run the code as it was at the launch, on whichever host it starts. */
import { CodeSnapshot } from "../../runtime/modules/code_snapshot.ts";
import { locate } from "../../runtime/modules/module_resolution.ts";
import { messageOf, SkeinError } from "../../wire/errors.ts";
import type { HostedProgram } from "../launch_settings.ts";

export class ProgramCode {
  /** Across hosts: each module's bundle, which this host's ranks run too. */
  readonly bundles = new Map<string, Uint8Array>();
  /** Across hosts: the hash of the main module's files. */
  hash: string | undefined;
  /** On one host: what the ranks load their modules through. */
  snapshot: CodeSnapshot | undefined;

  constructor(
    private readonly main: string,
    private readonly spansHosts: boolean,
    private readonly hosted?: HostedProgram,
  ) {}

  /** Makes the main module ready to run. `warn` is told if later edits cannot be kept out. */
  async open(warn: (text: string) => void): Promise<void> {
    if (this.hosted !== undefined) {
      this.hash = this.hosted.codeHash;
      return void this.bundles.set(this.main, this.hosted.bundle);
    }
    if (this.spansHosts) return await this.bundle(locate(this.main).module);
    try {
      this.snapshot = new CodeSnapshot();
    } catch (error) {
      warn(`ranks that start later will load the program as it is then. ${messageOf(error)}`);
    }
  }

  /** Makes a module ready to be spawned, and resolves to its URL. */
  async prepare(subject: string): Promise<string> {
    try {
      // The files of the host that supervises are not the program's to read.
      if (this.hosted !== undefined) {
        if (subject === this.main) return subject;
        throw new Error("On a cluster, a program can spawn only its own module");
      }
      const { module } = locate(subject);
      if (this.spansHosts && !this.bundles.has(module)) await this.bundle(module);
      return module;
    } catch (error) {
      throw new SkeinError("SPAWN_FAILED", messageOf(error));
    }
  }

  /** Call once the nodes have ended. */
  close(): void {
    this.snapshot?.remove();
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
