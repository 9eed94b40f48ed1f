/** What `skein jobs`, `skein status` and the dashboard show of a cluster. */
import type { HostRecord } from "./state/host_map.ts";
import type { Job } from "./state/job_list.ts";
import {
  countSlots,
  isEnding,
  progressOf,
  refusalOf,
  supervisionOf,
  workOf,
} from "./state/shares.ts";

export interface JobStatus {
  id: string;
  name: string;
  kind: "pool" | "program";
  state: "waiting" | "running" | "done" | "failed" | "cancelled";
  submittedAtMs: number;
  endedAtMs?: number;
  /** The workers or ranks that it has now. */
  workers: number;
  /** For a pool that has a master: its finished tasks, and all of them. */
  done?: number;
  total?: number;
  /** For a pool that has ended, if it has left out tasks that failed: how many. */
  failedTasks?: number;
  /** For a program that runs: the host that supervises it. */
  supervisor?: string;
  /** Why it waits, or why it failed. */
  reason?: string;
}

export interface ClusterHostStatus {
  id: string;
  name: string;
  zone?: string;
  workers: number;
  hasJournal: boolean;
  /** The jobs on which it has workers or ranks, and how many. */
  jobs: { id: string; workers: number }[];
}

export interface ClusterStatus {
  /** Oldest first. */
  jobs: JobStatus[];
  hosts: ClusterHostStatus[];
}

function workersOn(hosts: HostRecord[], host: HostRecord, id: string): number {
  return workOf(host, id)?.pool?.workers ??
    supervisionOf(hosts, id)?.slots.find(([one]) => one === host.id)?.[1] ?? 0;
}

/** The hosts that cannot work on a job, with their reasons. */
export function refusalsOf(hosts: HostRecord[], id: string): string[] {
  return hosts.flatMap((host) => {
    const refusal = refusalOf(host, id);
    return refusal === undefined ? [] : [`${host.name}: ${refusal}`];
  });
}

function reasonToWait(hosts: HostRecord[], { submission }: Job): string {
  const { id } = submission;
  if (isEnding(hosts, id)) return "its result is being copied";
  const lenders = hosts.filter(({ workers }) => workers > 0);
  if (lenders.length === 0) return "no host has workers";
  const refusals = refusalsOf(lenders, id);
  if (refusals.length === lenders.length) return `no host can run it. On ${refusals[0]}`;
  if (submission.kind === "program") {
    const workers = lenders.reduce((sum, host) => sum + host.workers, 0);
    const need = `it needs ${submission.ranks} free workers`;
    return workers < submission.ranks ? `${need}, and the cluster has ${workers} in all` : need;
  }
  const hasCaller = hosts.some((host) => workOf(host, id)?.hasCaller);
  return submission.manifest.spec.isOpen && !hasCaller ? "its caller is gone" : "no worker is free";
}

export function jobStatus(hosts: HostRecord[], job: Job): JobStatus {
  const { submission: { id, name, kind, submittedAtMs }, ending } = job;
  const base = { id, name, kind, submittedAtMs };
  if (ending !== undefined) {
    const reason = ending.type === "failed" ? ending.message : undefined;
    return {
      ...base,
      state: ending.type,
      endedAtMs: ending.atMs,
      workers: 0,
      reason,
      failedTasks: ending.failedTasks || undefined,
    };
  }
  const supervision = supervisionOf(hosts, id);
  const progress = progressOf(hosts, id);
  const { done, total } = progress ?? {};
  const shares = hosts.reduce((sum, host) => sum + (workOf(host, id)?.pool?.workers ?? 0), 0);
  // A pool without a share may still have tabs, or workers that are finishing their last task.
  const workers = supervision ? countSlots(supervision.slots) : shares || (progress?.workers ?? 0);
  const supervisor = hosts.find((host) => host.id === supervision?.host)?.name;
  return workers > 0
    ? { ...base, state: "running", workers, done, total, supervisor }
    : { ...base, state: "waiting", workers, done, total, reason: reasonToWait(hosts, job) };
}

export function clusterStatus(hosts: HostRecord[], jobs: Job[]): ClusterStatus {
  const unfinished = jobs.filter(({ ending }) => !ending).map(({ submission }) => submission.id);
  return {
    jobs: jobs.map((job) => jobStatus(hosts, job)),
    hosts: hosts.map((host): ClusterHostStatus => {
      const { id, name, zone, workers, hasJournal } = host;
      const all = unfinished.map((id) => ({ id, workers: workersOn(hosts, host, id) }));
      return { id, name, zone, workers, hasJournal, jobs: all.filter((job) => job.workers > 0) };
    }).sort((a, b) => a.name < b.name ? -1 : 1),
  };
}
