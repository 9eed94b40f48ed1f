/** The commands of a cluster on loopback. They all end with this process. */
import { type ChildProcess, spawn } from "node:child_process";
import { mkdirSync, mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import process from "node:process";
import { installedCommand } from "../scripts/install.ts";

export const folder = mkdtempSync(join(tmpdir(), "skein-cluster-"));
const children: ChildProcess[] = [];
process.on("exit", () => {
  for (const child of children) child.kill("SIGKILL");
  rmSync(folder, { recursive: true, force: true, maxRetries: 3 });
});

/** Runs a command whose cache and temporary files are in the folder `home`. */
export function skein(home: string, line: string): ChildProcess {
  const own = join(folder, home);
  mkdirSync(own, { recursive: true });
  const env = { ...process.env, TMPDIR: own, XDG_CACHE_HOME: own, DENO_DIR: join(folder, "deno") };
  const child = spawn(installedCommand(), line.split(" "), { cwd: folder, env });
  children.push(child);
  return child;
}

/** Resolves to the time at which the command has printed this. */
export function printed(child: ChildProcess, text: string): Promise<number> {
  return new Promise((resolve) => {
    for (const stream of [child.stdout!, child.stderr!]) {
      stream.on("data", (bytes) => String(bytes).includes(text) && resolve(performance.now()));
    }
  });
}

/** Starts one or two hosts with these flags. They have two workers in all. */
export async function startHosts(count: number, flags: string[] = []): Promise<ChildProcess[]> {
  const lending = [`--workers ${2 / count}`, ...flags].join(" ");
  const hosts = [skein("founder", `cluster start ${lending} --journal founder/journal`)];
  await printed(hosts[0], "others can join");
  if (count === 1) return hosts;
  hosts.push(skein("joiner", `join ${lending} --invite-file join.invite`));
  await printed(hosts[1], "joined a cluster");
  return hosts;
}
