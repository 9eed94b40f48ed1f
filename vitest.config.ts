import { fileURLToPath } from "node:url";
import { defineConfig } from "vitest/config";

const here = (path: string) => fileURLToPath(new URL(path, import.meta.url));
const alias = [
  { find: /^skein-mpi$/, replacement: here("mod.ts") },
  { find: /^skein-mpi\/sim$/, replacement: here("sim.ts") },
  { find: /^skein-mpi\/stats$/, replacement: here("stats.ts") },
];
const common = {
  testTimeout: 120_000,
  hookTimeout: 60_000,
  alias,
  setupFiles: "test/support/quiet.ts",
};

export default defineConfig({
  test: {
    // Many tests start several processes, and a starved node would look like a dead one.
    maxWorkers: 2,
    silent: "passed-only",
    globalSetup: "test/support/setup.ts",
    // The installed package is loaded by the runtime itself, as it is for users.
    server: { deps: { external: [/skein-installed-/] } },
    projects: [
      {
        test: {
          ...common,
          name: "main",
          include: ["test/*/*.test.ts"],
          exclude: ["test/system", "test/package"],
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
          globalSetup: "test/package/pack.ts",
          hookTimeout: 240_000,
        },
      },
    ],
  },
});
