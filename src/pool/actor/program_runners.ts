/** The runners whose tasks are computed by other programs. A job that is a module never loads them. */
import { fromBytes } from "../../wire/codec.ts";
import { MAX_EXAMPLES } from "../../wire/limits.ts";
import type { TaskChildren } from "../children/task_children.ts";
import type { TaskFile } from "../commands/command_result.ts";
import { CommandRunner } from "../commands/command_runner.ts";
import type { TaskKind } from "../kinds.ts";
import type { ActorIo } from "../master/dispatcher.ts";
import { lineRunner } from "../persistent/line_worker.ts";
import { pythonRunner } from "../python/python_worker.ts";
import type { ActorSetup } from "./actor_setup.ts";
import type { ProgramSetup, Runner } from "./runner.ts";

export function programRunner(
  kind: Exclude<TaskKind, "module">,
  setup: ActorSetup,
  files: Uint8Array | undefined,
  io: ActorIo,
  children: TaskChildren | undefined,
): Runner | Promise<Runner> {
  const warned = new Set<string>();
  const warnOnce = (key: string, text: string): void => {
    if (warned.has(key) || warned.size >= MAX_EXAMPLES) return;
    warned.add(key);
    io.report({ type: "warning", text });
  };
  const shipped = files === undefined ? [] : fromBytes(files) as TaskFile[];
  if (kind === "compiled") {
    return import("../compiled/compiled_runner.ts")
      .then(({ compiledRunner }) => compiledRunner(setup, shipped, warnOnce));
  }
  const given: ProgramSetup = {
    ...setup,
    scratch: setup.scratch!,
    shipped,
    children: children!,
    warnOnce,
  };
  switch (kind) {
    case "command":
      return new CommandRunner(given);
    case "persistent":
      return lineRunner(given);
    case "python":
      return pythonRunner(given);
  }
}
