// File systems as containers and shared machines have them. Each mount is in a namespace of its own.
import { execFileSync } from "node:child_process";
import { mkdirSync, readdirSync, readlinkSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { installedProject } from "../../scripts/install.ts";
import { clusterFiles } from "../support/clusters.ts";
import { workspace } from "../support/pools.ts";
import { ROOT, SKEIN, start, temporaryFolder, treeOf, unlessEnded } from "../support/processes.ts";

/** Runs the command after `mounts`, a line for the shell. */
const withMounts = ({ cwd }, mounts, args, env) =>
  start(["unshare", "--mount", "sh", "-c", `${mounts} && exec "$@"`, "sh", ...SKEIN, ...args], {
    cwd,
    env,
  }).ended;

const WAITS = [
  "sh",
  "-c",
  'echo early > note; echo began >&2; until [ -e "$0" ]; do sleep 0.05; done; cat note',
];

describe("where a folder can be neither synced nor locked", () => {
  function preloaded() {
    // The loader splits its variable at spaces, which the test folders' names have.
    const library = join(installedProject(), "limited_folders.so");
    execFileSync("cc", [
      "-shared",
      "-fPIC",
      "-o",
      library,
      join(ROOT, "test/fixtures/mounts/limited_folders.c"),
    ]);
    return { LD_PRELOAD: library };
  }

  test("a journal and an output are written, and a second run is kept out of the journal", async () => {
    const [space, env] = [workspace(), preloaded()];
    const flags = ["map", "--tasks", "1", "--journal", "state"];
    const command = [...WAITS, join(space.cwd, "gate")];
    const job = space.start([...flags, "--output", "out.csv", "--overwrite", ...command], env);
    await job.until("began");
    expect((await space.run([...flags, ...command], env)).stderr).toContain(
      "another run is using it",
    );
    space.write("gate", "");
    expect([(await job.ended).status, space.read("out.csv")]).toEqual([
      0,
      "input,value,error\n0,early,\n",
    ]);
  });

  test("a cluster keeps its journal, and a program its checkpoints", async () => {
    const [cluster, env] = [clusterFiles(), preloaded()];
    await cluster.found("host", ["--workers", "1", "--journal", temporaryFolder()], { env });
    const space = workspace({
      "program.ts": `import { resilient } from "skein-mpi";
        export default resilient(async (_, run) => {
          await run.checkpoint(1);
          console.log("saved");
          for (let step = 2; run.args.length > 0; step++) await run.checkpointIfDue(step);
        });`,
    });
    expect((await space.run(["run", "--cluster", cluster.key, "-n", "1", "program.ts"])).stdout)
      .toBe("saved\n");
    const job = space.start("run -n 1 program.ts stays", env);
    await job.until("saved");
    job.signal("SIGTERM");
    expect((await job.ended).stderr).toMatch(/^skein: the program has saved its state\n/);
  });

  test("without any locks, a run goes on and says so", async () => {
    const env = { ...preloaded(), NO_LOCKS: "yes", TMPDIR: temporaryFolder() };
    const { status, stderr } = await workspace().run(
      "map --tasks 1 --journal state --output out.csv true",
      env,
    );
    expect([status, stderr.match(/(the journal|"out.csv") cannot be locked/g)?.length]).toEqual([
      0,
      2,
    ]);
    expect(readdirSync(env.TMPDIR)).toEqual([]);
  });

  test.each([
    ["--resume", ["--resume"], {}],
    ["a directory store", [], { store: { directory: "state" } }],
  ])(
    "without any locks, %s says once that it cannot tell a live run",
    async (_, flags, options) => {
      const env = { ...preloaded(), NO_LOCKS: "yes", XDG_CACHE_HOME: temporaryFolder() };
      const space = workspace({
        "program.ts": `import { resilient } from "skein-mpi";
        export default resilient((_, run) => run.checkpoint(1), ${JSON.stringify(options)});`,
      });
      const { status, stderr } = await space.run(["run", "-n", "2", ...flags, "program.ts"], env);
      expect([status, stderr.match(/cannot be locked/g)?.length]).toEqual([0, 1]);
    },
  );
});

test.each([
  ["a folder that can be written", "true"],
  ["a read-only folder", "mount --bind data data && mount -o remount,bind,ro data"],
])("an output that is a bind mount in %s is replaced and widened", async (_, mountFolder) => {
  const space = workspace({
    "outside.csv": "old",
    "job.ts": "export default { tasks: 2, run: (at) => at ? { b: 1 } : { a: 0 } }",
  });
  mkdirSync(join(space.cwd, "data"));
  space.write("data/out.csv", "");
  const mounts = `${mountFolder} && mount --bind outside.csv data/out.csv`;
  const { status } = await withMounts(
    space,
    mounts,
    "pool --output data/out.csv --overwrite job.ts".split(" "),
  );
  expect([status, space.read("outside.csv")]).toEqual([0, "input,a,b\n0,0,\n1,,1\n"]);
});

test.each([[["./simulate"]], [["--file", "simulate", "sh", "-c", "./simulate"]]])(
  "a TMPDIR from which nothing may be run is named, for %j",
  async (command) => {
    const [space, TMPDIR] = [workspace({ simulate: "#!/bin/sh\necho ok" }), temporaryFolder()];
    const mounts = 'mount -t tmpfs -o noexec none "$TMPDIR"';
    const { status, stderr } = await withMounts(
      space,
      mounts,
      ["map", "--tasks", "1", ...command],
      { TMPDIR },
    );
    expect([status, stderr]).toEqual([1, expect.stringMatching(/mounted noexec\. Set TMPDIR/)]);
  },
);

test("a container that shares TMPDIR leaves live folders alone, and removes dead ones", async () => {
  const [space, env] = [workspace(), { TMPDIR: temporaryFolder() }];
  const inContainer = (...args) =>
    start(["unshare", "--pid", "--fork", "--kill-child", "--mount-proc", ...SKEIN, ...args], {
      env,
    });
  const waits = [
    "map",
    "--tasks",
    "1",
    "--workers",
    "1",
    "--retries",
    "0",
    ...WAITS,
    join(space.cwd, "gate"),
  ];
  const [live, doomed] = [space.start(waits, env), inContainer(...waits)];
  await Promise.all([live.until("began"), doomed.until("began")]);
  // A container's processes die one after another, so they are frozen first, and none can clear up.
  for (const pid of treeOf(doomed.pid)) unlessEnded(() => process.kill(pid, "SIGSTOP"));
  doomed.signal("SIGKILL");
  await doomed.ended;
  expect(readdirSync(env.TMPDIR)).toHaveLength(2);
  expect((await inContainer("map", "--tasks", "1", "echo", "other").ended).stdout).toBe("other\n");
  expect(readdirSync(env.TMPDIR)).toHaveLength(1);
  space.write("gate", "");
  expect(await live.ended).toMatchObject({ status: 0, stdout: "early\n" });
  expect(readdirSync(env.TMPDIR)).toEqual([]);
});

test("Deno's cache moves to this host if the home may be shared, and keeps its downloads", async () => {
  const [space, TMPDIR, XDG_CACHE_HOME] = [workspace(), temporaryFolder(), temporaryFolder()];
  const env = { TMPDIR, XDG_CACHE_HOME, DENO_DIR: undefined };
  const args = ["map", "--tasks", "1", "sh", "-c", 'echo "$DENO_DIR"; ls "$XDG_CACHE_HOME/deno"'];
  expect((await space.run(args, env)).stdout).toMatch(/^\n/);
  // Any file system that is not known to be local stands for NFS.
  const mounts = 'mount -t ramfs none "$XDG_CACHE_HOME" && mkdir -p "$XDG_CACHE_HOME/deno/remote"';
  const own = join(TMPDIR, "skein-deno-0");
  expect((await withMounts(space, mounts, args, env)).stdout).toBe(`${own}\nremote\n`);
  expect(readlinkSync(join(own, "remote"))).toBe(join(XDG_CACHE_HOME, "deno/remote"));
});
