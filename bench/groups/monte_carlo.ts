/** The benchmarks of jobs as users run them: random numbers, real sizes, and the start. */
import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import process from "node:process";
import { installedCommand, installedProject } from "../../scripts/install.ts";
import { BASELINE, baseline } from "../baseline.ts";
import { DENO, type Figures, python, skein } from "../commands.ts";
import { watchMemory } from "../resident.ts";
import { type Group, row } from "../row.ts";

/** Time from start to exit, and memory. */
export async function measure([command, ...args]: string[], env = {}): Promise<Figures> {
  const startMs = performance.now();
  const child = spawn(command, args, {
    cwd: installedProject(),
    env: { ...process.env, ...env },
    stdio: "ignore",
  });
  const stop = watchMemory(child.pid!);
  const [status] = await once(child, "exit");
  const figures = { ...stop(), seconds: (performance.now() - startMs) / 1000 };
  return status === 0 ? figures : {};
}

export const pool = (line: string): Promise<Figures> =>
  measure([installedCommand(), "pool", ...line.split(" ")]);

/** A joiner with an empty cache does all the tasks. */
async function joined(megabytes: number): Promise<Figures> {
  const folder = mkdtempSync(join(tmpdir(), "skein-bench-"));
  const invite = ["--invite-file", join(folder, "invite")];
  const args = ["pool", "--workers", "0", ...invite, "bench/jobs/big_data.ts", String(megabytes)];
  const starter = spawn(installedCommand(), args, {
    cwd: installedProject(),
    stdio: ["ignore", "ignore", "pipe"],
  });
  await new Promise((resolve) => {
    starter.on("exit", resolve).stderr.on(
      "data",
      (text) => /others can join/.test(text) && resolve(text),
    );
  });
  const env = {
    XDG_CACHE_HOME: folder,
    DENO_DIR: process.env.DENO_DIR ?? join(process.env.HOME!, ".cache/deno"),
  };
  const figures = await measure([installedCommand(), "join", "--workers", "4", ...invite], env);
  starter.kill("SIGKILL");
  rmSync(folder, { recursive: true });
  return figures;
}

/** A job at its full size, and at a tenth of it. */
function sized(
  name: string,
  size: number,
  run: (size: number) => Promise<Figures>,
  rows: Group["rows"],
): Group {
  return {
    name,
    sides: { Skein: () => run(size), tenth: () => run(size / 10) },
    rows: [...rows, row("time (s)", "seconds", "tenth", { against: "a tenth of it", atMost: 10 })],
  };
}

/** Many short runs, since one is mostly noise. */
function medianSeconds(run: () => Figures): Figures {
  return { seconds: Array.from({ length: 9 }, () => run().seconds).sort((a, b) => a - b)[4] };
}

/** Numba compiles at its first run, and keeps the code for the next. */
function numba(script: string): Figures {
  python(script);
  return python(script);
}

export const MONTE_CARLO: Group[] = [
  {
    name: "An Asian option on 2 workers",
    sides: {
      Skein: () => skein("pool --workers 2 bench/jobs/asian.ts"),
      NumPy: () => python("asian.py"),
      Numba: () => numba("asian_numba.py"),
      native: () => skein("pool --workers 2 bench/jobs/asian_native.ts"),
    },
    rows: [
      row("time (s)", "seconds", "NumPy", {
        atMost: 0.5,
        headline: "**Monte Carlo**: an Asian option on 2 workers (s)",
      }),
      row("time (s)", "seconds", "Numba", { atMost: 0.7 }),
      row("with the engine's Math (s)", "native:seconds", "NumPy:seconds", { atMost: 1 }),
    ],
  },
  {
    name: "An epidemic by Gillespie's method on 2 workers",
    sides: {
      Skein: () => skein("pool --workers 2 bench/jobs/epidemic.ts"),
      Numba: () => numba("epidemic_numba.py"),
    },
    rows: [row("time (s)", "seconds", "Numba", { atMost: 1 })],
  },
  {
    name: "An Asian option to a standard error of 0.0005",
    sides: {
      Skein: () => skein("pool --workers 2 examples/asian_sobol.ts"),
      SciPy: () => python("asian_qmc.py"),
      plain: () => pool("--workers 2 bench/jobs/asian_to_error.ts"),
    },
    rows: [
      row("with Sobol points (s)", "seconds", "SciPy", { atMost: 1 }),
      row("with Sobol points (s)", "seconds", "plain", {
        against: "plain sampling",
        atMost: 1 / 20,
      }),
    ],
  },
  {
    name: "A fast function",
    sides: {
      Skein: () => skein("pool bench/jobs/functions.ts fast"),
      Math: () => skein("pool bench/jobs/functions.ts native"),
    },
    rows: ["exp", "log", "sin", "pow"].map((name) =>
      row(`${name} (ns)`, name, "Math", { atMost: 1 })
    ),
  },
  {
    name: "A random number",
    sides: {
      Skein: () => skein("pool bench/jobs/draws.ts"),
      NumPy: () => python("draws.py"),
      [BASELINE]: () => baseline("pool bench/jobs/draws.ts"),
    },
    rows: [
      row("fillUniform (ns)", "fillUniform", "NumPy:uniform", { atMost: 0.6 }),
      row("fillNormal (ns)", "fillNormal", "NumPy:normal", { atMost: 0.6 }),
      row("rng.normal() (ns)", "normal", "NumPy:normal", { atMost: 1 }),
      row("random() (ns)", "random", BASELINE, { atMost: 1 / 4 }),
      row("random.normal() (ns)", "randomNormal", BASELINE, { atMost: 1 / 2.5 }),
    ],
  },
  {
    name: "A million tasks that draw 3 numbers",
    sides: {
      Skein: () => skein("pool --workers 2 bench/jobs/short_tasks.ts"),
      empty: () => skein("pool --workers 2 bench/jobs/short_tasks.ts empty"),
    },
    rows: [row("tasks a second", "tasks", "empty", { against: "empty tasks", atLeast: 0.5 })],
  },
  sized(
    "500 MB of data on 4 workers",
    500,
    (size) => pool(`--workers 4 bench/jobs/big_data.ts ${size}`),
    [
      row("time (s)", "seconds", undefined, { atMost: 3 }),
      row("memory of the node (MB)", "largestMb", undefined, { atMost: 750 }),
    ],
  ),
  sized("500 MB of data on a joiner with 4 workers", 500, joined, [
    row("memory of a sandbox (MB)", "largestMb", undefined, { atMost: 1000 }),
  ]),
  sized("A million inputs", 1e6, (size) => pool(`--workers 2 bench/jobs/many_inputs.ts ${size}`), [
    row("time (s)", "seconds", undefined, { atMost: 5 }),
    row("memory (MB)", "peakMb", undefined, { atMost: 600 }),
  ]),
  sized(
    "300 MB of results",
    300,
    (size) => measure([...DENO, "bench/jobs/large_results.ts", String(size)]),
    [
      row("memory (MB)", "peakMb", undefined, { atMost: 1000 }),
    ],
  ),
  {
    name: "A job of one empty task",
    sides: {
      Skein: () => medianSeconds(() => skein("pool bench/jobs/empty.ts")),
      [BASELINE]: () => medianSeconds(() => baseline("pool bench/jobs/empty.ts")),
    },
    rows: [row("time (s)", "seconds", BASELINE, { atMost: 0.5 })],
  },
];
