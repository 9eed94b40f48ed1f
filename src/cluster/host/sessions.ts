import { isDeepStrictEqual } from "node:util";
import { isLoopback, isRelayed, isWebSocket } from "../../transport/address.ts";
import { CLUSTER_ID_RANGES, CLUSTER_JOB_BYTES, CLUSTER_JOBS } from "../../wire/limits.ts";
import type { JobView, Reply, Request, View } from "../session.ts";
import type { HostRecord, Work } from "../state/host_map.ts";
import { bytesOf, recordOf, versionOf } from "../state/job_list.ts";
import { isJobId } from "../state/orders.ts";
import type { Replica } from "../state/replica.ts";
import { poolStatusOf, supervisionOf } from "../state/shares.ts";
import { clusterStatus, jobStatus, refusalsOf } from "../status.ts";
import type { JobRuns } from "./job_runs.ts";
import { runName } from "./program_run.ts";

/** How many hosts an invite names. */
const CONTACTS = 6;

/** The connection from a command. */
export interface Client {
  send(reply: Reply): void;
}

interface Watch {
  job?: string;
  isCaller?: boolean;
  /** Set once results have been asked for, and the first wanted one while a request is open. */
  isRead?: boolean;
  readsFrom?: number;
  sentVersion?: number;
  sentView?: View;
}

/**
 * The addresses of a few live hosts, those first that can be dialled and are likely to come back.
 */
export function contactsOf(live: HostRecord[]): string[] {
  const rank = (host: HostRecord): number => 2 * Number(host.isReachable) + Number(host.hasJournal);
  const hosts = live.toSorted((a, b) => rank(b) - rank(a)).slice(0, CONTACTS);
  return bestFirst(hosts.flatMap(({ addresses }) => addresses));
}

/** Those first that a host on another machine can use. */
export function bestFirst(addresses: string[]): string[] {
  const cost = (address: string): number =>
    2 * Number(isLoopback(address)) + Number(isWebSocket(address));
  return addresses.toSorted((a, b) => cost(a) - cost(b));
}

/** Answers the commands that are connected to this host. Their orders go to the replica. */
export class Sessions {
  private readonly watches = new Map<Client, Watch>();
  private lastId = 0;

  constructor(private readonly replica: Replica, private readonly runs: JobRuns) {}

  /** What the commands add to this host's work. */
  addTo(work: Work[]): Work[] {
    const byJob = new Map(work.map((one) => [one.job, one]));
    for (const { job, isCaller, isRead } of this.watches.values()) {
      if (!isJobId(job) || !(isCaller || isRead)) continue;
      byJob.set(job!, { ...byJob.get(job!), job: job!, [isCaller ? "hasCaller" : "isRead"]: true });
    }
    return [...byJob.values()];
  }

  receive(client: Client, request: Request): void {
    if (request.type === "watch") {
      this.watches.set(client, { job: request.job, isCaller: request.isCaller });
    } else if (request.type === "read") {
      Object.assign(this.watches.get(client) ?? {}, { isRead: true, readsFrom: request.start });
    } else {
      const reason = this.whyFull(request.bytes);
      if (reason !== undefined) return client.send({ type: "refused", reason });
      const { own, live } = this.replica.hosts;
      const usesRelay = live.some(({ addresses }) => addresses.some(isRelayed));
      client.send({ type: "newId", id: `${own.id}-${++this.lastId}`, usesRelay });
    }
  }

  closed(client: Client): void {
    this.watches.delete(client);
  }

  /**
   * Tells each command what has changed. Until the host `isSettled`, it may yet hear of any job.
   */
  update(isSettled: boolean): void {
    const { jobs, hosts } = this.replica;
    for (const [client, watch] of this.watches) {
      const { job: id, readsFrom } = watch;
      const job = id === undefined ? undefined : jobs.get(id);
      if (job !== undefined && versionOf(job) !== watch.sentVersion) {
        watch.sentVersion = versionOf(job);
        client.send({ type: "record", record: recordOf(job) });
      }
      const segment = readsFrom !== undefined && this.runs.poolOf(id!)?.resultsFrom(readsFrom);
      if (segment) {
        watch.readsFrom = undefined;
        client.send({ type: "results", segment });
      }
      const view: View = { type: "view", contacts: contactsOf(hosts.live) };
      if (id !== undefined) view.job = this.viewOf(id, isSettled);
      else {
        const lost = hosts.lost.map(({ id, name }) => ({ id, name }));
        view.cluster = { ...clusterStatus(hosts.live, jobs.all), lost };
      }
      if (!isDeepStrictEqual(view, watch.sentView)) client.send(watch.sentView = view);
    }
  }

  private viewOf(id: string, isSettled: boolean): NonNullable<View["job"]> {
    const { jobs, downloads, hosts: { live } } = this.replica;
    const job = jobs.get(id);
    if (job === undefined) {
      if (downloads.isFetching(id)) return "pending";
      if (isJobId(id) && jobs.isGone(id)) return "ended";
      return !isSettled || live.some(({ holds }) => holds.includes(id)) ? "pending" : "unknown";
    }
    const claim = supervisionOf(live, id);
    const view: JobView = {
      status: jobStatus(live, job),
      isSafe: this.replica.isSafe(id),
      pool: poolStatusOf(live, id),
      refusals: refusalsOf(live, id),
    };
    if (claim) view.output = { run: runName(claim.host, claim.start), pieces: claim.output };
    return view;
  }

  private whyFull(bytes: number): string | undefined {
    const { unfinished, forgotten } = this.replica.jobs;
    const remedy = "Wait for some to end, or cancel some";
    if (unfinished.length >= CLUSTER_JOBS) {
      return `The cluster has ${unfinished.length} unfinished jobs, and takes no more. ${remedy}`;
    }
    if (unfinished.reduce((sum, job) => sum + bytesOf(job), bytes) > CLUSTER_JOB_BYTES) {
      return `The cluster's unfinished jobs would have more than ${CLUSTER_JOB_BYTES} bytes of code and data. ${remedy}`;
    }
    if (forgotten.ranges.length < CLUSTER_ID_RANGES) return undefined;
    return "The cluster cannot remember more jobs. Start a new one, with new files";
  }
}
