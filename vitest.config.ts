import { fileURLToPath } from "node:url";
import { defineConfig } from "vitest/config";

const here = (path: string) => fileURLToPath(new URL(path, import.meta.url));
const alias = [
  { find: /^skein-mpi$/, replacement: here("mod.ts") },
  { find: /^skein-mpi\/math$/, replacement: here("math.ts") },
  { find: /^skein-mpi\/sim$/, replacement: here("sim.ts") },
  { find: /^skein-mpi\/stats$/, replacement: here("stats.ts") },
];
const common = {
  testTimeout: 120_000,
  hookTimeout: 60_000,
  alias,
  setupFiles: "test/support/quiet.ts",
  tags: [{ name: "slow", description: "Left out of npm test, and run by npm run test:slow" }],
};

// These try a death at every step, or thousands of seeds. None of them depends on real time.
const EXHAUSTIVE = [
  "test/cluster/replica.test.ts",
  "test/ft/{agreement,large_pool}.test.ts",
  "test/pool/pool_simulated.test.ts",
  "test/random/distributions.test.ts",
  "test/stats/coverage.test.ts",
  "test/wasm/snapshots.test.ts",
  "test/recovery/{recovery_examples,resilient,two_level_store}.test.ts",
];

export default defineConfig({
  test: {
    // Many tests start several processes, and a starved node would look like a dead one.
    maxWorkers: 2,
    silent: "passed-only",
    // It prints only the failures, and a summary.
    reporters: "minimal",
    globalSetup: "test/support/setup.ts",
    // The installed package is loaded by the runtime itself, as it is for users.
    server: { deps: { external: [/skein-installed-/] } },
    projects: [
      {
        test: {
          ...common,
          name: "main",
          include: ["test/*/*.test.ts"],
          exclude: ["test/system", "test/package", ...EXHAUSTIVE],
        },
      },
      {
        test: {
          ...common,
          name: "exhaustive",
          include: EXHAUSTIVE,
          // CI gives them only the processor time that the system tests leave.
          testTimeout: 900_000,
        },
      },
      {
        test: {
          ...common,
          name: "system",
          fileParallelism: false,
          include: ["test/system/*.test.ts"],
        },
      },
      {
        test: {
          ...common,
          name: "package",
          include: ["test/package/*.test.ts"],
          globalSetup: "test/support/pack.ts",
          hookTimeout: 240_000,
        },
      },
    ],
  },
});
