/** The command lines of Skein and its peers, and how their figures are read. */
import { spawnSync } from "node:child_process";
import { cpSync, existsSync, mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { basename, delimiter, join, resolve } from "node:path";
import process from "node:process";
import { installedCommand, installedProject } from "../scripts/install.ts";

export type Figures = Record<string, number>;

/** A folder made from peers/environment.yml, whose programs are used instead of this system's. */
const prefix = process.env.SKEIN_BENCH_PEERS && resolve(process.env.SKEIN_BENCH_PEERS);
if (prefix) {
  if (!existsSync(join(prefix, "bin"))) {
    throw new Error(`SKEIN_BENCH_PEERS names ${prefix}, which has no bin folder`);
  }
  process.env.PATH = `${join(prefix, "bin")}${delimiter}${process.env.PATH}`;
  // conda-forge's mpicc would otherwise look for conda-forge's compiler.
  process.env.OMPI_CC ??= "gcc";
}
export const PYTHON = process.env.SKEIN_BENCH_PYTHON ?? join(prefix || "/usr", "bin/python3");

/** A copy of the peers' programs and of Skein's in C, in which they are compiled. */
export const PEERS = mkdtempSync(join(tmpdir(), "skein-bench-"));
cpSync(new URL("peers", import.meta.url), PEERS, { recursive: true });
for (const path of ["../examples/c/heat.c", "jobs/large_state.c", "jobs/long_loop.c"]) {
  cpSync(new URL(path, import.meta.url), join(PEERS, basename(path)));
}
process.on("exit", () => rmSync(PEERS, { recursive: true }));

export async function inFolder(work: (folder: string) => Promise<Figures>): Promise<Figures> {
  const folder = mkdtempSync(join(tmpdir(), "skein-bench-"));
  return await work(folder).finally(() => rmSync(folder, { recursive: true }));
}

export const DENO = [process.execPath, "run", "-A", "--quiet", "--node-modules-dir=manual"];

/**
 * The first line of JSON that the command prints, and the `seconds` that it took if it succeeded.
 * Nothing if it is missing, fails or hangs. It runs in the project where Skein is installed.
 */
export function figuresOf([command, ...args]: string[], timeoutMs = 90_000): Figures {
  const startMs = performance.now();
  const { stdout, status } = spawnSync(command, args, {
    cwd: installedProject(),
    encoding: "utf8",
    timeout: timeoutMs,
  });
  const seconds = status === 0 ? (performance.now() - startMs) / 1000 : NaN;
  return { seconds, ...JSON.parse(/^\{".*\}$/m.exec(stdout ?? "")?.[0] ?? "{}") };
}

/** Runs a script of the checkout, which may import the source and its dependencies. */
export function deno(line: string, timeoutMs?: number): Figures {
  const [script, ...args] = line.split(" ");
  return figuresOf([...DENO, resolve(script), ...args], timeoutMs);
}

/** The same work on lanes' sockets alone, which is the least that Skein could take. */
export function bareLanes(processes: number, measures: string): Figures {
  return deno(`bench/peers/bare_lanes.ts ${processes} ${measures}`);
}

export function skein(line: string): Figures {
  return figuresOf([installedCommand(), ...line.split(" ")]);
}

export function mpirun(ranks: number, overTcp: boolean): string[] {
  return mpirunWith(
    `-n ${ranks} --mca btl ${overTcp ? "self,tcp --mca btl_tcp_if_include lo" : "self,vader"}`,
  );
}

export function mpirunWith(flags: string): string[] {
  return `mpirun --allow-run-as-root --oversubscribe --mca pml ob1 ${flags}`.split(" ");
}

export function python(script: string, launcher: string[] = [], args: string[] = []): Figures {
  return figuresOf([...launcher, PYTHON, join(PEERS, script), ...args]);
}

const compiled = new Set<string>();

export function inC(
  name: string,
  launcher: string[],
  args: string[] = [],
  timeoutMs?: number,
): Figures {
  const program = join(PEERS, name);
  if (!compiled.has(name)) figuresOf(["mpicc", "-O2", "-o", program, `${program}.c`, "-lm"]);
  compiled.add(name);
  return figuresOf([...launcher, program, ...args], timeoutMs);
}

/** The path of one of those C programs, built by `skein cc`. */
export function compiledForSkein(name: string): string {
  const program = join(PEERS, `${name}.wasm`);
  if (!existsSync(program)) skein(`cc -O2 -o ${program} ${join(PEERS, name)}.c -lm`);
  return program;
}
