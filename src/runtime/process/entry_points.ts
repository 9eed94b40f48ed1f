/**
 * Where Skein's own files are. A checkout runs its source. The package has what scripts/build.ts
 * makes of the files named here, all in the folder that holds this code.
 */
export const IS_BUILT: boolean = !import.meta.url.endsWith(".ts");

/** What users import, and the entry that each name leads to. */
export const MODULES = {
  "skein-mpi": "mod",
  "skein-mpi/math": "math",
  "skein-mpi/sim": "sim",
  "skein-mpi/stats": "stats",
} as const;

/** What a process or a thread starts with, or a user imports. Paths are from `src`. */
export const ENTRIES = {
  mod: "../mod.ts",
  math: "../math.ts",
  sim: "../sim.ts",
  stats: "../stats.ts",
  main: "cli/main.entry.ts",
  sim_process: "cli/commands/sim.entry.ts",
  program_node: "program/node.entry.ts",
  rank_thread: "library/rank_thread.entry.ts",
  node_hooks: "runtime/modules/nodejs_loader_hooks.ts",
  pool_node: "pool/node/node.entry.ts",
  pool_thread: "pool/actor/thread.entry.ts",
  planner: "pool/node/planner.entry.ts",
} as const;

/** What runs where it can import nothing, in a sandbox or a browser, and so must be one file. */
export const STANDALONES = {
  sandbox_process: "runtime/sandbox/process.entry.ts",
  pool_sandbox: ENTRIES.pool_thread,
  rank_sandbox: ENTRIES.rank_thread,
  tab_worker: "pool/actor/tab_worker.entry.ts",
  dashboard_page: "dashboard/dashboard_page.ts",
  cluster_page: "dashboard/cluster_page.ts",
  tab_page: "dashboard/tab_page.ts",
} as const;

/** The parts of Skein that are bundled into shipped code. */
export const SHIPPED = {
  errors: "wire/errors.ts",
  recovery: "recovery/mod.ts",
  shipped_rng: "random/rng.ts",
  shipped_math: "../math.ts",
  shipped_stats: "../stats.ts",
} as const;

export const ASSETS = {
  "dashboard.html": "dashboard/dashboard.html",
  "cluster.html": "dashboard/cluster.html",
  "tab.html": "dashboard/tab.html",
  "style.css": "dashboard/style.css",
  "chart.css": "../node_modules/uplot/dist/uPlot.min.css",
  "skein_runner.py": "pool/python/skein_runner.py",
  "skein_modules.py": "pool/python/skein_modules.py",
  "skein_random.py": "pool/python/skein_random.py",
  "skein_task.py": "pool/python/skein_task.py",
  "skein_values.py": "pool/python/skein_values.py",
  "mpi.h": "wasm/c/mpi.h",
  "mpi-ext.h": "wasm/c/mpi-ext.h",
  "not_offered.h": "wasm/c/not_offered.h",
  "omp.h": "wasm/c/omp.h",
  "pthread.h": "wasm/c/pthread.h",
  "setjmp.h": "wasm/c/setjmp.h",
  "signal.h": "wasm/c/signal.h",
  "config_site.h": "wasm/c/config_site.h",
  "stubs.c": "wasm/c/stubs.c",
  "stubs.cpp": "wasm/c/stubs.cpp",
} as const;

const SOURCES = { ...ENTRIES, ...STANDALONES, ...SHIPPED, ...ASSETS };

export function ownFile(name: keyof typeof SOURCES): URL {
  const built = name in ASSETS ? name : `${name}.js`;
  return new URL(IS_BUILT ? built : `../../${SOURCES[name]}`, import.meta.url);
}

export function ownImports(): Record<string, string> {
  return Object.fromEntries(
    Object.entries(MODULES).map(([specifier, name]) => [specifier, ownFile(name).href]),
  );
}
