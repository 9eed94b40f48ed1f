import { isatty } from "node:tty";
import { inspect } from "node:util";
import { PoolSupervisor, type SupervisorOutcome } from "../../pool/supervisor/supervisor.ts";
import {
  joinerSettings,
  starterSettings,
  type SupervisorSettings,
} from "../../pool/supervisor/settings.ts";
import { StartingSupervisor } from "../../pool/supervisor/starting_supervisor.ts";
import type { RunJobOptions } from "../../pool/api.ts";
import { isPythonFile } from "../../pool/python/interpreter.ts";
import { type Study, unitOf } from "../../pool/study/study.ts";
import { counted } from "../../pool/supervisor/progress_display.ts";
import { locate } from "../../runtime/modules/module_resolution.ts";
import { messageOf } from "../../wire/errors.ts";
import {
  guarded,
  onClosedOutput,
  type Output,
  STANDARD_OUTPUT,
} from "../../runtime/process/stdio.ts";
import type { Invite } from "../../transport/invite.ts";
import { type HostFlags, poolHosts } from "../hosts.ts";
import { toJson } from "../../runtime/storage/json.ts";
import { complain, leaveOnSignals, onSignals, print } from "../terminal.ts";

/** The flags of `pool`, `map`, `join` and `cluster start`. Most are options of `runJob`. */
export interface PoolFlags extends RunJobOptions, HostFlags {
  x?: Record<string, string>;
  file?: string[];
  writeInvite?: string;
  dashboard?: boolean;
  dashboardPort?: number;
  browser?: boolean;
  browserPort?: number;
  detach?: boolean;
  json?: boolean;
}

/** The options of `runJob` that the flags stand for. */
export function jobOptions(args: string[], flags: PoolFlags): RunJobOptions {
  return { ...flags, env: flags.x, files: flags.file, args, progress: true };
}

export function takesTabs({ browser, browserPort }: PoolFlags): boolean {
  return browser === true || browserPort !== undefined;
}

export async function preparePool(
  job: string,
  args: string[],
  flags: PoolFlags,
): Promise<() => Promise<number>> {
  const { entries, areImplied } = poolHosts(flags);
  const isUsable = entries !== undefined && (!areImplied || await canShip(job));
  const settings = starterSettings(job, jobOptions(args, flags), {
    takesTabs: takesTabs(flags),
    entries: isUsable ? entries : undefined,
  });
  return superviseJob(settings, flags);
}

/** Returns the work of the command that starts a job. */
export function superviseJob(
  settings: SupervisorSettings,
  flags: PoolFlags,
): () => Promise<number> {
  const supervisor = new StartingSupervisor(settings);
  return async () => {
    onSignals({
      interrupt: () => supervisor.end({ status: "stopped" }),
      terminate: () => supervisor.leave(),
    });
    // `map` prints as it goes, so it stops when its reader does, as after `| head`.
    if (settings.starter!.spec.command) onClosedOutput(() => supervisor.end({ status: "stopped" }));
    await servePages(supervisor, settings, flags);
    const outcome = await supervisor.run();
    // If other hosts may join, the result may come from one of them, so make it safe for a
    // terminal.
    const status = await conclude(
      outcome,
      flags,
      supervisor.spec?.study,
      settings.starter!.ships ? guarded(STANDARD_OUTPUT) : undefined,
    );
    // Like xargs, `map` goes on after a command has failed, and says so by its status.
    const hasFailures = outcome.status === "done" && outcome.failed.length > 0;
    return settings.starter!.spec.command && hasFailures ? 1 : status;
  };
}

/**
 * In an allocation, a job that cannot be bundled runs on this host alone, unless hosts were named.
 */
async function canShip(job: string): Promise<boolean> {
  if (isPythonFile(job)) return true;
  const { module } = locate(job);
  const { bundleJob } = await import("../../runtime/bundling/bundler.ts");
  return await bundleJob(module).then(() => true, (error) => {
    complain(`warning: the allocation's other nodes are left idle. ${messageOf(error)}`);
    return false;
  });
}

export function prepareJoin(
  invite: Invite,
  flags: PoolFlags,
  grants: string[],
): () => Promise<number> {
  const settings = joinerSettings(invite, { ...flags, inviteFile: flags.writeInvite }, grants);
  const supervisor = new PoolSupervisor(settings);
  return async () => {
    const interrupted = leaveOnSignals(() => supervisor.leave());
    await servePages(supervisor, settings, flags);
    const outcome = await supervisor.run();
    const status = await conclude(outcome, flags, supervisor.spec?.study, guarded(STANDARD_OUTPUT));
    return interrupted.aborted ? 130 : status;
  };
}

async function servePages(
  supervisor: PoolSupervisor,
  settings: SupervisorSettings,
  flags: PoolFlags,
): Promise<void> {
  const hasDashboard = flags.dashboard || flags.dashboardPort !== undefined;
  const hasTabs = settings.starter !== undefined && settings.listenConfig?.takesTabs;
  if (!hasDashboard && !hasTabs) return;
  const { serveDashboard, serveTabs } = await import("../../dashboard/servers.ts");
  if (hasDashboard) {
    supervisor.reporter.say(
      `the dashboard is at ${await serveDashboard(supervisor, flags.dashboardPort)}`,
    );
  }
  if (hasTabs) await serveTabs(supervisor, settings, flags.browserPort);
}

/** A result as text. Only a terminal gets its estimates in their short form. */
async function textOf(result: unknown, study: Study | undefined, fd: 1 | 2): Promise<string> {
  const isTerminal = isatty(fd);
  if (study !== undefined) {
    const { describeRows, rowsAsCsv } = await import("../results.ts");
    const rows = result as Record<string, unknown>[];
    return isTerminal ? describeRows(rows) : await rowsAsCsv(rows, complain);
  }
  if (isTerminal) (await import("../results.ts")).markEstimates(result);
  if (fd === 2) return inspect(result, { depth: 6 });
  if (typeof result === "string") return result;
  return inspect(result, { depth: null, maxArrayLength: null, maxStringLength: null });
}

/** Prints how a job has ended, and resolves to the status to exit with. */
export async function conclude(
  outcome: SupervisorOutcome,
  { json }: PoolFlags,
  study?: Study,
  output?: Output,
): Promise<number> {
  if (outcome.status === "failed") complain(outcome.message);
  if (outcome.status === "stopped") {
    const after = outcome.tasks ? ` after ${counted(outcome.tasks, unitOf(study))}` : "";
    complain(`the job was stopped${after}`);
  }
  if (outcome.status !== "done" && "result" in outcome) {
    // On standard error, so that a script cannot take it for the result.
    const title = study ? "the rows so far:\n" : "the total so far: ";
    complain(title + await textOf(outcome.result, study, 2));
  }
  if (outcome.status === "left") complain("this host has left the job");
  if (json) print(toJson(outcome));
  else if (outcome.status === "done" && outcome.result !== undefined) {
    print(await textOf(outcome.result, study, 1), output);
  }
  return outcome.status === "failed" ? outcome.exitCode : outcome.status === "stopped" ? 130 : 0;
}
