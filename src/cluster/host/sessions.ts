import { isDeepStrictEqual } from "node:util";
import type { Channel } from "../../runtime/hosts/channel.ts";
import { isLoopback, isRelayed, isWebSocket } from "../../transport/address.ts";
import { CLUSTER_ID_RANGES, CLUSTER_JOB_BYTES, CLUSTER_JOBS } from "../../wire/limits.ts";
import type { FromHost, JobView, Request, View } from "../session.ts";
import type { HostRecord } from "../state/host_map.ts";
import { bytesOf, recordOf, versionOf } from "../state/job_list.ts";
import { isJobId } from "../state/orders.ts";
import { DISK_IS_SILENT, type Replica } from "../state/replica.ts";
import { clusterStatus, jobStatus, refusalsOf } from "../status.ts";
import type { Peeks } from "./peeks.ts";

/** How many hosts an invite names. */
const CONTACTS = 6;

/** A connection to another host, or from a command. */
export type Peer = Channel<unknown, FromHost>;

interface Watch {
  job?: string;
  isCaller?: boolean;
  sentVersion?: string;
  sentView?: View;
}

/**
 * The addresses of a few live hosts, those first that can be dialled and are likely to come back.
 */
export function contactsOf(live: HostRecord[]): string[] {
  const rank = (host: HostRecord): number =>
    4 * Number(host.isReachable) + 2 * Number(!host.diskProblem) + Number(host.hasJournal);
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
  private readonly watches = new Map<Peer, Watch>();
  private readonly peeking = new Set<Peer>();

  constructor(private readonly replica: Replica<Peer>, private readonly peeks: Peeks) {}

  /** The open pools whose callers are connected. */
  get callers(): Set<string> {
    return new Set(
      [...this.watches.values()].flatMap(({ job, isCaller }) =>
        isCaller && isJobId(job) ? job! : []
      ),
    );
  }

  async receive(client: Peer, request: Request): Promise<void> {
    if (request.type === "watch") {
      this.watches.set(client, { job: request.job, isCaller: request.isCaller });
    } else if (request.type === "newId") {
      const reason = this.whyFull(request.bytes);
      const usesRelay = this.replica.hosts.live.some(({ addresses }) => addresses.some(isRelayed));
      client.send(
        reason
          ? { type: "refused", reason }
          : { type: "newId", id: this.replica.newJobId(), usesRelay },
      );
    } else if (!this.peeking.has(client) && !client.isBehind) {
      this.peeking.add(client);
      client.send({ ...await this.peeks.ask(request), type: "details" });
      this.peeking.delete(client);
    } else client.send({ type: "details" });
  }

  closed(client: Peer): void {
    this.watches.delete(client);
  }

  /** Tells each command what has changed. One that is behind hears of it when it has caught up. */
  update(): void {
    const { jobs, hosts } = this.replica;
    for (const [client, watch] of this.watches) {
      if (client.isBehind) continue;
      const { job: id } = watch;
      const job = id === undefined ? undefined : jobs.get(id);
      if (job !== undefined && versionOf(job) !== watch.sentVersion) {
        watch.sentVersion = versionOf(job);
        client.send({ type: "record", record: recordOf(job) });
      }
      const view: View = { type: "view", contacts: contactsOf(hosts.live) };
      if (id !== undefined) {
        Object.assign(view, { job: this.viewOf(id), problem: this.problemWith(id) });
      } else {
        const lost = hosts.lost.map(({ id, name }) => ({ id, name }));
        view.cluster = { ...clusterStatus(hosts.live, jobs.all), lost };
      }
      if (!isDeepStrictEqual(view, watch.sentView)) client.send(watch.sentView = view);
    }
  }

  private viewOf(id: string): JobView | "pending" | "unknown" | "ended" {
    const { replica, replica: { jobs, downloads, hosts: { live } } } = this;
    const job = jobs.get(id);
    if (job !== undefined) {
      return {
        status: jobStatus(live, job),
        isSafe: replica.isSafe(id),
        refusals: refusalsOf(live, id),
      };
    }
    if (downloads.isFetching(id)) return "pending";
    if (isJobId(id) && jobs.isGone(id)) return "ended";
    return !replica.isSettled || live.some(({ holds }) => holds.includes(id))
      ? "pending"
      : "unknown";
  }

  /** A disk that stalls may yet answer, so that is reported only if another host is better off. */
  private problemWith(id: string): View["problem"] {
    const { downloads, hosts: { live, own: { diskProblem: text, addresses } } } = this.replica;
    const isWorthWaiting = text === DISK_IS_SILENT && live.every(({ diskProblem }) => diskProblem);
    return text && downloads.isFetching(id) && !isWorthWaiting ? { text, addresses } : undefined;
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
    if (forgotten.size < CLUSTER_ID_RANGES) return undefined;
    return "The cluster cannot remember more jobs. Start a new one, with new files";
  }
}
