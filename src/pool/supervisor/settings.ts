/** Checks the options of a pool's supervisor, before anything is started. */
import { availableParallelism, hostname } from "node:os";
import { basename } from "node:path";
import { checkArgs } from "../../mpi/options.ts";
import { locate } from "../../runtime/modules/module_resolution.ts";
import { blockOf } from "../../runtime/hosts/shares.ts";
import { checkDuration, checkTexts, checkTimeout } from "../../runtime/process/supervision.ts";
import {
  isRelayed,
  isWebSocket,
  LOOPBACK,
  relayOf,
  splitMultiaddr,
  toListenAddresses,
} from "../../transport/address.ts";
import type { ListenConfig } from "../../transport/libp2p/host_mesh.ts";
import { type Invite, newSecret } from "../../transport/invite.ts";
import { checkInteger, show } from "../../wire/errors.ts";
import { MAX_NODES_PER_HOST, MAX_RANKS_PER_NODE } from "../../wire/limits.ts";
import { earlierInvite } from "../../runtime/storage/invite_file.ts";
import { type HostEntry, isLocal, parseHosts } from "../../runtime/hosts/hostfile.ts";
import type { Output } from "../../runtime/process/stdio.ts";
import type { LaunchedSettings } from "./launched_hosts.ts";
import type { JobSpec } from "../protocol.ts";
import type { PoolOptions, RunJobOptions } from "../api.ts";

export const POOL_KEYS = [
  "workers",
  "nodes",
  "seed",
  "args",
  "name",
  "zone",
  "inviteFile",
  "listen",
  "announce",
  "relay",
  "failureTimeoutMs",
  "taskTimeoutMs",
  "chaosMs",
  "hosts",
  "ssh",
  "remoteSkein",
  "signal",
];
export const JOB_KEYS = [...POOL_KEYS, "journal", "onProgress", "progress"];

const DEFAULT_INVITE_FILE = "skein.invite";

export interface SupervisorSettings extends
  Pick<
    RunJobOptions,
    "zone" | "inviteFile" | "journal" | "chaosMs" | "signal" | "onProgress" | "progress"
  > {
  name: string;
  /** How many workers each node has. */
  workers: number[];
  listenConfig: ListenConfig | undefined;
  /** The port of an earlier run's invite. */
  formerPort?: number;
  /** Present on the host that starts the job. */
  starter?: { module: string; spec: JobSpec; timeoutMs: number; ships: boolean };
  /** Where a joiner joins. */
  addresses: string[];
  /** Deno's `--allow-…` flags for shipped code, which has no sandbox at all if it is `"trusted"`. */
  grants: string[] | "trusted";
  /** The other hosts that the starter launches. */
  launched?: LaunchedSettings;
  /** In place of this process's standard streams. */
  output?: Output;
}

function common(
  options: PoolOptions,
  secret: Uint8Array,
): Pick<SupervisorSettings, "name" | "zone" | "workers" | "signal"> & {
  listenConfig: ListenConfig;
} {
  const nodes = checkInteger("The number of nodes", options.nodes ?? 1, 1, MAX_NODES_PER_HOST);
  const most = nodes * (MAX_RANKS_PER_NODE - 1);
  const byDefault = Math.max(nodes, Math.min(availableParallelism(), most));
  const count = checkInteger("The number of workers", options.workers ?? byDefault, 0, most);
  const workers = new Array<number>(nodes).fill(0);
  for (let worker = 0; worker < count; worker++) workers[blockOf(worker, count, nodes)]++;
  const { name = hostname(), zone, signal } = options;
  for (const label of [name, zone ?? "none"]) {
    if (typeof label !== "string" || !/^.{1,100}$/su.test(label)) {
      throw new TypeError(`A name must be 1 to 100 characters, not ${show(label)}`);
    }
  }
  const { listen, announce, relay } = toListenAddresses(options);
  if (relay !== undefined && splitMultiaddr(relay).port === 0) {
    throw new TypeError("A relay's address needs its port");
  }
  return { name, zone, workers, signal, listenConfig: { secret, listen, announce, relay } };
}

