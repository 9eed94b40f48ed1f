/** The two web servers of a host: the dashboard's, and the one that tabs join from. */
import { randomBytes, timingSafeEqual } from "node:crypto";
import { readFileSync } from "node:fs";
import { createServer } from "node:http";
import type { AddressInfo } from "node:net";
import process from "node:process";
import type { PoolSupervisor } from "../pool/supervisor/supervisor.ts";
import type { SupervisorSettings } from "../pool/supervisor/settings.ts";
import { writeInviteFile } from "../runtime/storage/invite_file.ts";
import type { PoolStatus } from "../pool/status.ts";
import { type ASSETS, ownFile } from "../runtime/process/entry_points.ts";
import { standalones } from "../runtime/bundling/standalone.ts";
import { shellWord } from "../runtime/process/shell_word.ts";
import type { Progress } from "../pool/protocol.ts";
import type { Estimate } from "../stats/estimates.ts";
import {
  describeAddress,
  isLoopback,
  isWebSocket,
  splitMultiaddr,
  withPort,
} from "../transport/address.ts";
import { formatInvite, type Invite } from "../transport/invite.ts";
import { JobFailedError, messageOf } from "../wire/errors.ts";

/** What the dashboard polls. JSON has no Infinity, so an unbounded total is null. */
export interface DashboardData {
  status: Omit<PoolStatus, "total"> & { total: number | null } | undefined;
  /** Seconds since 1970, and tasks a second. */
  history: [number, number][];
  /** The first estimate of the total, as it has been. */
  convergence: Estimate[];
  /** For a cluster's job. `text` is a program's output or a result, and `note` says what it is. */
  job?: { title: string; state: string; note: string; text: string };
}

const HISTORY_POINTS = 900;
const NOTHING_ELSE = "default-src 'none'; base-uri 'none'; frame-ancestors 'none'";

interface Answer {
  status: number;
  body: string;
  type: string;
  policy?: string;
}

const asset = (name: keyof typeof ASSETS): string => readFileSync(ownFile(name), "utf8");

function respond(body: string, type: string, policy?: string): Answer {
  return { status: 200, body, type, policy };
}

/** Resolves to the port. */
function listen(
  what: string,
  supervisor: string,
  port: number,
  handler: (url: URL) => Promise<Answer | undefined> | Answer | undefined,
): Promise<number> {
  const server = createServer(async (request, response) => {
    const url = URL.parse(request.url!, "http://host");
    const { status, body, type, policy = "" } = (url && await handler(url)) ??
      { status: 404, body: "Not found", type: "text/plain" };
    response.writeHead(status, {
      "content-type": `${type}; charset=utf-8`,
      "content-security-policy": `${NOTHING_ELSE}; ${policy}`,
      "cache-control": "no-store",
      "referrer-policy": "no-referrer",
      "x-content-type-options": "nosniff",
    }).end(body);
  });
  return new Promise((resolve, reject) => {
    server.on(
      "error",
      (error) =>
        reject(new JobFailedError(`Cannot serve ${what} on port ${port}: ${messageOf(error)}`)),
    );
    server.listen(port, supervisor, () => resolve((server.address() as AddressInfo).port));
  });
}

/** Keeps an estimate whenever the count has grown by 1%, so even a long job has few. */
function noteEstimate(kept: Estimate[], { estimates: [estimate] = [] }: Progress): void {
  if (estimate === undefined) return;
  if (estimate.name !== kept[0]?.name) kept.length = 0;
  if (estimate.count > 1.01 * (kept.at(-1)?.count ?? 0)) kept.push(estimate);
}

/** Gathers what a job's page shows, from the statuses of its pool. */
export class JobHistory {
  readonly data: DashboardData = { status: undefined, history: [], convergence: [] };
  private last: { atMs: number; done: number } | undefined;

  add(status: PoolStatus): void {
    const { data, last } = this;
    noteEstimate(data.convergence, status);
    const [atMs, { done }] = [Date.now(), data.status = status];
    if (last !== undefined && atMs - last.atMs < 900) return;
    if (last !== undefined) {
      data.history.push([atMs / 1000, Math.max(0, 1000 * (done - last.done) / (atMs - last.atMs))]);
    }
    if (data.history.length > HISTORY_POINTS) data.history.shift();
    this.last = { atMs, done };
  }
}

