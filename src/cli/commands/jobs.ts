/** The short commands for a cluster: `jobs`, `status`, `cancel` and `cluster stop`. */
import { ClusterClient } from "../../cluster/client/cluster_client.ts";
import { type Access, readAccess, readKey } from "../../cluster/key_file.ts";
import type { ClusterHostStatus, JobStatus } from "../../cluster/status.ts";
import { formatDuration } from "../../pool/status.ts";
import { counted, describeStatus } from "../../pool/supervisor/progress_display.ts";
import { printable } from "../../runtime/process/stdio.ts";
import { toJson } from "../../runtime/storage/json.ts";
import { formatInvite } from "../../transport/invite.ts";
import { unwrapped } from "../../transport/pasted.ts";
import { clusterFile } from "../invite.ts";
import { alignColumns, complain, print } from "../terminal.ts";

interface Flags {
  cluster?: string;
  json?: boolean;
}

/** `status` shows this many ended jobs. `jobs` shows all. */
const RECENT_JOBS = 5;

function detailOf(
  { kind, state, workers, done, total, supervisor, reason, failedTasks }: JobStatus,
): string {
  if (failedTasks && state !== "failed") return `${counted(failedTasks, "task")} failed`;
  if (state !== "running") return reason?.split("\n")[0] ?? "";
  if (kind === "program") return `${counted(workers, "rank")}, supervised by ${supervisor}`;
  const tasks = Number.isFinite(total)
    ? `${done!.toLocaleString("en-US")} of ${counted(total!, "task")}`
    : counted(done ?? 0, "task");
  return `${tasks}, ${counted(workers, "worker")}`;
}

function describeJobs(jobs: JobStatus[]): string[] {
  if (jobs.length === 0) return ["No jobs"];
  return alignColumns([
    ["ID", "NAME", "STATE", "SUBMITTED", ""],
    ...jobs.map((job) => {
      const age = formatDuration(Math.max(0, Date.now() - job.submittedAtMs));
      return [job.id, job.name, job.state, `${age} ago`, detailOf(job)];
    }),
  ]);
}

function describeHosts(hosts: ClusterHostStatus[]): string[] {
  return alignColumns([
    ["HOST", "WORKERS", "JOURNAL", "JOBS"],
    ...hosts.map(({ name, zone, workers, hasJournal, jobs }) => [
      zone === undefined ? name : `${name} (${zone})`,
      String(workers),
      hasJournal ? "yes" : "no",
      jobs.map(({ id, workers }) => `${id} (${workers})`).join(", "),
    ]),
  ]);
}

export function prepareJobs(flags: Flags): () => Promise<number> {
  const client = new ClusterClient(readAccess(clusterFile(flags.cluster)), complain);
  return async () => {
    const { jobs } = await client.status();
    print(flags.json ? toJson({ jobs }) : describeJobs(jobs).join("\n"));
    return 0;
  };
}

export function prepareClusterStatus(
  access: Access,
  flags: Flags & { job?: string; printInvite?: boolean },
): () => Promise<number> {
  const client = new ClusterClient(access, complain);
  const showJob = async (id: string): Promise<void> => {
    const { status, pool, refusals } = await client.use(async (connection) => {
      await client.find(connection, id);
      const { pool } = await connection.peek({ job: id });
      return { ...client.viewOf(connection, id), pool };
    });
    const lines = [
      ...pool ? describeStatus(pool) : [],
      ...refusals.map((one) => `Not running on ${one}`),
    ];
    print(
      flags.json
        ? toJson({ ...status, pool, refusals })
        : [...describeJobs([status]), ...lines.map(printable)].join("\n"),
    );
  };
  const showCluster = async (): Promise<void> => {
    const { jobs, hosts } = await client.status();
    if (flags.printInvite) return print(formatInvite(client.invite));
    if (flags.json) return print(toJson({ jobs, hosts }));
    const ended = jobs.filter(({ endedAtMs }) => endedAtMs !== undefined)
      .sort((a, b) => b.endedAtMs! - a.endedAtMs!);
    const shown = jobs.filter((job) => ended.indexOf(job) < RECENT_JOBS);
    const workers = hosts.reduce((sum, host) => sum + host.workers, 0);
    const summary = `A cluster of ${counted(hosts.length, "host")} and ${
      counted(workers, "worker")
    }, with ${counted(jobs.length - ended.length, "unfinished job")}`;
    print([summary, "", ...describeJobs(shown), "", ...describeHosts(hosts)].join("\n"));
  };
  return () =>
    (flags.job === undefined ? showCluster() : showJob(unwrapped(flags.job))).then(() => 0);
}

export function prepareCancel(pastedId: string, flags: Flags): () => Promise<number> {
  const client = new ClusterClient(readKey(clusterFile(flags.cluster), "cancel a job"), complain);
  return async () => {
    const { id, state } = await client.cancel(unwrapped(pastedId));
    complain(state === "cancelled" ? `${id} is cancelled` : `${id} had already ended: ${state}`);
    return 0;
  };
}

export function prepareStop(flags: Flags): () => Promise<number> {
  const client = new ClusterClient(
    readKey(clusterFile(flags.cluster), "stop the cluster"),
    complain,
  );
  return async () => {
    complain(`stopping ${counted(await client.stop(), "host")}`);
    return 0;
  };
}
