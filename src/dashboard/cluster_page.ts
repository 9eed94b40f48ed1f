/// <reference lib="dom" />
import type { ClusterHostStatus, ClusterStatus, JobStatus } from "../cluster/status.ts";
import { byId, clock, element, hostRow, poll, setText, whole } from "./dom.ts";

/** Each job keeps its row, so that a link stays under the pointer and keeps the focus. */
const rows = new Map<string, { row: HTMLElement; state: HTMLElement; rest: HTMLElement }>();

const busyOn = ({ jobs }: ClusterHostStatus): number =>
  jobs.reduce((sum, job) => sum + job.workers, 0);

function detailOf(
  { kind, state, workers, done = 0, total, supervisor, reason, endedAtMs, failedTasks }: JobStatus,
): string {
  const why = reason?.split("\n")[0];
  if (endedAtMs !== undefined) {
    const failed = failedTasks && `Failed tasks: ${whole(failedTasks)}`;
    return [`Ended at ${clock(endedAtMs)}`, failed, why].filter(Boolean).join(". ");
  }
  if (state === "waiting") return `Since ${why}`;
  if (kind === "program") return `Ranks: ${whole(workers)}. Supervised by ${supervisor}`;
  // JSON has no Infinity, so an unbounded total is null.
  return `Tasks: ${whole(done)}${total ? ` of ${whole(total)}` : ""}. Workers: ${whole(workers)}`;
}

function rowOf(job: JobStatus): HTMLElement {
  if (!rows.has(job.id)) {
    const query = new URLSearchParams(location.search);
    query.set("job", job.id);
    const link = Object.assign(element("a", "", job.name), { href: `/?${query}` });
    const [state, rest] = [element("span", ""), element("div", "")];
    rows.set(job.id, {
      row: element("li", "", link, state, element("code", "", job.id), rest),
      state,
      rest,
    });
  }
  const { row, state, rest } = rows.get(job.id)!;
  Object.assign(state, { className: `tag ${job.state}`, textContent: job.state });
  const bar = job.total
    ? [Object.assign(element("progress", ""), { value: job.done! / job.total })]
    : [];
  rest.replaceChildren(detailOf(job), ...bar);
  return row;
}

function show({ jobs, hosts }: ClusterStatus): void {
  const sum = (count: (host: ClusterHostStatus) => number): string =>
    whole(hosts.reduce((sum, host) => sum + count(host), 0));
  setText("host-count", whole(hosts.length));
  setText("workers", `${sum(busyOn)} of ${sum(({ workers }) => workers)}`);
  for (const state of ["running", "waiting"]) {
    setText(
      state,
      whole(jobs.filter((job) => job.state === state).length),
    );
  }
  byId("no-jobs").hidden = jobs.length > 0;
  for (const id of rows.keys()) if (!jobs.some((job) => job.id === id)) rows.delete(id);
  const lateness = ({ endedAtMs = Number.MAX_SAFE_INTEGER }: JobStatus): number => endedAtMs;
  const ordered = jobs.toSorted((a, b) => lateness(b) - lateness(a)).map(rowOf);
  const { children } = byId("jobs");
  if (ordered.length !== children.length || ordered.some((row, at) => row !== children[at])) {
    byId("jobs").replaceChildren(...ordered);
  }
  byId("hosts").replaceChildren(
    ...hosts.map((host) =>
      hostRow(host.name, [host.zone, host.hasJournal && "journal"], [busyOn(host), host.workers])
    ),
  );
  setText("state", "running");
}

poll(show, "stopped, or this host has left");