/** What a dashboard shows for the parameters of a URL: which page, and what that polls. */
type Pages = (
  query: URLSearchParams,
) => { page: "dashboard" | "cluster"; data(): unknown } | undefined;

/** Returns the URL of the first page, which holds the token. */
export async function servePages(pages: Pages, port = 0): Promise<string> {
  const token = randomBytes(16).toString("hex");
  const [dashboard, cluster] = await standalones("dashboard_page", "cluster_page");
  const style = asset("chart.css") + asset("style.css");
  const encoder = new TextEncoder();
  const actual = await listen(
    "the dashboard",
    "127.0.0.1",
    port,
    async ({ pathname, searchParams }) => {
      const given = encoder.encode(searchParams.get("token") ?? "");
      if (given.length !== token.length || !timingSafeEqual(given, encoder.encode(token))) {
        return {
          status: 403,
          body: "Open the link that skein printed: it has the token.",
          type: "text/plain",
        };
      }
      if (pathname === "/page.js") return respond(dashboard, "text/javascript");
      if (pathname === "/cluster.js") return respond(cluster, "text/javascript");
      if (pathname === "/style.css") return respond(style, "text/css");
      const found = pages(searchParams);
      if (found === undefined) return undefined;
      if (pathname === "/status") {
        return respond(
          JSON.stringify(await found.data()),
          "application/json",
        );
      }
      if (pathname !== "/") return undefined;
      const policy = "script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:";
      return respond(asset(`${found.page}.html`).replaceAll("TOKEN", token), "text/html", policy);
    },
  );
  return `http://127.0.0.1:${actual}/?token=${token}`;
}

export function serveDashboard(supervisor: PoolSupervisor, port?: number): Promise<string> {
  const history = new JobHistory();
  supervisor.listeners.add((message) => {
    if (message.type === "progress") noteEstimate(history.data.convergence, message.progress);
    if (message.type === "status") history.add(message.status);
  });
  return servePages(() => ({ page: "dashboard", data: () => history.data }), port);
}

/**
 * Serves the page that tabs join from, and returns a function that keeps its link in `file`
 * current. The page holds no secret. That is in the link's fragment, which a browser never sends.
 */
export async function serveTabPage(
  listening: string,
  file: string,
  say: (line: string) => void,
  port = 0,
): Promise<(invite: Invite) => void> {
  const [script, sandbox] = await standalones("tab_page", "tab_worker");
  const actual = await listen(
    "the page for tabs",
    splitMultiaddr(listening).host,
    port,
    ({ pathname }) => {
      if (pathname === "/page.js") return respond(script, "text/javascript");
      if (pathname === "/style.css") return respond(asset("style.css"), "text/css");
      // A worker has the policy of its own script, so the job's code can reach no network at all.
      if (pathname === "/sandbox.js") {
        return respond(
          sandbox,
          "text/javascript",
          "script-src blob: 'wasm-unsafe-eval'",
        );
      }
      const policy =
        "script-src 'self' 'wasm-unsafe-eval'; style-src 'self'; connect-src ws:; img-src data:";
      return pathname === "/" ? respond(asset("tab.html"), "text/html", policy) : undefined;
    },
  );
  let written: string | undefined;
  return (full) => {
    const invite = { ...full, addresses: full.addresses.filter(isWebSocket) };
    if (invite.addresses.length === 0 || formatInvite(invite) === written) return;
    const isLocal = isLoopback(listening);
    const address = invite.addresses.find((one) => isLocal || !isLoopback(one));
    const page = `http://${describeAddress(withPort(address ?? invite.addresses[0], actual))}/#`;
    writeInviteFile(file, invite, page);
    if (written === undefined) {
      say(`a browser can join from the link in ${shellWord(file)}`);
      // The link holds the secret, so it is shown only on a terminal and never written to a log.
      if (process.stderr.isTTY) say(page + formatInvite(invite));
    }
    written = formatInvite(invite);
  };
}

export async function serveTabs(
  supervisor: PoolSupervisor,
  { listenConfig, inviteFile }: SupervisorSettings,
  port?: number,
): Promise<void> {
  const say = (line: string): void => supervisor.reporter.say(line);
  const writeLink = await serveTabPage(listenConfig!.listen!, `${inviteFile}.link`, say, port);
  supervisor.listeners.add(({ type }) => {
    if (type === "ready" || type === "status") writeLink(supervisor.invite!);
  });
}