/**
 * This host's share of the work. Given a list of hosts, it has workers only if it is on the list or
 * `workers` is set.
 */
function ownShare({ workers, nodes }: PoolOptions, entries: HostEntry[] | undefined): PoolOptions {
  if (entries === undefined || workers !== undefined) return {};
  const own = entries.find(isLocal);
  return own === undefined
    ? { workers: 0, nodes: 1 }
    : { workers: own.isBare ? undefined : own.slots, nodes };
}

export function starterSettings(
  subject: string | URL,
  options: RunJobOptions,
  { isOpen = false, takesTabs = false, entries = options.hosts && parseHosts(options.hosts) }: {
    isOpen?: boolean;
    takesTabs?: boolean;
    entries?: HostEntry[];
  } = {},
): SupervisorSettings {
  const { module, name } = locate(subject);
  const { taskTimeoutMs, chaosMs, journal, onProgress, progress, listen, announce, relay } =
    options;
  const seed = checkInteger("The seed", options.seed ?? 0, 0, Number.MAX_SAFE_INTEGER);
  if (taskTimeoutMs !== undefined) checkDuration("The task timeout", taskTimeoutMs, 1);
  if (chaosMs !== undefined) checkDuration("The chaos interval", chaosMs, 1);
  const { ssh, remoteSkein } = options;
  checkTexts({ ssh, remoteSkein });
  const remote = entries?.filter((entry) => !isLocal(entry)) ?? [];
  const wantsJoiners = takesTabs ||
    (remote.length === 0 && (options.workers === 0 || (listen ?? announce ?? relay) !== undefined));
  const inviteFile = options.inviteFile ??
    (wantsJoiners && !isOpen ? DEFAULT_INVITE_FILE : undefined);
  const earlier = inviteFile === undefined ? undefined : earlierInvite(inviteFile);
  const secret = earlier?.secret ?? newSecret();
  const base = common({ ...options, ...ownShare(options, entries) }, secret);
  const ships = inviteFile !== undefined || isOpen || remote.length > 0;
  const timeoutMs = checkTimeout(options.failureTimeoutMs);
  const { secret: _, ...listening } = base.listenConfig;
  const direct = earlier?.addresses.find((address) => !isRelayed(address));
  const spec = { name: basename(name), args: checkArgs(options.args), seed, taskTimeoutMs, isOpen };
  return {
    ...base,
    inviteFile,
    journal,
    chaosMs,
    onProgress,
    progress,
    listenConfig: ships || base.workers.length > 1
      ? { ...base.listenConfig, listen: base.listenConfig.listen ?? LOOPBACK, takesTabs }
      : undefined,
    formerPort: direct === undefined ? undefined : splitMultiaddr(direct).port,
    starter: { module, spec, timeoutMs, ships },
    launched: remote.length === 0 ? undefined : {
      entries: remote,
      nodes: options.nodes ?? 1,
      ssh,
      remoteSkein,
      listening,
      timeoutMs,
    },
    addresses: [],
    grants: [],
  };
}

/** `options.inviteFile` is where to keep a current invite. */
export function joinerSettings(
  invite: Invite,
  options: PoolOptions,
  grants: SupervisorSettings["grants"],
): SupervisorSettings {
  const { inviteFile } = options;
  if (inviteFile !== undefined) earlierInvite(inviteFile);
  const base = common(options, invite.secret);
  const relay = base.listenConfig.relay ?? invite.addresses.map(relayOf).find(Boolean);
  const takesTabs = invite.addresses.some(isWebSocket);
  const listenConfig = { ...base.listenConfig, relay, takesTabs };
  return { ...base, listenConfig, inviteFile, progress: true, addresses: invite.addresses, grants };
}
