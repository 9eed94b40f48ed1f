/**
 * Decides what each host of a cluster does for which job. Pure functions of the hosts' records and
 * the unfinished jobs: every host works out the same answer, and acts on its own part. While their
 * views differ, a job may run twice for a moment, which costs time and never changes its result.
 */
import type { JobSpec } from "../../pool/protocol.ts";
import { countFitting, type Room, roomOfTask, without } from "../../pool/resources/fit.ts";
import { taskCount } from "../../pool/study/study.ts";
import { isWebSocket } from "../../transport/address.ts";
import { mix } from "../../wire/ids.ts";
import { CLUSTER_FAILING_HOSTS, CLUSTER_RUNNING_POOLS } from "../../wire/limits.ts";
import type { HostRecord, PoolWork, Supervision, Work } from "./host_map.ts";
import type { Job } from "./job_list.ts";

/** How many hosts keep a pool's state even if they have no worker for it. */
const KEEPERS = 2;

export function workOf({ work }: HostRecord, id: string): Work | undefined {
  return work.find(({ job }) => job === id);
}

/** Why a host cannot work on a job, if it cannot. */
export function refusalOf(host: HostRecord, id: string): string | undefined {
  const { refusal, failure } = workOf(host, id) ?? {};
  if (failure !== undefined) return "The job has failed there";
  return host.diskProblem && !host.holds.includes(id) ? host.diskProblem : refusal;
}

/** How far a job's pool is, by the word of this host. Of two masters, the one that is further ahead counts. */
export function progressOf(
  hosts: HostRecord[],
  id: string,
): PoolWork["progress"] & { host: string } | undefined {
  return hosts.flatMap((host) => {
    const progress = workOf(host, id)?.pool?.progress;
    return progress === undefined ? [] : [{ ...progress, host: host.id }];
  }).sort((a, b) => b.done - a.done)[0];
}

/**
 * Whether a job has failed somewhere, and no attempt that could succeed is left. Hosts that have not
 * tried it get their turn, but only until a few have failed, since each try may repeat all its work.
 */
export function isHopeless(hosts: HostRecord[], { submission, starts }: Job): boolean {
  const works = hosts.map((host) => workOf(host, submission.id));
  if (works.some((work) => work?.pool ?? work?.supervision)) return false;
  const failing = hosts.filter((_, at) => works[at]?.failure);
  if (failing.length === 0) return false;
  if (works.some((work) => work?.failure?.isFinal && work.failure.start >= starts)) return true;
  if (failing.filter(({ workers }) => workers > 0).length >= CLUSTER_FAILING_HOSTS) return true;
  const hopeful = hosts.filter((host, at) =>
    !refusalOf(host, submission.id) || (works[at]?.mayRecover && !works[at].failure)
  );
  const workers = hopeful.reduce((sum, host) => sum + host.workers, 0);
  return workers < (submission.kind === "program" ? submission.ranks : 1);
}

/**
 * Whether a job's ending is on its way. It travels more slowly than the news that its pool or its
 * supervisor is gone, and the job must not be started again in between.
 */
export function isEnding(hosts: HostRecord[], id: string): boolean {
  return hosts.some((host) => workOf(host, id)?.endedWith !== undefined);
}

/**
 * The claim to supervise a program that the hosts follow. When partitions merge, it is that of the
 * larger one, and otherwise that of the earlier start: those have probably come further.
 */
export function supervisionOf(
  hosts: HostRecord[],
  id: string,
): Supervision & { host: string } | undefined {
  return hosts.flatMap((host) => {
    const supervision = workOf(host, id)?.supervision;
    return supervision === undefined ? [] : [{ ...supervision, host: host.id }];
  }).sort((a, b) => b.fewestHosts - a.fewestHosts || a.start - b.start)[0];
}

/** The hosts that do not refuse a job, in an order that differs by job and survives churn. */
function willing(hosts: HostRecord[], id: string): HostRecord[] {
  const score = (host: HostRecord): number =>
    [...id + host.id].reduce((hash, letter) => mix(hash ^ letter.charCodeAt(0)), 0);
  return hosts.filter((host) => !refusalOf(host, id))
    .map((host) => ({ host, score: score(host) }))
    .sort((a, b) => a.score - b.score).map(({ host }) => host);
}

/**
 * The hosts that could start a job, best first. The others must be able to dial the one that does.
 */
function starters(hosts: HostRecord[], id: string): HostRecord[] {
  return willing(hosts, id).filter(({ holds }) => holds.includes(id))
    .sort((a, b) => Number(b.isReachable) - Number(a.isReachable));
}

/** For each host, what is not set aside for the ranks of programs. */
function freeRoom(hosts: HostRecord[], jobs: Job[]): Map<string, Room> {
  const ranks = new Map<string, number>();
  for (const { submission } of jobs) {
    for (const [host, count] of supervisionOf(hosts, submission.id)?.slots ?? []) {
      ranks.set(host, (ranks.get(host) ?? 0) + count);
    }
  }
  return new Map(
    hosts.map((host) => [host.id, without(host, roomOfTask({}, host), ranks.get(host.id) ?? 0)]),
  );
}

/**
 * Room for a program's ranks and spares, as far as there is any: what it has on hosts that are
 * still there, and then more, first where its checkpoints may be. No host gets over half while
 * another has room, so that each checkpoint has a copy on a second host.
 */
