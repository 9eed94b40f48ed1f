// A cluster of two hosts on loopback: how soon a small job is done and what an idle host costs
// ("small"), or what a host holds after many jobs ("many").
import { once } from "node:events";
import { readdirSync, readFileSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import process from "node:process";
import { setTimeout as sleep } from "node:timers/promises";
import { folder, printed, skein, startHosts } from "./cluster_hosts.ts";
import { familyOf } from "./resident.ts";

/** Some seconds into idleness, the engine compacts each heap once. */
const SETTLE_MS = 30_000;
const IDLE_MS = 20_000;

/** Each job has its own code and its own result, so that a host can share nothing between them. */
async function runJob(count: number): Promise<{ command: number; submitted: number }> {
  const job = `{ tasks: 10, run: (i) => i * ${count}, initial: 0, reduce: (a, b) => a + b }`;
  writeFileSync(join(folder, `${count}.js`), `export default ${job};`);
  const startMs = performance.now();
  const command = skein("submitter", `pool --json --cluster submit.key ${count}.js`);
  const [accepted, result] = [
    printed(command, "submitted as"),
    printed(command, `"result":${45 * count},`),
  ];
  const [status] = await once(command, "close");
  if (status !== 0) throw new Error(`Job ${count} ended with status ${status}`);
  return {
    command: (performance.now() - startMs) / 1000,
    submitted: (await result - await accepted) / 1000,
  };
}

const proc = (pid: number, file: string): string => readFileSync(`/proc/${pid}/${file}`, "utf8");
const sum = (values: number[]): number => values.reduce((a, b) => a + b, 0);
const median = (values: number[]): number => values.sort((a, b) => a - b)[values.length >> 1];

function usedMs(pid: number): number {
  const threads = familyOf(pid).flatMap((one) =>
    readdirSync(`/proc/${one}/task`).map((thread) => proc(one, `task/${thread}/schedstat`))
  );
  return sum(threads.map((line) => parseInt(line))) / 1e6;
}

async function holdings(pid: number, suffix: string): Promise<Record<string, number>> {
  await sleep(SETTLE_MS);
  const [family, home] = [familyOf(pid), join(folder, "founder")];
  const files = readdirSync(home, { recursive: true, encoding: "utf8" }).map((name) =>
    statSync(join(home, name))
  );
  return {
    [`memory${suffix}`]:
      sum(family.map((one) => Number(/RssAnon:\s+(\d+)/.exec(proc(one, "status"))![1]))) / 1024,
    [`descriptors${suffix}`]: sum(family.map((one) => readdirSync(`/proc/${one}/fd`).length)),
    [`disk${suffix}`]: sum(files.filter((file) => file.isFile()).map(({ size }) => size)) / 1024,
  };
}

const [founder] = await startHosts(2);
const figures: Record<string, number> = {};
if (process.argv[2] === "many") {
  for (let count = 4; count <= 200; count += 4) {
    await Promise.all([3, 2, 1, 0].map((back) => runJob(count - back)));
    // By then the hosts keep as many ended jobs as they ever will.
    if (count === 120) Object.assign(figures, await holdings(founder.pid!, "Before"));
  }
  Object.assign(figures, await holdings(founder.pid!, ""));
} else {
  const runs = [];
  for (let count = 1; count <= 6; count++) runs.push(await sleep(2000).then(() => runJob(count)));
  // The first run fills Deno's cache of compiled code.
  figures.command = median(runs.slice(1).map(({ command }) => command));
  figures.submitted = median(runs.slice(1).map(({ submitted }) => submitted));
  await sleep(SETTLE_MS);
  const beforeMs = usedMs(founder.pid!);
  await sleep(IDLE_MS);
  figures.idle = 100 * (usedMs(founder.pid!) - beforeMs) / IDLE_MS;
}
console.log(JSON.stringify(figures));
process.exit();
