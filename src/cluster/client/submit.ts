/** Submits a job or a program to a cluster, for the command and for the library. */
import type { RunJobOptions } from "../../pool/api.ts";
import type { JobOutcome } from "../../pool/protocol.ts";
import { starterSettings } from "../../pool/supervisor/settings.ts";
import type { CommandSubject } from "../../pool/supervisor/task_settings.ts";
import type { LaunchOptions } from "../../program/launch_options.ts";
import { notify, STANDARD_OUTPUT } from "../../runtime/process/stdio.ts";
import { checkNotNested, checkTexts } from "../../runtime/process/supervision.ts";
import { readKey } from "../key_file.ts";
import type { ProgramResult } from "../result.ts";
import { ClusterClient } from "./cluster_client.ts";
import type { ClusterJob } from "./cluster_job.ts";
import { RemotePool } from "./remote_pool.ts";
import { followProgram, prepareProgram } from "./remote_program.ts";

/** How long a submitter that has been interrupted waits for its job to be cancelled. */
export const WITHDRAW_MS = 5000;

/** The options that a cluster's hosts decide for themselves, each with its flag. */
const HOST_OPTIONS: Record<string, string> = {
  workers: "--workers",
  name: "--name",
  zone: "--zone",
  inviteFile: "--invite-file",
  invite: "--invite",
  hosts: "--host",
  host: "--host",
  hostfile: "--hostfile",
  ppn: "--ppn",
  ssh: "--ssh",
  remoteSkein: "--remote-skein",
  listen: "--listen",
  announce: "--announce",
  relay: "--relay",
  graceMs: "--grace",
  journal: "--journal",
  allowRead: "--allow-read",
  allowWrite: "--allow-write",
  resume: "--resume",
  hostMemoryBytes: "--host-memory",
  remoteOutput: "--remote-output",
  dashboard: "--dashboard",
  dashboardPort: "--dashboard-port",
  browser: "--browser",
  browserPort: "--browser-port",
};
export const POOL_HOST_OPTIONS = { ...HOST_OPTIONS, nodes: "--nodes", chaosMs: "--chaos" };

export function refuseOptions(
  options: object,
  refused: Record<string, string> = HOST_OPTIONS,
): void {
  for (const [name, flag] of Object.entries(refused)) {
    if (Reflect.get(options, name) === undefined) continue;
    throw new TypeError(
      `${flag} ("${name}") does not go with a cluster, whose hosts decide that for themselves`,
    );
  }
}

export function clientFor(cluster: string, signal?: AbortSignal, say = sayLine): ClusterClient {
  checkTexts({ cluster });
  signal?.throwIfAborted();
  return new ClusterClient(readKey(cluster, "submit a job"), say, signal);
}

function sayLine(line: string): void {
  notify(STANDARD_OUTPUT, line);
}

/** A job that is ready to be submitted. Either method may be called, once. */
export interface Submitter<Outcome> {
  /** Resolves to the job's id, once the cluster holds the job. */
  detach(): Promise<string>;
  /**
   * Resolves when the job has ended. `accepted` is told its id first. If the signal is aborted, the
   * job is cancelled, and the call rejects with the signal's reason.
   */
  run(accepted?: (id: string) => void): Promise<Outcome>;
}

function submitter<Outcome>(
  client: ClusterClient,
  signal: AbortSignal | undefined,
  kind: {
    create(isDetached: boolean): Promise<ClusterJob>;
    follow(job: ClusterJob): Promise<Outcome>;
    close?(): Promise<void>;
  },
): Submitter<Outcome> {
  const submit = async <T>(
    isDetached: boolean,
    then: (job: ClusterJob) => Promise<T>,
  ): Promise<T> => {
    let job: ClusterJob | undefined;
    try {
      client.prepare();
      return await then(job = await kind.create(isDetached));
    } catch (error) {
      if (job !== undefined && signal?.aborted) {
        await client.withdraw(job.submission.id, WITHDRAW_MS);
      } else if (job?.isAccepted) {
        client.say(`the job stays on the cluster, as ${job.submission.id}`);
      }
      throw error;
    } finally {
      await Promise.all([client.close(), kind.close?.()]);
    }
  };
  return {
    detach: () => submit(true, (job) => job.offer().then(() => job.submission.id)),
    run: (accepted) =>
      submit(false, (job) => {
        job.onAccepted = () => accepted?.(job.submission.id);
        return kind.follow(job);
      }),
  };
}

export function jobSubmitter(
  subject: string | URL | CommandSubject,
  options: RunJobOptions & { cluster: string; collectInto?: string },
): Submitter<JobOutcome> {
  checkNotNested("runJob");
  refuseOptions(options, POOL_HOST_OPTIONS);
  const { signal = new AbortController().signal, collectInto } = options;
  const settings = starterSettings(subject, options);
  settings.starter!.ships = true;
  const client = clientFor(options.cluster, signal, (line) => pool.reporter.say(line));
  const pool: RemotePool = new RemotePool({ ...settings, collectInto });
  return submitter(client, signal, {
    async create(isDetached): Promise<ClusterJob> {
      const manifest = await pool.plan(signal);
      if (!isDetached) await pool.open(manifest);
      return await pool.create(client, manifest);
    },
    follow: (job) => pool.follow(job),
    close: () => pool.close(),
  });
}

/** The outcome is undefined if the program was cancelled. */
export function programSubmitter(
  subject: string | URL,
  { cluster, ...options }: LaunchOptions,
  keepsValues: boolean,
): Submitter<ProgramResult | undefined> {
  refuseOptions(options);
  const create = prepareProgram(subject, options, keepsValues);
  const client = clientFor(cluster!, options.signal);
  return submitter(client, options.signal, {
    create: () => create(client),
    follow: (job) => followProgram(job, options),
  });
}