export function slotsFor(hosts: HostRecord[], jobs: Job[], job: Job): Supervision["slots"] {
  const { submission, submission: { id } } = job;
  const wanted = submission.kind === "program" ? submission.ranks + submission.spares : 0;
  const hasHadRanks = (host: HostRecord): number => Number(workOf(host, id)?.hasHadRanks ?? false);
  const usable = willing(hosts, id).sort((a, b) => hasHadRanks(b) - hasHadRanks(a)).map((host) =>
    host.id
  );
  const kept = (supervisionOf(hosts, id)?.slots ?? []).filter(([host]) => usable.includes(host));
  const free = freeRoom(hosts, jobs);
  // A host's agent says once how much room it has, so a host that has some gets no more.
  const others = usable.filter((host) => !kept.some(([one]) => one === host));
  const added = new Map<string, number>();
  let lacking = wanted - countSlots(kept);
  for (const most of [Math.ceil(wanted / 2), wanted]) {
    for (const host of others) {
      const had = added.get(host) ?? 0;
      const more = Math.min(lacking, Math.min(most, free.get(host)!.workers) - had);
      if (more <= 0) continue;
      added.set(host, had + more);
      lacking -= more;
    }
  }
  return [...kept, ...added];
}

export function countSlots(slots: Supervision["slots"]): number {
  return slots.reduce((sum, [, count]) => sum + count, 0);
}

/**
 * The oldest program that has no supervisor and whose ranks fit, and the host that is to start it.
 */
export function nextProgram(
  hosts: HostRecord[],
  jobs: Job[],
): { job: Job; host?: string } | undefined {
  const job = jobs.find((job) =>
    job.submission.kind === "program" && !isEnding(hosts, job.submission.id) &&
    supervisionOf(hosts, job.submission.id) === undefined &&
    countSlots(slotsFor(hosts, jobs, job)) >= job.submission.ranks
  );
  return job && { job, host: starters(hosts, job.submission.id)[0]?.id };
}

/** The pools that share the workers: the oldest that some host could work on. */
function runningPools(
  hosts: HostRecord[],
  jobs: Job[],
): { id: string; spec: JobSpec; need: number }[] {
  return jobs.flatMap(({ submission, submission: { id } }) => {
    if (submission.kind !== "pool" || isEnding(hosts, id)) return [];
    const { spec, facts } = submission.manifest;
    // Where tabs can join, a pool may find workers although no host has any.
    const hasWorkers = ({ workers, addresses }: HostRecord): boolean =>
      workers > 0 || addresses.some(isWebSocket);
    if (!hosts.some((host) => hasWorkers(host) && !refusalOf(host, id))) return [];
    const tasks = taskCount(facts.total, spec.study);
    if (!spec.isOpen) return [{ id, spec, need: tasks - (progressOf(hosts, id)?.done ?? 0) }];
    return hosts.some((host) => workOf(host, id)?.hasCaller) ? [{ id, spec, need: Infinity }] : [];
  }).slice(0, CLUSTER_RUNNING_POOLS);
}

/** Whether a host is to have a copy of a running pool's state, even without a worker for it. */
function isKeeper(hosts: HostRecord[], id: string, own: string): boolean {
  const candidates = starters(hosts, id);
  const host = candidates.find((host) => host.id === own);
  // An open pool's state is its caller's.
  if (host === undefined || hosts.some((other) => workOf(other, id)?.hasCaller)) return false;
  const lacking = KEEPERS - hosts.filter((other) => workOf(other, id)?.pool).length;
  const place = candidates.filter((other) => !workOf(other, id)?.pool).indexOf(host);
  return host.hasJournal || place < lacking;
}

/**
 * The pools that a host is to be in, and how many tasks of each it runs at once. Each host is dealt out
 * task by task, to the pool that has the fewest workers among those that still fit. A pool with room
 * for each remaining task is passed over, unless no other wants any.
 */
export function poolShares(hosts: HostRecord[], jobs: Job[], own: string): Map<string, number> {
  const pools = runningPools(hosts, jobs).map((pool) => ({ ...pool, dealt: 0 }));
  const workersOf = ({ dealt, spec }: typeof pools[number]): number => dealt * (spec.cpus ?? 1);
  const free = freeRoom(hosts, jobs);
  const shares = new Map<string, number>();
  for (const host of hosts) {
    let usable = pools.filter(({ id }) => !refusalOf(host, id));
    let room = free.get(host.id)!;
    while (true) {
      usable = usable.filter(({ spec }) => countFitting(roomOfTask(spec, host), room) > 0);
      const needy = usable.filter(({ dealt, need }) => dealt < need);
      const takers = needy.length > 0 ? needy : usable.filter(({ id }) => workOf(host, id)?.pool);
      if (takers.length === 0) break;
      const taker = takers.reduce((least, pool) =>
        workersOf(pool) < workersOf(least) ? pool : least
      );
      taker.dealt++;
      room = without(room, roomOfTask(taker.spec, host), 1);
      if (host.id === own) shares.set(taker.id, (shares.get(taker.id) ?? 0) + 1);
    }
  }
  const takesTabs = hosts.some(({ addresses }) => addresses.some(isWebSocket));
  for (const { id, dealt } of pools) {
    if (!shares.has(id) && (dealt > 0 || takesTabs) && isKeeper(hosts, id, own)) shares.set(id, 0);
  }
  return shares;
}

/** Where a host enters a pool: at these addresses, with none by founding it, or not yet. */
export function entryTo(hosts: HostRecord[], id: string, own: string): string[][] | undefined {
  const members = hosts.filter((host) => host.id !== own)
    .sort((a, b) => Number(b.isReachable) - Number(a.isReachable))
    .flatMap((host) => workOf(host, id)?.pool ?? []);
  if (members.length === 0) return starters(hosts, id)[0]?.id === own ? [] : undefined;
  const ready = members.map(({ addresses }) => addresses).filter(({ length }) => length > 0);
  return ready.length > 0 ? ready : undefined;
}
