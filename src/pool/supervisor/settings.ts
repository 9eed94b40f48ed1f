/** Checks the options of a pool's supervisor, before anything is started. */
import { statSync } from "node:fs";
import { availableParallelism, hostname } from "node:os";
import { basename, dirname } from "node:path";
import { checkArgs } from "../../mpi/options.ts";
import {
  checkBooleans,
  checkDuration,
  checkTexts,
  checkTimeout,
} from "../../runtime/process/supervision.ts";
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
import { checkChoice, checkInteger, show } from "../../wire/errors.ts";
import { MAX_NODES_PER_HOST, MAX_RANKS_PER_NODE, SAVE_GRACE_MS } from "../../wire/limits.ts";
import { earlierInvite } from "../../runtime/storage/invite_file.ts";
import { type HostEntry, isLocal, parseHosts } from "../../runtime/hosts/hostfile.ts";
import type { Output } from "../../runtime/process/stdio.ts";
import type { LaunchedSettings } from "./launched_hosts.ts";
import type { JobSpec } from "../protocol.ts";
import {
  checkMemory,
  type CommandSubject,
  readSubject,
  type Subject,
  taskPolicy,
} from "./task_settings.ts";
import { isTemplated, runsInWorker } from "../kinds.ts";
import { findPython } from "../python/interpreter.ts";
import { type Lent, misfit, spread } from "../resources/fit.ts";
import { defaultHostMemory } from "../resources/host_memory.ts";
import type { InputSettings } from "../files/read_input.ts";
import { type Grid, gridOf } from "../study/grid.ts";
import { studyOf } from "../study/options.ts";
import type { PoolOptions, RunJobOptions } from "../api.ts";

export const POOL_KEYS = [
  "workers",
  "nodes",
  "seed",
  "args",
  "cpus",
  "memoryBytes",
  "hostMemoryBytes",
  "env",
  "files",
  "python",
  "name",
  "zone",
  "inviteFile",
  "listen",
  "announce",
  "relay",
  "failureTimeoutMs",
  "taskTimeoutMs",
  "retries",
  "speculation",
  "verify",
  "checkpointIntervalMs",
  "graceMs",
  "remoteOutput",
  "chaosMs",
  "hosts",
  "cluster",
  "ssh",
  "remoteSkein",
  "signal",
];
export const JOB_KEYS = [
  ...POOL_KEYS,
  "input",
  "decimal",
  "grid",
  "repeat",
  "targetError",
  "minRepeats",
  "commonRandom",
  "output",
  "overwrite",
  "onResult",
  "journal",
  "acceptChanges",
  "retryFailed",
  "onProgress",
  "progress",
];

const DEFAULT_INVITE_FILE = "skein.invite";

/** What only the host that starts a job knows of it. */
export interface Starter extends Omit<Subject, "name" | "kind" | "isLines"> {
  spec: JobSpec;
  timeoutMs: number;
  /** Whether other hosts may join, and so need the job's code. */
  ships: boolean;
  input?: InputSettings;
  grid?: Grid;
}

export interface SupervisorSettings
  extends
    Omit<RunJobOptions, keyof PoolOptions | "output">,
    Pick<PoolOptions, "zone" | "inviteFile" | "chaosMs" | "signal"> {
  name: string;
  graceMs: number;
  /** The file that gets a row for each task. */
  outputFile?: string;
  /** The folder that gets the files which commands leave. */
  collectInto?: string;
  /** How many workers each node has, if a task takes one and needs no memory. */
  workers: number[];
  lent: Lent;
  /** This host's Python. */
  python: string;
  listenConfig: ListenConfig | undefined;
  /** The port of an earlier run's invite. */
  formerPort?: number;
  /** Present on the host that starts the job. */
  starter?: Starter;
  /** Whether to say so while the pool has no workers. A cluster says why its jobs wait by itself. */
  missesWorkers?: boolean;
  /** Why the starter runs no task itself, although it has workers to lend. */
  misfit?: string;
  /** Where a joiner joins. */
  addresses: string[];
  /** Deno's `--allow-…` flags for shipped code, which runs in a sandbox. Trusted code has none. */
  grants?: string[];
  /** The other hosts that the starter launches. */
  launched?: LaunchedSettings;
  /** In place of this process's standard streams. */
  output?: Output;
}

