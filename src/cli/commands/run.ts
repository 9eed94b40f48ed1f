import type { ProgramResult } from "../../cluster/result.ts";
import { blockOf } from "../../runtime/hosts/shares.ts";
import { onClosedOutput } from "../../runtime/process/stdio.ts";
import type { LaunchOptions } from "../../program/launch_options.ts";
import { LAUNCH_KEYS, launchSettings } from "../../program/launch_settings.ts";
import { locate } from "../../runtime/modules/module_resolution.ts";
import { Supervisor } from "../../program/supervisor/supervisor.ts";
import { type HostFlags, programHosts } from "../hosts.ts";
import { toJson } from "../../runtime/storage/json.ts";
import { complain, onSignals, print } from "../terminal.ts";

export interface RunFlags extends LaunchOptions, HostFlags {
  nodes?: number;
  invite?: boolean;
  x?: Record<string, string>;
  file?: string[];
  zone?: string[];
  json?: boolean;
}

/** Those of the flags that are options of `launch`. */
export function launchOptions(flags: RunFlags): LaunchOptions {
  const named = Object.entries(flags).filter(([name]) => LAUNCH_KEYS.includes(name));
  return { ...Object.fromEntries(named), env: flags.x, files: flags.file };
}

/** The nodes, with the zones dealt out to them in blocks. */
export function nodesInZones(
  count: number | undefined,
  zones?: string[],
): number | { zone: string }[] {
  if (zones === undefined) return count ?? 1;
  const length = count ?? zones.length;
  if (length < zones.length) {
    throw new RangeError(`${zones.length} zones need as many nodes, not ${length}`);
  }
  return Array.from(
    { length },
    (_, node) => ({ zone: zones[blockOf(node, length, zones.length)] }),
  );
}

export function prepareRun(
  program: string,
  args: string[],
  flags: RunFlags,
): () => Promise<number> {
  const interrupted = new AbortController();
  const inviteFile = flags.invite ? "-" : flags.inviteFile;
  const entries = programHosts(flags);
  const spansHosts = entries !== undefined || inviteFile !== undefined;
  const supervisor = new Supervisor(launchSettings(locate(program), {
    ...launchOptions(flags),
    nodes: spansHosts ? flags.nodes : nodesInZones(flags.nodes, flags.zone),
    inviteFile,
    args,
    signal: interrupted.signal,
  }, { keepsValues: flags.json === true, entries, zones: flags.zone }));
  return async () => {
    onSignals({ interrupt: () => interrupted.abort(130), terminate: () => supervisor.stop() });
    // As if by SIGPIPE, which the runtimes ignore.
    onClosedOutput(() => interrupted.abort(141));
    const summary = await supervisor.run().catch((error) => {
      if (!interrupted.signal.aborted) throw error;
    });
    if (!summary) return interrupted.signal.reason;
    return concludeProgram(summary, flags);
  };
}

/** Reports how a program has ended, and returns the command's exit status. */
export function concludeProgram(
  summary: Omit<ProgramResult, "run">,
  flags: { json?: boolean },
): number {
  const problem = summary.failure?.message ?? summary.incompleteReason;
  if (problem !== undefined) complain(problem);
  const exitCode = summary.failure?.exitCode ?? (problem === undefined ? 0 : 3);
  if (flags.json) {
    const ranks = summary.outcomes.map((outcome, rank) => outcome ?? { rank, status: "aborted" });
    const status = problem === undefined
      ? { status: "done" }
      : { status: "failed", message: problem };
    print(toJson({ ...status, ranks }));
  }
  return exitCode;
}
