import { inspect } from "node:util";
import { PoolSupervisor, type SupervisorOutcome } from "../../pool/supervisor/supervisor.ts";
import {
  joinerSettings,
  starterSettings,
  type SupervisorSettings,
} from "../../pool/supervisor/settings.ts";
import type { PoolOptions } from "../../pool/api.ts";
import { locate } from "../../runtime/modules/module_resolution.ts";
import { messageOf } from "../../wire/errors.ts";
import { guarded, type Output, STANDARD_OUTPUT } from "../../runtime/process/stdio.ts";
import type { Invite } from "../../transport/invite.ts";
import { type HostFlags, poolHosts } from "../hosts.ts";
import { toJson } from "../json.ts";
import { complain, onSignals, print } from "../terminal.ts";

export interface JoinFlags extends
  Pick<
    PoolOptions,
    "workers" | "nodes" | "inviteFile" | "listen" | "announce" | "relay" | "name" | "zone"
  > {
  writeInvite?: string;
  dashboard?: boolean;
  dashboardPort?: number;
  json?: boolean;
}

export interface PoolFlags extends JoinFlags, HostFlags {
  seed?: number;
  journal?: string;
  failureTimeout?: number;
  taskTimeout?: number;
  chaos?: number;
  browser?: boolean;
  browserPort?: number;
}

export async function preparePool(
  job: string,
  args: string[],
  flags: PoolFlags,
): Promise<() => Promise<number>> {
  const { failureTimeout: failureTimeoutMs, taskTimeout: taskTimeoutMs, chaos: chaosMs } = flags;
  const takesTabs = flags.browser === true || flags.browserPort !== undefined;
  const options = { ...flags, args, failureTimeoutMs, taskTimeoutMs, chaosMs, progress: true };
  const { entries, areImplied } = poolHosts(flags);
  const isUsable = entries !== undefined && (!areImplied || await canShip(job));
  const settings = starterSettings(job, options, {
    takesTabs,
    entries: isUsable ? entries : undefined,
  });
  const supervisor = new PoolSupervisor(settings);
  return async () => {
    onSignals({
      interrupt: () => supervisor.end({ status: "stopped" }),
      terminate: () => supervisor.leave(),
    });
    await servePages(supervisor, settings, flags);
    // If other hosts may join, the result may come from one of them, so make it safe for a
    // terminal.
    return conclude(
      await supervisor.run(),
      flags,
      settings.starter!.ships ? guarded(STANDARD_OUTPUT) : undefined,
    );
  };
}

/**
 * In an allocation, a job that cannot be bundled runs on this host alone, unless hosts were named.
 */
async function canShip(job: string): Promise<boolean> {
  const { module } = locate(job);
  const { bundleJob, stopBundler } = await import("../../runtime/bundling/bundler.ts");
  return await bundleJob(module).then(() => true, (error) => {
    complain(`warning: the allocation's other nodes are left idle. ${messageOf(error)}`);
    return false;
  }).finally(stopBundler);
}

export function prepareJoin(
  invite: Invite,
  flags: JoinFlags,
  grants: string[],
): () => Promise<number> {
  const settings = joinerSettings(invite, { ...flags, inviteFile: flags.writeInvite }, grants);
  const supervisor = new PoolSupervisor(settings);
  return async () => {
    let wasInterrupted = false;
    const interrupt = (): void => {
      wasInterrupted = true;
      supervisor.leave();
    };
    onSignals({ interrupt, terminate: () => supervisor.leave() });
    await servePages(supervisor, settings, flags);
    const status = conclude(await supervisor.run(), flags, guarded(STANDARD_OUTPUT));
    return wasInterrupted ? 130 : status;
  };
}

async function servePages(
  supervisor: PoolSupervisor,
  settings: SupervisorSettings,
  flags: JoinFlags & Pick<PoolFlags, "browserPort">,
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

function conclude(outcome: SupervisorOutcome, { json }: JoinFlags, output?: Output): number {
  if (outcome.status === "failed") complain(outcome.message);
  if (outcome.status === "stopped") complain("the job was stopped");
  if (outcome.status === "left") complain("this host has left the job");
  if (json) print(toJson(outcome));
  else if (outcome.status === "done" && outcome.result !== undefined) {
    const { result } = outcome;
    print(
      typeof result === "string"
        ? result
        : inspect(result, { depth: null, maxArrayLength: null, maxStringLength: null }),
      output,
    );
  }
  return outcome.status === "failed" ? outcome.exitCode : outcome.status === "stopped" ? 130 : 0;
}
