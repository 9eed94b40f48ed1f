/** Checks the options of `launch`, before anything is started. */
import { availableParallelism } from "node:os";
import { checkArgs, checkKeys, OPTION_NAMES, type Settings, withDefaults } from "../mpi/options.ts";
import { toListenAddresses, toMultiaddr } from "../transport/address.ts";
import { newSecret } from "../transport/invite.ts";
import { checkInteger, show } from "../wire/errors.ts";
import { listOf, optional, text } from "../wire/validators.ts";
import {
  LEAVE_GRACE_MS,
  MAX_NODES_PER_HOST,
  MAX_RANKS,
  MAX_RANKS_PER_NODE,
} from "../wire/limits.ts";
import type { HostsWanted } from "./hosts/host_discovery.ts";
import { type HostEntry, parseHosts } from "../runtime/hosts/hostfile.ts";
import { earlierInvite } from "../runtime/storage/invite_file.ts";
import { type LaneMode, laneMode } from "./lane_settings.ts";
import type { LaunchOptions, NodeOptions } from "./launch_options.ts";
import { listedRanks, plan, toPlacements } from "./supervisor/placement.ts";
import {
  checkBooleans,
  checkDuration,
  checkNotNested,
  checkTexts,
  checkTimeout,
} from "../runtime/process/supervision.ts";

/** The options for the folder of a compiled program on a cluster, each with its flag. */
export const FOLDER_OPTIONS = {
  files: "--file",
  collect: "--collect",
  collectInto: "--collect-into",
  overwrite: "--overwrite",
};

export const LAUNCH_KEYS = [
  "ranks",
  "nodes",
  "spares",
  "args",
  "env",
  "allowRead",
  "allowWrite",
  "recovery",
  "checkpointIntervalMs",
  "failureTimeoutMs",
  "hosts",
  "cluster",
  "ssh",
  "remoteSkein",
  "inviteFile",
  "listen",
  "announce",
  "relay",
  "tagOutput",
  "chaosMs",
  "graceMs",
  "resume",
  "runName",
  "signal",
  ...Object.keys(FOLDER_OPTIONS),
  ...OPTION_NAMES,
];

/** Settings that the `skein` command can give, but a caller of `launch` cannot. */
export interface CommandOptions {
  /** Whether the ranks' return values are sent to the supervisor. */
  keepsValues: boolean;
  entries?: HostEntry[];
  /** The names of zones. Consecutive hosts share one. */
  zones?: string[];
}

export interface LaunchSettings
  extends
    HostsWanted,
    Omit<CommandOptions, "entries">,
    Pick<LaunchOptions, "allowRead" | "allowWrite" | "recovery" | "checkpointIntervalMs">,
    Pick<LaunchOptions, "env" | "resume" | "runName" | "tagOutput" | "chaosMs" | "signal"> {
  module: string;
  name: string;
  args: string[];
  settings: Settings;
  /**
   * On one host, an entry for each node. Across hosts, only the length counts: the nodes per host.
   */
  nodes: NodeOptions[];
  spansHosts: boolean;
  graceMs: number;
  lanes: LaneMode;
  /** On a cluster, the job. It tells the program's checkpoints from those of others with the same code. */
  jobId?: string;
  /** Why the program may not use ports, if it may not. */
  portRefusal?: string;
}

export function launchSettings(
  program: Pick<LaunchSettings, "module" | "name">,
  options: LaunchOptions,
  command: CommandOptions,
): LaunchSettings {
  checkNotNested("launch");
  checkKeys("launch", options, LAUNCH_KEYS);
  const { hosts, ssh, remoteSkein, inviteFile, runName, chaosMs } = options;
  checkTexts({ ssh, remoteSkein, inviteFile, runName });
  for (const [name, flag] of Object.entries(FOLDER_OPTIONS)) {
    if (Reflect.get(options, name) === undefined) continue;
    const rule =
      "is for a compiled program on a cluster. Elsewhere such a program sees this folder";
    throw new TypeError(`${flag} ("${name}") ${rule}`);
  }
  checkLists({ allowRead: options.allowRead, allowWrite: options.allowWrite });
  const entries = command.entries ?? (hosts === undefined ? [] : parseHosts(hosts));
  const spansHosts = entries.length > 0 || inviteFile !== undefined;
  const nodes: NodeOptions[] = toPlacements(options.nodes ?? 1);
  checkInteger("The number of nodes", nodes.length, 1, MAX_NODES_PER_HOST);
  const spares = checkInteger("The number of spares", options.spares ?? 0, 0, 1024);
  const slots = entries.reduce((sum, entry) => sum + entry.slots, 0);
  if (spansHosts && Array.isArray(options.nodes)) {
    throw new TypeError('Across hosts, "nodes" is how many processes each host has');
  }
  if (spansHosts && slots === 0 && options.ranks === undefined) {
    throw new TypeError("Say how many ranks to wait for, with -n");
  }
  const cores = Math.max(nodes.length, Math.min(availableParallelism(), MAX_RANKS_PER_NODE));
  const ranks = options.ranks ??
    (spansHosts ? Math.max(1, slots - spares) : listedRanks(nodes) ?? cores);
  if (spansHosts) checkInteger("The number of ranks", ranks, 1, MAX_RANKS);
  else plan(ranks, nodes);
  if (chaosMs !== undefined) checkDuration("The chaos interval", chaosMs, 1);
  checkBooleans({ resume: options.resume });
  checkSnapshotOptions(options);
  const earlier = inviteFile === undefined || inviteFile === "-"
    ? undefined
    : earlierInvite(inviteFile);
  return {
    ...options,
    ...command,
    ...program,
    args: checkArgs(options.args),
    settings: withDefaults(options),
    nodes: nodes.map((node) => ({ ...node, listen: node.listen && toMultiaddr(node.listen) })),
    spansHosts,
    entries,
    ranks,
    spares,
    listening: toListenAddresses(options),
    secret: earlier?.secret ?? newSecret(),
    graceMs: checkDuration("The grace period", options.graceMs ?? LEAVE_GRACE_MS, 0),
    lanes: laneMode(options.env),
    timeoutMs: checkTimeout(options.failureTimeoutMs),
  };
}

/** Throws if the options for snapshots are invalid. */
export function checkSnapshotOptions(
  { recovery, checkpointIntervalMs }: Pick<LaunchOptions, "recovery" | "checkpointIntervalMs">,
): void {
  checkBooleans({ recovery });
  if (checkpointIntervalMs !== undefined) {
    checkDuration("The checkpoint interval", checkpointIntervalMs, 0);
  }
}

/** Throws unless each is missing or a list of strings. */
export function checkLists(lists: Record<string, unknown>): void {
  for (const [name, list] of Object.entries(lists)) {
    if (optional(listOf(text))(list)) continue;
    throw new TypeError(`"${name}" must be an array of strings, not ${show(list)}`);
  }
}
