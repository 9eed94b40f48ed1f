/** A supervisor's part in the checkpoints that its program keeps in the hosts' cache folders. */
import { hostname } from "node:os";
import process from "node:process";
import { cacheFolder } from "../../runtime/storage/cache_folder.ts";
import { sha256 } from "../../runtime/storage/sha256.ts";
import { type CacheSettings, formatRun } from "../checkpoints/cache.ts";
import { CacheFiles } from "../checkpoints/cache_files.ts";
import type { LaunchOptions } from "../launch_options.ts";
import type { LaunchSettings } from "../launch_settings.ts";
import type { NodeProcesses } from "./node_processes.ts";
import type { RestartPolicy } from "./restart_policy.ts";

/** How long the end of a program waits for a cache folder to be cleared. */
const DISCARD_MS = 3000;

export class CachedRun {
  readonly settings: CacheSettings;
  private readonly folder: string;

  constructor(
    { module, args, ranks }: LaunchSettings,
    { env = {}, resume = false }: LaunchOptions,
    salt: number,
    private readonly policy: RestartPolicy,
  ) {
    const origin = sha256(JSON.stringify([hostname(), process.cwd()])).slice(0, 12);
    const run = formatRun({ startedAtMs: Date.now(), ranks, origin, salt });
    // A file is known by its contents, so that a run can be resumed from a copy on another host.
    const url = module.startsWith("file:") ? "" : module;
    const argsHash = sha256(JSON.stringify([url, args, Object.entries(env).sort()]));
    this.settings = { run, resumes: resume, argsHash };
    this.folder = cacheFolder({ ...process.env, ...env });
  }

  /** After a success: has the nodes on other hosts remove the run's files. */
  async discardRemotely(processes: NodeProcesses, nodes: number[]): Promise<void> {
    const { program, past, rules } = this.policy;
    if (program === undefined || !rules?.usesCache) return;
    const { run } = this.settings;
    const question = { type: "discard", program, run, resumedRun: past?.resumedRun } as const;
    const remote = nodes.filter((node) => processes.specOf(node).host.isRemote);
    await briefly(Promise.all(remote.map((node) => processes.ask(node, question))));
  }

  /** After a success, and once this host's nodes have ended: removes the run's files here. */
  async discardLocally(): Promise<void> {
    const { program, past, rules } = this.policy;
    if (!/^[0-9a-f]{40}$/.test(program ?? "") || !rules?.usesCache) return;
    const files = new CacheFiles(this.folder, program!, this.settings.run);
    await briefly(files.discard(past?.resumedRun));
  }
}

/** Waits for `work`, but not for a node or a disk that hangs. */
async function briefly(work: Promise<unknown>): Promise<void> {
  const { promise: late, resolve } = Promise.withResolvers<void>();
  const timer = setTimeout(resolve, DISCARD_MS);
  await Promise.race([work, late]).finally(() => clearTimeout(timer));
}
