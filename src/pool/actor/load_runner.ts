/** Makes the runner for a job's kind of task. */
import type { TaskChildren } from "../children/task_children.ts";
import type { AnyJob } from "../job.ts";
import { kindOf, runsInWorker } from "../kinds.ts";
import type { ActorIo } from "../master/dispatcher.ts";
import type { Blobs } from "../protocol.ts";
import { HostLacks } from "../thrown.ts";
import type { ActorSetup } from "./actor_setup.ts";
import { ModuleRunner } from "./module_runner.ts";
import type { Runner } from "./runner.ts";

export async function loadRunner(
  setup: ActorSetup,
  { data, wasm, files }: Blobs,
  io: ActorIo,
  children: TaskChildren | undefined,
  loadJob: () => Promise<AnyJob>,
): Promise<Runner> {
  const kind = kindOf(setup.spec);
  if (kind === "module") {
    const job = await loadJob();
    children?.loaded();
    const compiled = wasm && new WebAssembly.Module(new Uint8Array(wasm));
    return new ModuleRunner(job, setup.spec, { data, wasm: compiled });
  }
  if (!runsInWorker(setup.spec) && globalThis.process?.versions === undefined) {
    throw new HostLacks("a browser cannot run commands");
  }
  if (!runsInWorker(setup.spec) && children === undefined) {
    throw new HostLacks("it needs run access. To grant that, join with --allow-run");
  }
  children?.loaded();
  // One import serves them all, since each further one would cut the package into more files to load.
  const { programRunner } = await import("./program_runners.ts");
  return await programRunner(kind, setup, files, io, children);
}
