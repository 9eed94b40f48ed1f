/** The web servers of a cluster's host. */
import { inspect } from "node:util";
import type { ClusterHost } from "../cluster/host/cluster_host.ts";
import { type PoolResult, unpackRecords } from "../cluster/result.ts";
import type { OutputPiece } from "../cluster/state/host_map.ts";
import type { Job } from "../cluster/state/job_list.ts";
import { poolStatusOf, supervisionOf } from "../cluster/state/shares.ts";
import { clusterStatus, jobStatus } from "../cluster/status.ts";
import type { Segment } from "../pool/protocol.ts";
import { MemoryStorage } from "../runtime/storage/storage.ts";
import type { Invite } from "../transport/invite.ts";
import { concat } from "../wire/bytes.ts";
import { type DashboardData, JobHistory, servePages, serveTabPage } from "./servers.ts";

const textOf = (pieces: OutputPiece[]): string =>
  new TextDecoder().decode(concat(pieces.map(({ lines }) => lines)));

/** What a job's page says above its charts. Of a result, it shows only one that fits in a chunk. */
function noteOn(
  { replica: { hosts: { live } }, store }: ClusterHost,
  job: Job,
): { note: string; text: string } {
  const { state, reason = "", supervisor, workers } = jobStatus(live, job);
  const { submission: { id, kind }, ending } = job;
  if (state === "waiting" || state === "failed") {
    return { note: state === "failed" ? "Why it failed" : "Why it waits", text: reason };
  }
  if (ending?.type === "cancelled") return { note: "It was cancelled", text: "" };
  if (ending === undefined) {
    const note = kind === "pool"
      ? ""
      : `Latest output of ${workers} ranks, supervised by ${supervisor}`;
    return { note, text: textOf(supervisionOf(live, id)?.output ?? []) };
  }
  const { hashes, bytes } = ending.result!;
  const chunk = hashes.length === 1 ? store.get(hashes[0]) : undefined;
  const elsewhere = { note: "For its result, run", text: `skein attach ${id}` };
  if (chunk === undefined) return elsewhere;
  const storage = new MemoryStorage();
  storage.write(0, chunk);
  const [head, ...rest] = unpackRecords(storage, bytes) as Iterable<
    PoolResult | Segment | OutputPiece
  >;
  if (kind === "program") return { note: "Output", text: textOf(rest as OutputPiece[]) };
  const { result } = head as PoolResult;
  return result === undefined ? elsewhere : { note: "Result", text: inspect(result, { depth: 4 }) };
}

/** Returns the URL of the cluster's page, which links to each job's. */
export function serveClusterDashboard(host: ClusterHost, port?: number): Promise<string> {
  const { hosts, jobs } = host.replica;
  const histories = new Map<string, JobHistory>();
  host.listeners.add(() => {
    const ids = jobs.unfinished.map(({ submission }) => submission.id);
    for (const id of histories.keys()) if (!ids.includes(id)) histories.delete(id);
    for (const id of ids) {
      const [status, history] = [
        poolStatusOf(hosts.live, id),
        histories.get(id) ?? new JobHistory(),
      ];
      histories.set(id, history);
      if (status !== undefined && status !== history.data.status) history.add(status);
    }
  });
  const dataOf = (job: Job): DashboardData => {
    const { id, name, state } = jobStatus(hosts.live, job);
    const { data } = histories.get(id) ?? new JobHistory();
    return { ...data, job: { title: `${name} (${id})`, state, ...noteOn(host, job) } };
  };
  return servePages((query) => {
    if (!query.has("job")) {
      return {
        page: "cluster",
        data: () => clusterStatus(hosts.live, jobs.all),
      };
    }
    const job = jobs.get(query.get("job")!);
    return job && { page: "dashboard", data: () => dataOf(job) };
  }, port);
}

export async function serveClusterTabs(
  host: ClusterHost,
  invite: Invite,
  file: string,
  say: (line: string) => void,
  port?: number,
): Promise<void> {
  const writeLink = await serveTabPage(host.listen, file, say, port);
  const { hosts } = host.replica;
  // This host's address comes first, since the link takes the page's address from it.
  writeLink({ ...invite, addresses: [...new Set([...hosts.own.addresses, ...invite.addresses])] });
}
