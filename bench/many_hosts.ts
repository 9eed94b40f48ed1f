// Starts a pool without workers, and joins it with many hosts of one worker each: "serial 48" one
// by one, and "burst 40" all at once. "master 32" keeps that many busy with short tasks. Each host is a process group, whose CPU and sockets are read from /proc.
import { type ChildProcess, spawn, spawnSync } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, readdirSync, readFileSync, readlinkSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import process from "node:process";
import { createInterface } from "node:readline";
import { setTimeout as sleep } from "node:timers/promises";

/** A join is accounted for this long, which covers the change of neighbours that follows it. */
const WINDOW_MS = 8000;
const BURST_LIMIT_MS = 90_000;
const CLOCK_TICKS_PER_SECOND = 100;

const [mode, size] = Deno.args;
const folder = mkdtempSync(join(tmpdir(), "skein-bench-"));
const invite = ["--invite-file", join(folder, "invite")];
const skein = join(process.cwd(), "node_modules/.bin/skein");
const hosts: ChildProcess[] = [];
/** How often a host has said that it was presumed dead, or has taken over from the master. */
let restarts = 0;

process.on("SIGTERM", () => process.exit(1));
process.on("exit", () => {
  for (const host of hosts) ifThere(() => process.kill(-host.pid!, "SIGKILL"));
  rmSync(folder, { recursive: true, maxRetries: 3 });
});

function startHost(args: string[]): ChildProcess {
  const host = spawn(skein, args, { detached: true, env: { ...process.env, TMPDIR: folder } });
  createInterface(host.stderr).on("line", (line) => {
    if (/starting afresh|master is now/.test(line)) restarts++;
  });
  hosts.push(host);
  return host;
}

/** Resolves when the new host has finished a task. */
async function addHost(): Promise<void> {
  await once(startHost(["join", "--workers", "1", ...invite]).stdout!, "data");
}

/** Nothing if the process or the descriptor has gone meanwhile. */
function ifThere<T>(read: () => T): T[] {
  try {
    return [read()];
  } catch {
    return [];
  }
}

function processes(): { pid: string; host: number; cpuSeconds: number }[] {
  return readdirSync("/proc").filter((name) => /^\d+$/.test(name)).flatMap((pid) =>
    ifThere(() => {
      const stat = readFileSync(`/proc/${pid}/stat`, "utf8").split(") ")[1].split(" ").map(Number);
      const cpuSeconds = (stat[11] + stat[12] + stat[13] + stat[14]) / CLOCK_TICKS_PER_SECOND;
      return { pid, host: hosts.findIndex((host) => host.pid === stat[2]), cpuSeconds };
    })
  ).filter(({ host }) => host >= 0);
}

/** Of one host, or else of all. */
function cpuSeconds(host?: number): number {
  return processes().filter((one) => host === undefined || one.host === host)
    .reduce((sum, one) => sum + one.cpuSeconds, 0);
}

function status(): { done: number; losses: number } {
  return JSON.parse(
    spawnSync(skein, ["status", "--json", ...invite], { encoding: "utf8" }).stdout,
  );
}

/** The established TCP connections for each host, and the most at any host but the master's. */
function connections(): { connections: number; most: number } {
  const established = new Set(
    readFileSync("/proc/net/tcp", "utf8").split("\n").map((line) => line.trim().split(/ +/))
      .filter((fields) => fields[3] === "01").map((fields) => `socket:[${fields[9]}]`),
  );
  const ends = hosts.map(() => 0);
  for (const { pid, host } of processes()) {
    const files = ifThere(() => readdirSync(`/proc/${pid}/fd`)).flat()
      .flatMap((fd) => ifThere(() => readlinkSync(`/proc/${pid}/fd/${fd}`)));
    ends[host] += established.intersection(new Set(files)).size;
  }
  const total = ends.reduce((sum, count) => sum + count) / 2;
  return { connections: total / hosts.length, most: Math.max(...ends.slice(1)) };
}

/** The CPU seconds of all hosts for one more join, beyond what they use without it. */
async function costOfJoin(): Promise<number> {
  await sleep(2 * WINDOW_MS);
  const atStart = cpuSeconds();
  await sleep(WINDOW_MS);
  const atJoin = cpuSeconds();
  await Promise.all([addHost(), sleep(WINDOW_MS)]);
  return cpuSeconds() - atJoin - (atJoin - atStart);
}

async function serial(count: number): Promise<object> {
  while (hosts.length < 4) await addHost();
  const fourth = await costOfJoin();
  while (hosts.length < count) await addHost();
  return { fourth, last: await costOfJoin() };
}

async function burst(count: number): Promise<object> {
  const startMs = performance.now();
  const times: number[] = [];
  let cpuToFirst = NaN;
  const joins = Array.from({ length: count }, async () => {
    await addHost();
    if (times.push((performance.now() - startMs) / 1000) === 1) cpuToFirst = cpuSeconds();
  });
  await Promise.race([Promise.all(joins), sleep(BURST_LIMIT_MS)]);
  const cpuToAll = cpuSeconds();
  // A wrong verdict may come as late as a failure timeout after the load has passed.
  await sleep(15_000);
  return { first: times[0], all: times[count - 1], cpuToFirst, cpuToAll };
}

/** The CPU of the master's host for each task, when each task is a batch of its own. */
async function master(count: number): Promise<object> {
  while (hosts.length <= count) await addHost();
  await sleep(WINDOW_MS);
  const [{ done }, atStart] = [status(), cpuSeconds(0)];
  await sleep(3 * WINDOW_MS);
  return { batch: 1e6 * (cpuSeconds(0) - atStart) / (status().done - done) };
}

const taskMs = mode === "master" ? "100" : "1000";
const pool = startHost(["pool", "--workers", "0", ...invite, "bench/jobs/waiting.ts", taskMs]);
await once(pool.stderr!, "data");
const figures = await { serial, burst, master }[mode]!(Number(size));
const held = connections();
const lost = Math.max(restarts, status().losses);
console.log(JSON.stringify({ ...figures, ...held, lost }));
process.exit(0);