type CommonSettings = Omit<SupervisorSettings, "addresses"> & { listenConfig: ListenConfig };

/** `jobFolder` is where a virtualenv may lie. */
function common(options: RunJobOptions, secret: Uint8Array, jobFolder?: string): CommonSettings {
  const nodes = checkInteger("The number of nodes", options.nodes ?? 1, 1, MAX_NODES_PER_HOST);
  const most = nodes * (MAX_RANKS_PER_NODE - 1);
  const byDefault = Math.max(nodes, Math.min(availableParallelism(), most));
  const count = checkInteger("The number of workers", options.workers ?? byDefault, 0, most);
  const hostMemoryBytes = checkMemory("The host's memory", options.hostMemoryBytes);
  const lent = {
    workers: count,
    memoryBytes: hostMemoryBytes ?? defaultHostMemory(),
    isStrict: hostMemoryBytes !== undefined,
  };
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
  const graceMs = checkDuration("The grace period", options.graceMs ?? SAVE_GRACE_MS, 0);
  const { output: outputFile, overwrite } = options;
  checkTexts({ output: outputFile, python: options.python });
  if (outputFile !== undefined && !/\.([ct]sv|jsonl|ndjson)$/i.test(outputFile)) {
    throw new TypeError(
      `The output's name must end in .csv, .tsv or .jsonl, not ${show(outputFile)}`,
    );
  }
  return {
    name,
    zone,
    workers: spread(count, nodes),
    lent,
    python: findPython(options.python, jobFolder),
    signal,
    graceMs,
    outputFile,
    overwrite,
    listenConfig: { secret, listen, announce, relay },
  };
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

/** Checks the options that concern a job's files and its journal. */
function checkFiles(options: RunJobOptions): void {
  const { input, decimal, output, onResult, journal, acceptChanges, retryFailed } = options;
  checkTexts({ input });
  if (decimal !== undefined) checkChoice(`"decimal"`, decimal, ["point", "comma", "plain"]);
  if (onResult !== undefined && typeof onResult !== "function") {
    throw new TypeError(`"onResult" must be a function, not ${show(onResult)}`);
  }
  const { speculation, remoteOutput, overwrite } = options;
  checkBooleans({ speculation, remoteOutput, overwrite, acceptChanges, retryFailed });
  if (journal === undefined && (acceptChanges || retryFailed)) {
    throw new TypeError(
      `${
        retryFailed ? "--retry-failed" : "--accept-changes"
      } needs the --journal of an earlier run`,
    );
  }
  const [read, written] = [input, output].map((path) =>
    path && statSync(path, { throwIfNoEntry: false })
  );
  if (read && written && read.ino === written.ino && read.dev === written.dev) {
    throw new TypeError(`The output must be another file than the input, ${show(input)}`);
  }
}

/** A starter that is too small for one task only coordinates, or if nobody can join, refuses the job. */
function fitted(
  base: CommonSettings,
  spec: JobSpec,
  mayBeJoined: boolean,
): Partial<SupervisorSettings> {
  const reason = misfit(spec, base.lent);
  if (reason === undefined) return {};
  if (!mayBeJoined) throw new RangeError(`This host cannot run ${spec.name}: ${reason}`);
  return { workers: base.workers.map(() => 0), lent: { ...base.lent, workers: 0 }, misfit: reason };
}

export function starterSettings(
  subject: string | URL | CommandSubject,
  options: RunJobOptions,
  { isOpen = false, takesTabs = false, entries = options.hosts && parseHosts(options.hosts) }: {
    isOpen?: boolean;
    takesTabs?: boolean;
    entries?: HostEntry[];
  } = {},
): SupervisorSettings {
  const args = checkArgs(options.args);
  const { name, kind, isLines, ...own } = readSubject(subject, options);
  // Such a command gets its input as text, and 1.50 must not become 1.5.
  const keepsSpelling = isTemplated(kind);
  if (takesTabs && !runsInWorker(kind)) {
    throw new TypeError(`A browser cannot run ${basename(name)}`);
  }
  const { chaosMs, listen, announce, relay, ssh, remoteSkein, input: path, decimal } = options;
  const policy = taskPolicy(options, runsInWorker(kind));
  checkFiles(options);
  const { commonRandom } = options;
  checkBooleans({ commonRandom });
  const study = studyOf(options);
  const grid = options.grid === undefined ? undefined : gridOf(options.grid, keepsSpelling);
  if (chaosMs !== undefined) checkDuration("The chaos interval", chaosMs, 1);
  checkTexts({ ssh, remoteSkein });
  const remote = entries?.filter((entry) => !isLocal(entry)) ?? [];
  const wantsJoiners = takesTabs ||
    (remote.length === 0 && (options.workers === 0 || (listen ?? announce ?? relay) !== undefined));
  const inviteFile = options.inviteFile ??
    (wantsJoiners && !isOpen ? DEFAULT_INVITE_FILE : undefined);
  const earlier = inviteFile === undefined ? undefined : earlierInvite(inviteFile);
  const secret = earlier?.secret ?? newSecret();
  const base = common({ ...options, ...ownShare(options, entries) }, secret, dirname(name));
  const ships = inviteFile !== undefined || isOpen || remote.length > 0;
  const timeoutMs = checkTimeout(options.failureTimeoutMs);
  const { secret: _, ...listening } = base.listenConfig;
  const direct = earlier?.addresses.find((address) => !isRelayed(address));
  const spec = {
    name: basename(name),
    args,
    isOpen,
    ...policy,
    ...study && { study },
    ...commonRandom && { commonRandom },
    ...kind,
  };
  const input = path === undefined ? undefined : { path, decimal, isLines, keepsSpelling };
  return {
    ...options,
    // The option of that name has become `outputFile`.
    output: undefined,
    ...base,
    ...options.cluster === undefined && fitted(base, spec, (inviteFile ?? remote[0]) !== undefined),
    inviteFile,
    listenConfig: ships || base.workers.length > 1
      ? { ...base.listenConfig, listen: base.listenConfig.listen ?? LOOPBACK, takesTabs }
      : undefined,
    formerPort: direct === undefined ? undefined : splitMultiaddr(direct).port,
    starter: { ...own, spec, timeoutMs, ships, input, grid },
    launched: remote.length === 0 ? undefined : {
      entries: remote,
      nodes: options.nodes ?? 1,
      ssh,
      remoteSkein,
      python: base.python,
      listening,
      timeoutMs,
    },
    addresses: [],
    missesWorkers: !isOpen,
  };
}

/** `options.inviteFile` is where to keep a current invite. */
export function joinerSettings(
  invite: Invite,
  options: PoolOptions & Pick<RunJobOptions, "output" | "overwrite">,
  grants: SupervisorSettings["grants"],
): SupervisorSettings {
  const { inviteFile } = options;
  if (inviteFile !== undefined) earlierInvite(inviteFile);
  const base = common(options, invite.secret);
  const relay = base.listenConfig.relay ?? invite.addresses.map(relayOf).find(Boolean);
  const takesTabs = invite.addresses.some(isWebSocket);
  const listenConfig = { ...base.listenConfig, relay, takesTabs };
  return {
    ...base,
    listenConfig,
    inviteFile,
    progress: true,
    addresses: invite.addresses,
    grants,
    missesWorkers: true,
  };
}
