/** The two web servers of a pool's supervisor: the dashboard's, and the one that tabs join from. */
import { randomBytes, timingSafeEqual } from "node:crypto";
import { readFileSync } from "node:fs";
import process from "node:process";
import { bundleOwn, stopBundler } from "../runtime/shipping/bundler.ts";
import type { PoolHost } from "../pool/host.ts";
import type { HostSettings } from "../pool/host_settings.ts";
import { writeInviteFile } from "../runtime/hosts/invite_file.ts";
import type { PoolStatus } from "../pool/status.ts";
import { shellWord } from "../runtime/supervision.ts";
import { describeAddress, isWebSocket, splitMultiaddr, withPort } from "../transport/address.ts";
import { formatInvite } from "../transport/invite.ts";
import { JobFailedError, messageOf } from "../wire/errors.ts";

/** What the dashboard polls. JSON has no Infinity, so an unbounded total is null. */
export interface DashboardData {
  status: Omit<PoolStatus, "total"> & { total: number | null } | undefined;
  /** Seconds since 1970, and tasks a second. */
  history: [number, number][];
}

const HISTORY_POINTS = 900;
const NOTHING_ELSE = "default-src 'none'; base-uri 'none'; frame-ancestors 'none'";

const asset = (name: string): string => readFileSync(new URL(name, import.meta.url), "utf8");

function respond(body: string, type: string, policy = ""): Response {
  const headers = {
    "content-type": `${type}; charset=utf-8`,
    "content-security-policy": `${NOTHING_ELSE}; ${policy}`,
    "cache-control": "no-store",
    "referrer-policy": "no-referrer",
    "x-content-type-options": "nosniff",
  };
  return new Response(body, { headers });
}

function listen(
  what: string,
  hostname: string,
  port: number,
  handler: (url: URL) => Response | undefined,
): number {
  try {
    const serve = (request: Request): Response =>
      handler(new URL(request.url)) ?? new Response("Not found", { status: 404 });
    return Deno.serve({ hostname, port, onListen() {} }, serve).addr.port;
  } catch (error) {
    throw new JobFailedError(`Cannot serve ${what} on port ${port}: ${messageOf(error)}`);
  }
}

async function bundle(...names: string[]): Promise<string[]> {
  return await Promise.all(names.map((name) => bundleOwn(new URL(name, import.meta.url)))).finally(
    stopBundler,
  );
}

/** Returns the page's URL, which holds its token. */
export async function serveDashboard(host: PoolHost, port = 0): Promise<string> {
  const token = randomBytes(16).toString("hex");
  const [script] = await bundle("./dashboard_page.ts");
  const style = readFileSync(new URL(import.meta.resolve("uplot/dist/uPlot.min.css")), "utf8") +
    asset("./style.css");
  const data: DashboardData = { status: undefined, history: [] };
  let last: { atMs: number; done: number } | undefined;
  host.listeners.add((message) => {
    if (message.type !== "status") return;
    const [atMs, { done }] = [Date.now(), data.status = message.status];
    if (last !== undefined && atMs - last.atMs < 900) return;
    if (last !== undefined) {
      data.history.push([atMs / 1000, Math.max(0, 1000 * (done - last.done) / (atMs - last.atMs))]);
    }
    if (data.history.length > HISTORY_POINTS) data.history.shift();
    last = { atMs, done };
  });
  const encoder = new TextEncoder();
  const actual = listen("the dashboard", "127.0.0.1", port, ({ pathname, searchParams }) => {
    const given = encoder.encode(searchParams.get("token") ?? "");
    if (given.length !== token.length || !timingSafeEqual(given, encoder.encode(token))) {
      return new Response("Open the link that skein printed: it has the token.", { status: 403 });
    }
    if (pathname === "/status") return respond(JSON.stringify(data), "application/json");
    if (pathname === "/page.js") return respond(script, "text/javascript");
    if (pathname === "/style.css") return respond(style, "text/css");
    if (pathname !== "/") return undefined;
    const policy = "script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:";
    return respond(asset("./dashboard.html").replaceAll("TOKEN", token), "text/html", policy);
  });
  return `http://127.0.0.1:${actual}/?token=${token}`;
}

/** The page holds no secret. That is in the link's fragment, which a browser never sends. */
export async function serveTabs(
  host: PoolHost,
  { door, inviteFile }: HostSettings,
  port = 0,
): Promise<void> {
  const [script, guest] = await bundle("./tab_page.ts", "../pool/guest.ts");
  const actual = listen(
    "the page for tabs",
    splitMultiaddr(door!.listen!).host,
    port,
    ({ pathname }) => {
      if (pathname === "/page.js") return respond(script, "text/javascript");
      if (pathname === "/style.css") return respond(asset("./style.css"), "text/css");
      // A worker has the policy of its own script, so the job's code can reach no network at all.
      if (pathname === "/guest.js") {
        return respond(
          guest,
          "text/javascript",
          "script-src blob: 'wasm-unsafe-eval'",
        );
      }
      const policy =
        "script-src 'self' 'wasm-unsafe-eval'; style-src 'self'; connect-src ws:; img-src data:";
      return pathname === "/" ? respond(asset("./tab.html"), "text/html", policy) : undefined;
    },
  );
  const file = `${inviteFile}.link`;
  let written: string | undefined;
  host.listeners.add(({ type }) => {
    if (type !== "ready" && type !== "status") return;
    const invite = { secret: door!.secret, addresses: host.invite!.addresses.filter(isWebSocket) };
    if (invite.addresses.length === 0 || formatInvite(invite) === written) return;
    const address = invite.addresses.find((address) => !address.startsWith("/ip4/127.")) ??
      invite.addresses[0];
    const page = `http://${
      describeAddress(
        withPort(door!.listen!.includes("/127.") ? invite.addresses[0] : address, actual),
      )
    }/#`;
    writeInviteFile(file, invite, page);
    if (written === undefined) {
      host.narrator.say(`a browser can join from the link in ${shellWord(file)}`);
      // A terminal is no log.
      if (process.stderr.isTTY) host.narrator.say(page + formatInvite(invite));
    }
    written = formatInvite(invite);
  });
}
