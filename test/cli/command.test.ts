import { copyFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { launch } from "../support/installed.ts";
import {
  isRunning,
  lastJson,
  ROOT,
  SKEIN,
  skein,
  start,
  temporaryFolder,
} from "../support/processes.ts";
import { programUrl } from "../support/worlds.ts";
import { SLOW } from "../support/tags.ts";

const run = (name, flags = [], args = []) =>
  skein(["run", "-n", "3", ...flags, "test/fixtures/programs/endings.ts", name, ...args]);

describe.each([1, 3])("on %i nodes", (nodes) => {
  test.each([
    ["throws", 1, /^skein: Rank 1 threw RangeError: boom\n +at .*endings\.ts:\d+/],
    ["throwsObject", 1, /^skein: Rank 1 threw .*\{ code: 7, why: "bad" \}/],
    ["throwsInTimer", 1, /^skein: Rank \d threw SyntaxError/],
    ["aborts", 7, /^skein: Rank 1 called abort\(7\)\n$/],
    ["ignoresFailure", 1, /threw ProcFailedError: The operation needs rank 1, which died/],
    [
      "neverNotices",
      3,
      /^skein: rank 1 was lost: it called crash\(\)\nskein: .* no survivor was ever told\n$/,
    ],
    ["threadExits", 0, /^skein: rank 1 was lost: its thread exited with status 0\n$/],
    ["allCrash", 3, /no rank finished/],
    ["forgetsAwait", 1, /Cannot send to rank 5: the communicator has ranks 0 to 2/],
  ])("a program that %s exits with %i", async (name, status, stderr) => {
    expect(await run(name, ["--nodes", `${nodes}`]).ended).toEqual({
      status,
      stdout: "",
      stderr: expect.stringMatching(stderr),
    });
  });

  test("lines arrive whole, and tagged", async () => {
    const { stdout, stderr } = await run("prints", ["--nodes", `${nodes}`, "--tag-output"]).ended;
    const ranks = ["0", "1", "2"];
    const expected = ranks.flatMap((
      rank,
    ) => [...Array(40).fill(`[${rank}] ${rank.repeat(100_000)}`), `[${rank}] unfinished`]);
    expect(stdout.trimEnd().split("\n").sort().join() === expected.join()).toBe(true);
    expect(stderr.trimEnd().split("\n").sort()).toEqual(ranks.map((rank) => `[${rank}] to stderr`));
  });
});

test(
  "a rank that runs out of memory after a timer is lost, and nobody waits for it",
  SLOW,
  async () => {
    const { status, stderr } = await run("hoards", ["-x", "SKEIN_HEAP_MB=128"]).ended;
    expect([status, stderr]).toEqual([
      0,
      expect.stringMatching(/^skein: rank 1 was lost: .*memory/),
    ]);
  },
);

test("arguments after the program are the program's, and --json gives each rank's value", async () => {
  const ending = await run("echoes", ["--json", "-x", "GREETING=a=b c"], ["-np", "--json", "$(x)"])
    .ended;
  const value = [["-np", "--json", "$(x)"], "a=b c", {
    $Map: [[{ $bigint: "1" }, { $number: "NaN" }]],
  }];
  expect(lastJson(ending)).toEqual({
    status: "done",
    ranks: [0, 1, 2].map((rank) => ({ rank, status: "returned", value })),
  });
});

const ENDINGS = [["SIGINT", 130], ["SIGTERM", 143], ["SIGKILL", "SIGKILL"]];

test.each([[], ["node"]].flatMap((wrapper) => ENDINGS.map((ending) => [...ending, wrapper])))(
  "%s on the command ends every node, even a busy one (%s, started by %j)",
  async (signal, status, wrapper) => {
    const job = start([
      ...wrapper,
      ...SKEIN,
      "run",
      "-n",
      "2",
      "--nodes",
      "2",
      "test/fixtures/programs/endings.ts",
      "spins",
    ]);
    const pids = (await job.until(/pid (\d+)/, 2)).map(([, pid]) => pid);
    job.signal(signal);
    expect((await job.ended).status).toBe(status);
    await expect.poll(() => pids.filter(isRunning), { timeout: 30_000 }).toEqual([]);
  },
);

test.each([
  [["run", "nowhere.ts"], 'Cannot run "nowhere.ts": there is no such file'],
  [["run", "examples"], "it is not a file"],
  [["run", "examples/ep.ts"], /is not a program: .* use "skein pool"/],
  [["run", "test/fixtures/programs/helpers.ts"], "but it has none"],
  [["pool", "examples/hello.ts"], /is not a job: .* use "skein run"/],
  [["sim", "examples/ep.ts"], "is not a program"],
  [["run", "--rank", "2", "examples/hello.ts"], "unknown option '--rank'"],
  [["run", "-np", "two", "examples/hello.ts"], "must be a whole number"],
  [["run", "-n", "0", "examples/hello.ts"], "number of ranks must be"],
  [["run", "-n", "2", "--nodes", "3", "examples/hello.ts"], "Cannot spread 2 ranks over 3 nodes"],
  [["run", "--failure-timeout", "10", "examples/hello.ts"], "a time with its unit"],
  [["pool", "--listen", "1.2.3", "examples/ep.ts"], "is not an address"],
  [["run", "--map-by", "node", "examples/hello.ts"], "with --ppn COUNT"],
  [["run", "--bind-to", "core", "examples/hello.ts"], "under taskset"],
  [["run", "-mca", "btl", "tcp", "examples/hello.ts"], "give --listen"],
  [["join"], "Give an invite"],
])("skein %j is wrong usage", async (args, message) => {
  const { status, stdout, stderr } = await skein(args).ended;
  expect([status, stdout, stderr]).toEqual([2, "", expect.stringMatching(message)]);
  expect(stderr.trim().split("\n").length).toBeLessThanOrEqual(2);
});

test("a program anywhere gets this copy of Skein, and its own import map", async () => {
  const cwd = temporaryFolder();
  copyFileSync(join(ROOT, "examples/pi.ts"), join(cwd, "pi #1.ts"));
  writeFileSync(join(cwd, "deno.jsonc"), '// mine\n{ "imports": { "lib": "./pi%20%231.ts" } }');
  writeFileSync(join(cwd, "main.ts"), 'export { default } from "lib";');
  const { status, stdout } = await start([
    ...SKEIN,
    "run",
    "-np",
    "2",
    "--nodes",
    "2",
    "main.ts",
  ], { cwd }).ended;
  expect([status, stdout]).toEqual([0, expect.stringContaining("π ≈ 3.14159")]);
});

test("launch gives each rank's outcome, and rejects when the job aborts", async () => {
  expect(await launch(programUrl("endings"), { ranks: 2, args: ["threadExits"] })).toEqual([
    { rank: 0, status: "returned", value: "PROC_FAILED" },
    { rank: 1, status: "lost", reason: "its thread exited with status 0" },
  ]);
  await expect(launch(programUrl("endings"), { ranks: 2, args: ["throws"] })).rejects.toMatchObject(
    { code: "JOB_FAILED", rank: 1, exitCode: 1 },
  );
  await expect(launch(programUrl("endings"), { rank: 2 })).rejects.toThrow(
    'launch has no option "rank"',
  );
});
