/** The command lines of Skein and its peers, and how their figures are read. */
import { spawnSync } from "node:child_process";
import { cpSync, mkdtempSync, rmSync } from "node:fs";
import { join } from "node:path";
import process from "node:process";

export type Figures = Record<string, number>;

/** A folder with another Debian in it, whose Open MPI is used instead of this system's. */
const root = process.env.SKEIN_BENCH_ROOT;
const inRoot = root === undefined ? [] : ["chroot", root];
const peersHere = mkdtempSync(join(root ?? "/", "tmp/skein-bench-"));
const peers = peersHere.slice(peersHere.indexOf("/tmp/skein-bench-"));
cpSync(new URL("peers", import.meta.url), peersHere, { recursive: true });
process.on("exit", () => rmSync(peersHere, { recursive: true }));

export const DENO = [process.execPath, "run", "-A", "--quiet", "--node-modules-dir=manual"];

/** The first line of JSON that the command prints. Nothing if it is missing, fails or hangs. */
export function figuresOf([command, ...args]: string[], timeoutMs = 60_000): Figures {
  const { stdout } = spawnSync(command, args, { encoding: "utf8", timeout: timeoutMs });
  return JSON.parse(/^\{".*\}$/m.exec(stdout ?? "")?.[0] ?? "{}");
}

export function skein(line: string): Figures {
  return figuresOf([...DENO, "src/cli/main.ts", ...line.split(" ")]);
}

function mpirun(ranks: number, overTcp: boolean): string[] {
  const transport = overTcp ? "self,tcp --mca btl_tcp_if_include lo" : "self,vader";
  const flags =
    `--allow-run-as-root --oversubscribe -n ${ranks} --mca pml ob1 --mca btl ${transport}`;
  return [...inRoot, "mpirun", ...flags.split(" ")];
}

export function mpi4py(
  ranks: number,
  overTcp: boolean,
  script: string,
  args: string[] = [],
): Figures {
  return figuresOf([...mpirun(ranks, overTcp), "/usr/bin/python3", join(peers, script), ...args]);
}

export function openMpiRecovery(overTcp: boolean): Figures {
  const program = join(peers, "recovery");
  figuresOf([...inRoot, "mpicc", "-O2", "-o", program, `${program}.c`]);
  // It sometimes hangs on exit after a kill, by which time it has printed its figure.
  return figuresOf([...mpirun(8, overTcp), "--with-ft", "ulfm", program], 8000);
}
