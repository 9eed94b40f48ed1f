/** Gives every rank of a run the code as it was at the launch, on whichever host it starts. */
import { CodeSnapshot } from "../../runtime/modules/code_snapshot.ts";
import { locate } from "../../runtime/modules/module_resolution.ts";
import { messageOf, SkeinError } from "../../wire/errors.ts";

export class ProgramCode {
  /** Across hosts: each module's bundle, which this host's ranks run too. */
  readonly bundles = new Map<string, Uint8Array>();
  /** Across hosts: the hash of the main module's files. */
  hash: string | undefined;
  /** On one host: what the ranks load their modules through. */
  snapshot: CodeSnapshot | undefined;
  private stopBundler: (() => Promise<void>) | undefined;

  constructor(private readonly main: string, private readonly spansHosts: boolean) {}

  /** Makes the main module ready to run. `warn` is told if later edits cannot be kept out. */
  async open(warn: (text: string) => void): Promise<void> {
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
      const { module } = locate(subject);
      if (this.spansHosts && !this.bundles.has(module)) await this.bundle(module);
      return module;
    } catch (error) {
      throw new SkeinError("SPAWN_FAILED", messageOf(error));
    }
  }

  /** Call once the nodes have ended. */
  async close(): Promise<void> {
    this.snapshot?.remove();
    await this.stopBundler?.();
  }

  private async bundle(module: string): Promise<void> {
    const bundler = await import("../../runtime/bundling/bundler.ts");
    this.stopBundler = bundler.stopBundler;
    this.bundles.set(module, await bundler.bundleProgram(module));
    this.hash ??= await bundler.programHash(module);
  }
}
