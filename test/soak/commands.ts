// The processes of a soak: starting them, signalling them, and what they hold.
import { spawn } from "node:child_process";
import { EventEmitter, once } from "node:events";
import { mkdtempSync, readdirSync, readFileSync, rmSync } from "node:fs";
import { homedir, tmpdir } from "node:os";
import { join } from "node:path";
import process from "node:process";
import { fileURLToPath } from "node:url";
import { installedCommand } from "../../scripts/install.ts";

export const FAILURE_TIMEOUT_MS = 3000;
/** No step of a soak takes nearly this long unless something hangs. */
const PATIENCE_MS = 120_000;
const ROOT = fileURLToPath(new URL("../..", import.meta.url));

export const FOLDER = mkdtempSync(join(tmpdir(), "skein-soak-"));
const CACHE = process.env.XDG_CACHE_HOME ?? join(homedir(), ".cache");
const ENV = {
  ...process.env,
  NO_COLOR: "1",
  DEBUG: "skein:lanes",
  DENO_DIR: process.env.DENO_DIR ?? join(CACHE, "deno"),
  XDG_CACHE_HOME: join(FOLDER, "cache"),
  // What a killed command leaves there goes with the soak's folder.
  TMPDIR: FOLDER,
};
/** Each command leads a process group. */
const groups = new Set();

process.on("SIGINT", () => process.exit(130)).on("SIGTERM", () => process.exit(143));
// Deno sends no "exit" event after an uncaught error.
for (const event of ["uncaughtException", "unhandledRejection"]) {
  process.on(event, (error) => {
    console.error(error);
    process.exit(1);
  });
}
process.on("exit", () => {
  for (const { pid } of processes()) signal(pid, "SIGKILL");
  rmSync(FOLDER, { recursive: true, force: true });
});

export function signal(pid, name) {
  try {
    process.kill(pid, name);
  } catch {
    // It has ended.
  }
}

export class Command {
  /** Both streams together. */
  text = "";
  stdout = "";
  status;
  #changes = new EventEmitter();

  constructor(args, env = {}, cwd = ROOT) {
    const child = spawn(installedCommand(), args, {
      cwd,
      env: { ...ENV, ...env },
      stdio: ["ignore", "pipe", "pipe"],
      detached: true,
    });
    groups.add(this.pid = child.pid);
    this.name = `skein ${args.join(" ")}`;
    const changed = () => this.#changes.emit("change");
    child.stdout.on("data", (text) => this.stdout += text);
    for (const stream of [child.stdout, child.stderr]) {
      stream.setEncoding("utf8").on("data", (text) => changed(this.text += text));
    }
    child.on("close", (status, signal) => changed(this.status = status ?? signal));
  }

  get isRunning() {
    return this.status === undefined;
  }

  get nodes() {
    return processes().filter(({ parent }) => parent === this.pid).map(({ pid }) => pid);
  }

  all(pattern) {
    return [...this.text.matchAll(pattern)];
  }

  /** How often a node has logged that its end of a lane is open. */
  get lanes() {
    return this.all(/have a lane/g).length;
  }

  /** Waits until the condition holds or the command has ended. */
  async until(condition = () => false) {
    const patience = AbortSignal.timeout(PATIENCE_MS);
    while (this.isRunning && !condition()) {
      await once(this.#changes, "change", { signal: patience }).catch(async () => {
        signal(this.pid, "SIGUSR2");
        await new Promise((resolve) => setTimeout(resolve, 3000));
        throw this.failure("hangs");
      });
    }
  }

  /** All that the command printed, once it has ended well. */
  async success() {
    await this.until();
    if (this.status !== 0) throw this.failure(`ended with ${this.status}`);
    return this.text;
  }

  /** What `--json` printed. */
  async outcome() {
    return JSON.parse((await this.success()).match(/^\{"status".*/gm).at(-1));
  }

  failure(what) {
    const said = this.text.replace(/^working\n/gm, "");
    return new Error(`${this.name} ${what}:\n${said.slice(-8000)}`);
  }
}

/** Every living process that descends from a command. */
export function processes() {
  return readdirSync("/proc").filter((name) => /^\d+$/.test(name)).flatMap((pid) => {
    try {
      const fields = readFileSync(`/proc/${pid}/stat`, "utf8").replace(/.*\) /s, "").split(" ");
      const [state, parent, group] = [fields[0], Number(fields[1]), Number(fields[2])];
      if (!groups.has(group) || state === "Z") return [];
      const [mib, mappedMib] = [fields[21] / 256, fields[20] / 2 ** 20];
      const descriptors = readdirSync(`/proc/${pid}/fd`).length;
      return [{ pid: Number(pid), parent, group, mib, mappedMib, descriptors }];
    } catch {
      return [];
    }
  });
}

/** Forgets empty groups, whose numbers the system may give to strangers. */
export function prune() {
  const living = new Set(processes().map(({ group }) => group));
  for (const group of groups) if (!living.has(group)) groups.delete(group);
}
