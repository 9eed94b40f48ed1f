/** Makes the runner for a job's kind of task. Each is loaded only when it is needed. */
import { fromBytes } from "../../wire/codec.ts";
import { MAX_EXAMPLES } from "../../wire/limits.ts";
import type { TaskChildren } from "../children/task_children.ts";
import type { TaskFile } from "../commands/command_result.ts";
import type { AnyJob } from "../job.ts";
import { kindOf } from "../kinds.ts";
import type { ActorIo } from "../master/dispatcher.ts";
import type { Blobs } from "../protocol.ts";
import { HostLacks } from "../thrown.ts";
import type { ActorSetup } from "./actor_setup.ts";
import { ModuleRunner } from "./module_runner.ts";
import type { ProgramSetup, Runner } from "./runner.ts";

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
  if (globalThis.process?.versions === undefined) {
    throw new HostLacks("a browser cannot run commands");
  }
  if (children === undefined) {
    throw new HostLacks("it needs run access. To grant that, join with --allow-run");
  }
  children.loaded();
  const warned = new Set<string>();
  const warnOnce = (key: string, text: string): void => {
    if (warned.has(key) || warned.size >= MAX_EXAMPLES) return;
    warned.add(key);
    io.report({ type: "warning", text });
  };
  const shipped = files === undefined ? [] : fromBytes(files) as TaskFile[];
  const given: ProgramSetup = { ...setup, scratch: setup.scratch!, shipped, children, warnOnce };
  switch (kind) {
    case "command":
      return new (await import("../commands/command_runner.ts")).CommandRunner(given);
    case "persistent":
      return (await import("../persistent/line_worker.ts")).lineRunner(given);
    case "python":
      return await (await import("../python/python_worker.ts")).pythonRunner(given);
  }
}
