// Starts the real command, waits on what it prints, and ends whatever a test leaves behind.
import { spawn } from "node:child_process";
import { mkdtempSync, readdirSync, readFileSync, readlinkSync, rmSync } from "node:fs";
import { homedir, tmpdir } from "node:os";
import { join } from "node:path";
import process from "node:process";
import { fileURLToPath, pathToFileURL } from "node:url";
import { onTestFinished } from "vitest";
import { installedCommand, installedProject } from "../../scripts/install.ts";

export const ROOT = fileURLToPath(new URL("../..", import.meta.url));
export const DENO = [process.execPath, "run", "-A", "--quiet", "--node-modules-dir=manual"];
const DENO_DIR = process.env.DENO_DIR ??
  join(process.env.XDG_CACHE_HOME ?? join(homedir(), ".cache"), "deno");
export const SKEIN = [installedCommand()];
const built = (name) =>
  pathToFileURL(join(installedProject(), "node_modules/skein-mpi/dist", name));
const imports = {
  "skein-mpi": built("mod.js"),
  "skein-mpi/math": built("math.js"),
  "skein-mpi/sim": built("sim.js"),
  "skein-mpi/stats": built("stats.js"),
};
/** Runs a script that lies anywhere, with the installed package as its `skein-mpi`. */
export const WITH_PACKAGE = [
  ...DENO,
  "--no-config",
  `--import-map=data:application/json,${encodeURIComponent(JSON.stringify({ imports }))}`,
];

export function start([command, ...args], { env = {}, cwd = ROOT, input = false } = {}) {
  const child = spawn(command, args, {
    cwd,
    env: { ...process.env, NO_COLOR: "1", XDG_CACHE_HOME: temporaryFolder(), DENO_DIR, ...env },
    stdio: [input ? "pipe" : "ignore", "pipe", "pipe"],
    detached: true,
  });
  const text = { stdout: "", stderr: "" };
  const watchers = new Set();
  let status;
  const changed = () => [...watchers].forEach((watcher) => watcher());
  for (const name of ["stdout", "stderr"]) {
    child[name].setEncoding("utf8").on("data", (chunk) => {
      text[name] += chunk;
      changed();
    });
  }
  // This comes only once every process that holds the pipes has ended.
  const ended = new Promise((resolve) =>
    child.on("close", (code, signal) => {
      status = code ?? signal;
      changed();
      resolve({ status, ...text });
    })
  );
  const signalAll = (signal) => process.kill(-child.pid, signal);
  onTestFinished(({ task }) => {
    if (task.result?.state === "fail") {
      console.log(args.at(-1), text.stdout.slice(-2000), text.stderr.slice(-4000));
    }
    try {
      signalAll("SIGKILL");
    } catch {
      // The whole group has ended.
    }
  });
  return {
    pid: child.pid,
    text,
    ended,
    signal: (signal) => process.kill(child.pid, signal),
    signalAll,
    write: (text) => child.stdin.write(text),
    /** The matches, once there are `count` of them. */
    until: (pattern, count = 1) =>
      new Promise((resolve, reject) => {
        const look = () => {
          const matches = [...`${text.stdout}\n${text.stderr}`.matchAll(new RegExp(pattern, "gm"))];
          if (matches.length >= count) resolve(matches);
          else if (status === undefined) return;
          else {reject(
              new Error(`Ended with ${status} before ${pattern}:\n${text.stdout}${text.stderr}`),
            );}
          watchers.delete(look);
        };
        watchers.add(look);
        look();
      }),
  };
}

export const skein = (args, options = {}) => start([...SKEIN, ...args], options);

/** Runs the command on a pseudo-terminal, whose text becomes its standard output. */
export function onTerminal(args, options = {}) {
  const line = [...SKEIN, ...args].map((word) => `'${word}'`).join(" ");
  return start(["script", "--quiet", "--return", "--command", line, "/dev/null"], options);
}

export function lastJson({ stdout }) {
  return JSON.parse(stdout.trim().split("\n").at(-1));
}

export function temporaryFolder() {
  const folder = mkdtempSync(join(tmpdir(), "skein test "));
  onTestFinished(() => rmSync(folder, { recursive: true, force: true }));
  return folder;
}

export function isRunning(pid) {
  try {
    return !/\) [ZX] /.test(readFileSync(`/proc/${pid}/stat`, "utf8"));
  } catch {
    return false;
  }
}

/** The process, and all that it has started. */
export function treeOf(pid) {
  const childrenOf = (thread) =>
    readFileSync(`/proc/${pid}/task/${thread}/children`, "utf8").split(" ").filter(Boolean);
  const children = unlessEnded(() => readdirSync(`/proc/${pid}/task`))
    .flatMap((thread) => unlessEnded(() => childrenOf(thread)));
  return [pid, ...children.map(Number).filter(isRunning).flatMap(treeOf)];
}

/** What `use` returns, or an empty list if the process or thread that it needs has ended. */
export function unlessEnded(use) {
  try {
    return use();
  } catch (error) {
    if (error.code === "ENOENT" || error.code === "ESRCH") return [];
    throw error;
  }
}

/** The TCP ports on which these processes listen. */
export function listeningPorts(pids) {
  const sockets = pids.flatMap((pid) =>
    readdirSync(`/proc/${pid}/fd`).map((fd) => {
      try {
        return readlinkSync(`/proc/${pid}/fd/${fd}`);
      } catch {
        // It has been closed meanwhile.
      }
    })
  );
  const LISTEN = "0A";
  return readFileSync("/proc/net/tcp", "utf8").split("\n").map((line) => line.trim().split(/\s+/))
    .filter((fields) => fields[3] === LISTEN && sockets.includes(`socket:[${fields[9]}]`))
    .map((fields) => parseInt(fields[1].split(":")[1], 16)).sort();
}
