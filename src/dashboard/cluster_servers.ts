/** The web servers of a cluster's host. */
import { inspect } from "node:util";
import type { ClusterHost } from "../cluster/host/cluster_host.ts";
import { type OutputPiece, type PoolResult, unpackRecords } from "../cluster/result.ts";
import type { Job } from "../cluster/state/job_list.ts";
import { clusterStatus, jobStatus } from "../cluster/status.ts";
import type { Segment } from "../pool/protocol.ts";
import { MemoryStorage } from "../runtime/storage/storage.ts";
import type { Invite } from "../transport/invite.ts";
import { concat } from "../wire/bytes.ts";
import { type DashboardData, JobHistory, servePages, serveTabPage } from "./servers.ts";

const POLL_MS = 1000;

const textOf = (pieces: OutputPiece[]): string =>
  new TextDecoder().decode(concat(pieces.map(({ lines }) => lines)));

/** What a job's page says above its charts. Of a result, it shows only one that fits in a chunk. */
async function noteOn(
  { replica: { hosts: { live } }, disk, peeks }: ClusterHost,
  job: Job,
): Promise<{ note: string; text: string }> {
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
    return { note, text: textOf((await peeks.ask({ job: id })).output?.pieces ?? []) };
  }
  const { hashes, bytes } = ending.result!;
  const chunk = hashes.length === 1 ? await disk.read(hashes[0]).catch(() => undefined) : undefined;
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
  setInterval(() => {
    const ids = jobs.unfinished.map(({ submission }) => submission.id);
    for (const id of histories.keys()) if (!ids.includes(id)) histories.delete(id);
    for (const { submission: { id, kind } } of jobs.unfinished) {
      const history = histories.get(id) ?? new JobHistory();
      histories.set(id, history);
      if (kind === "pool") {
        host.peeks.ask({ job: id }).then(({ pool }) => pool && history.add(pool));
      }
    }
  }, POLL_MS);
  const dataOf = async (job: Job): Promise<DashboardData> => {
    const { id, name, state } = jobStatus(hosts.live, job);
    const { data } = histories.get(id) ?? new JobHistory();
    return { ...data, job: { title: `${name} (${id})`, state, ...await noteOn(host, job) } };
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
