/** A supervisor's part in the checkpoints that its program keeps in the hosts' cache folders. */
import { hostname } from "node:os";
import { join } from "node:path";
import process from "node:process";
import { cacheFolder } from "../../runtime/storage/cache_folder.ts";
import { sha256 } from "../../runtime/storage/sha256.ts";
import { within } from "../../wire/deadline.ts";
import { type CacheSettings, formatRun } from "../checkpoints/cache.ts";
import { CacheFiles } from "../checkpoints/cache_files.ts";
import type { LaunchSettings } from "../launch_settings.ts";
import type { HistoryPlaces } from "../outside/history_folder.ts";
import type { NodeProcesses } from "./node_processes.ts";
import type { RestartPolicy } from "./restart_policy.ts";

/** How long the end of a program waits for a cache folder to be cleared. */
const DISCARD_MS = 3000;
/** Where Slurm, PBS and Grid Engine put the index of a task in a job array. */
const ARRAY_VARIABLES = ["SLURM_ARRAY_TASK_ID", "PBS_ARRAY_INDEX", "SGE_TASK_ID"];

export class CachedRun {
  readonly settings: CacheSettings;
  private readonly folder: string;
  private locking: ReturnType<CacheFiles["lock"]> | undefined;

  constructor(
    { module, args, ranks, jobId, env = {}, resume = false, runName }: LaunchSettings,
    salt: number,
    private readonly policy: RestartPolicy,
  ) {
    const origin = sha256(JSON.stringify([hostname(), process.cwd()])).slice(0, 12);
    const run = formatRun({ startedAtMs: Date.now(), ranks, origin, salt });
    // A file is known by its contents, so that a run can be resumed from a copy on another host.
    const url = jobId ?? (module.startsWith("file:") ? "" : module);
    const named = runName === undefined ? [] : [runName];
    const argsHash = sha256(JSON.stringify([url, args, Object.entries(env).sort(), ...named]));
    this.settings = { run, runName, jobId, resumes: resume, argsHash };
    // Whoever submits a program to a cluster must not choose where its hosts write.
    this.folder = cacheFolder({ ...process.env, ...jobId === undefined && env });
  }

  /**
   * Call when a rank has told the program's rules. If it uses the cache, this locks the run there.
   * With `--resume` it also warns if the state of another run could be taken by mistake.
   */
  lock(say: (line: string) => void): void {
    const { files, settings: { jobId, resumes, runName } } = this;
    if (this.locking !== undefined || jobId !== undefined || files === undefined) return;
    this.locking = files.lock(resumes ? say : undefined);
    const variable = ARRAY_VARIABLES.find((name) => /^\d+$/.test(process.env[name] ?? ""));
    if (!resumes || runName !== undefined || variable === undefined) return;
    say(
      `warning: --resume cannot tell the tasks of a job array apart by their environment. Give --run-name $${variable}, unless their arguments differ`,
    );
  }

  /** Where a compiled program's history goes, beside its checkpoints. On a cluster it stays with one start. */
  async historyPlaces(): Promise<HistoryPlaces | undefined> {
    const { files, settings: { jobId, resumes } } = this;
    if (files === undefined || jobId !== undefined) return undefined;
    await this.locking;
    const earlier = resumes ? await files.earlierRuns() : [];
    const placeOf = (run: string): string => join(files.folderOf(run), "history");
    return { own: placeOf(files.run), earlier: earlier.map(placeOf) };
  }

  /** After a success: has the nodes on other hosts remove the run's files. */
  async discardRemotely(processes: NodeProcesses, nodes: number[]): Promise<void> {
    const { program, past, rules } = this.policy;
    if (program === undefined || !rules?.usesCache) return;
    const { run } = this.settings;
    const question = { type: "discard", program, run, resumedRun: past?.resumedRun } as const;
    const remote = nodes.filter((node) => processes.specOf(node).host.isRemote);
    await within(DISCARD_MS, Promise.all(remote.map((node) => processes.ask(node, question))));
  }

  /** Call once this host's nodes have ended. If the run `isFinished`, its files here are removed. */
  async close(isFinished: boolean): Promise<void> {
    const { files, policy: { past } } = this;
    const clearUp = async (): Promise<void> => {
      const unlock = await this.locking;
      if (isFinished && files !== undefined) await files.discard(past?.resumedRun, unlock);
      else await unlock?.();
    };
    await within(DISCARD_MS, clearUp());
  }

  /** Undefined unless the program is known to use the cache. */
  private get files(): CacheFiles | undefined {
    const { program = "", rules } = this.policy;
    if (!rules?.usesCache || !/^[0-9a-f]{40}$/.test(program)) return undefined;
    return new CacheFiles(this.folder, program, this.settings.run);
  }
}
