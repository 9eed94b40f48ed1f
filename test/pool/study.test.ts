import { copyFileSync, cpSync, existsSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { createRng } from "skein-mpi";
import { summary } from "skein-mpi/stats";
import { taskSeed } from "../../src/pool/commands/template.ts";
import { gridOf } from "../../src/pool/study/grid.ts";
import { studyOf } from "../../src/pool/study/options.ts";
import { runJob } from "../support/installed.ts";
import { expectedRow, jobFile, joiner, openJob, workspace } from "../support/pools.ts";
import { lastJson, onTerminal, ROOT, SKEIN, start, temporaryFolder } from "../support/processes.ts";
import { SLOW } from "../support/tags.ts";

const streamOf = (row, repeat) => createRng(0, row * 2 ** 32 + repeat);
const resultOf = async (run, options) => (await runJob(jobFile(`{ run: ${run} }`), options)).result;
const job = (run) => ({ "job.ts": `export default { run: ${run} };` });

describe("a grid", () => {
  test.each([
    ["1,2.5, 1e3", [1, 2.5, 1000]],
    ["red,green", ["red", "green"]],
    ["0.1:0.5:0.1", [0.1, 0.2, 0.3, 0.4, 0.5]],
    ["1 : −1 : −0.75", [1, 0.25, -0.5]],
    ["1e-9:3e-9:1e-9", [1e-9, 2e-9, 3e-9]],
    ["5:5:1", [5]],
    ["a:b", ["a:b"]],
    ["true,False", [true, false]],
  ])("reads %s", (text, values) => {
    expect(gridOf({ x: text }, false)).toMatchObject({ axes: [["x", values]], warnings: [] });
  });

  test.each([
    ["1,2,x", /"x" is not a number, so all values are text/],
    ["0,1,0,2", /"0" stands twice.*decimals with a point/],
    ["1;2;3", /"1;2;3" is not a number/],
    ["0:0.1:1", /has one value. A range is FROM:TO:STEP/],
    ["[1,2]", /"\[1" is not a number/],
    ["007,008", /"007" is not a number/],
  ])("says how it has read %s", (text, warning) => {
    expect(gridOf({ x: text }, false).warnings).toEqual([expect.stringMatching(warning)]);
  });

  test.each([
    [{ x: "1:10" }, 'Cannot use --grid "x": a range is FROM:TO:STEP'],
    [{ x: "0,1:0,5:0,1" }, "a range is FROM:TO:STEP"],
    [{ x: "1:10:0" }, "never leads to its end"],
    [{ x: "1:10:-1" }, "never leads to its end"],
    [{ x: "1,,2" }, "has an empty value"],
    [{ x: [] }, "must be a list of values"],
    [{ x: "0:1:1e-12" }, "1000000000001 values"],
    [{ x: "1:2000:1", y: "1:2000:1" }, "The grid has 4000000 rows"],
  ])("refuses %j", (grid, message) => expect(() => gridOf(grid, false)).toThrow(message));

  test("is crossed with the input, and gives a command its numbers as they were typed", async () => {
    const { run } = workspace({ "in.csv": "town\nA\nB\n" });
    const { stdout } = await run("map --input in.csv --grid x=1.50,2 --grid y=a -- echo");
    expect(stdout).toBe("A 1.50 a\nA 2 a\nB 1.50 a\nB 2 a\n");
    expect(await run("map --input in.csv --grid town=C -- echo")).toMatchObject({
      status: 2,
      stderr: expect.stringContaining('both have "town"'),
    });
  });
});

test.each([
  [{ repeat: 0 }, "--repeat"],
  [{ targetError: 0 }, "must be a number above 0"],
  [{ targetError: "-1%" }, 'not "-1%"'],
  [{ targetError: "a=1%,b=2%" }, "once for each"],
  [{ targetError: "1,000" }, 'not "1,000"'],
  [{ targetError: [0.1, "1%"] }, "given twice for all fields"],
  [{ targetError: 1, repeat: 10, minRepeats: 11 }, "--min-repeats"],
  [{ repeat: 10, minRepeats: 5 }, "needs a --target-error"],
])(
  "the options %j are refused",
  (options, message) => expect(() => studyOf(options)).toThrow(message),
);

test("each row stops at the first repeat with which it meets its target, and one that cannot is marked", async () => {
  const sds = [1, 3, 0.01, 100];
  const options = { grid: { sd: sds }, targetError: "2%", repeat: 5000 };
  const rows = await resultOf("({ sd }, { rng }) => rng.normal(5, sd)", options);
  expect(rows).toEqual(sds.map((sd, row) => ({
    sd,
    ...expectedRow(
      (repeat) => streamOf(row, repeat).normal(5, sd),
      ({ mean }) => 0.02 * mean,
      5000,
    ),
  })));
  expect(rows.map(({ repeats, targetMet }) => [repeats > 30, targetMet]).join(" ")).toBe(
    "true,true true,true false,true true,false",
  );
});

test("a target for one field leaves the others free, and overrides that for all", async () => {
  const run = "(_, { rng }) => ({ a: rng.normal(), b: [100 * rng.normal()] })";
  const [[named], [both]] = await Promise.all(
    [{ a: 0.1 }, [0.1, "b=5"]].map((targetError) => resultOf(run, { targetError })),
  );
  expect([named["a.standardError"], both["b[0].standardError"]]).toEqual([
    expect.closeTo(0.099, 2),
    expect.closeTo(4.98, 1),
  ]);
  expect(named["b[0].standardError"]).toBeGreaterThan(7);
});

test("with common random numbers a repeat has one stream in all rows, in jobs and in commands", async () => {
  const options = { grid: { x: [1, 2] }, repeat: 5, commonRandom: true };
  const rows = await resultOf(
    "(_, { rng, random }) => ({ a: rng.uniform(), b: random() })",
    options,
  );
  expect({ ...rows[1], x: 1 }).toEqual(rows[0]);
  expect(rows[0]["a.mean"]).toBe(
    summary([0, 1, 2, 3, 4].map((k) => streamOf(0, k).uniform())).mean,
  );
  const means = async (...flags) => {
    const args = ["map", "--json", "--grid", "x=1,2", "--repeat", "3", ...flags, "echo", "{seed}"];
    return lastJson(await workspace().run(args)).result.map((row) => row["value.mean"]);
  };
  const [own, common] = await Promise.all([means(), means("--common-random")]);
  expect(own).toEqual([0, 1].map((row) => summary([0, 1, 2].map((k) => taskSeed(0, k, row))).mean));
  expect(common).toEqual([own[0], own[0]]);
});

test("the seeds of a study's commands differ while rows times repeats stay below 500 million", () => {
  // Seeds are equal only if their places are, and each row's places run on from its first.
  const period = 2 ** 31 - 2;
  expect(taskSeed(7, 889_516_798)).toBe(taskSeed(7, 0, 1));
  for (let row = 1, place = 0; row < 2 ** 21; row++) {
    place = (place + 889_516_798) % period;
    const room = (row + 1) * Math.min(place, period - place);
    if (room < 5e8) expect.fail(`Row ${row} leaves room for ${room}`);
  }
});

test("fields that are nested, missing or not numbers are averaged or kept, and the user is told", async () => {
  const { run, read } = workspace(job(`(input, { index, repeat }) => (input.list[0]++, {
    row: index, first: input.list[0], peak: { day: repeat }, isOdd: repeat % 2 === 1,
    late: repeat > 1 ? repeat : null, end: repeat ? { day: 1 } : null, model: "=SIR", note: "n" + repeat,
  })`));
  const { write, cwd } = workspace();
  write("in.jsonl", '{"list":[1]}\n{"list":[5]}\n');
  const { stderr } = await run([
    "pool",
    "--input",
    join(cwd, "in.jsonl"),
    "--repeat",
    "4",
    "--output",
    "o.csv",
    "job.ts",
  ]);
  const [header, , last] = read("o.csv").split("\n").map((line) => line.split(","));
  expect(Object.fromEntries(header.map((name, at) => [name, last[at]]))).toMatchObject({
    "list": "[5]",
    "repeats": "4",
    "row.mean": "1",
    "first.mean": "6",
    "peak.day.mean": "1.5",
    "isOdd.mean": "0.5",
    "late.mean": "2.5",
    "late.count": "2",
    "model": "'=SIR",
    "note": "",
  });
  expect(header.filter((name) => name.startsWith("end")).join()).toBe(
    "end.day.mean,end.day.standardError,end.day.count",
  );
  expect(stderr).toMatch(/had no value in some repeats.*"late"[^]*are left empty.*"note"/);
});

test.each([
  [
    "() => ({ size: 1 })",
    "--target-error sise=1",
    2,
    /names "sise", but the numbers of row 0 are "size"/,
  ],
  [
    "(_, { repeat }) => ({ x: 0 / (repeat - 7) })",
    "--repeat 9",
    1,
    /Row 0 failed\. Repeat 7: "x" is NaN/,
  ],
  [
    "(_, { repeat }) => ({ a: 1, x: repeat || 'no' })",
    "--repeat 9",
    1,
    /"x" is a number in some repeats/,
  ],
  ["() => ({ 'a.b': 1, a: { b: 2 } })", "--repeat 9", 1, /both be named "a\.b"/],
  ["() => {}", "--repeat 9", 1, /Its value is undefined, which has no number/],
  ["() => 0", "--grid p=1,2 --repeat 9", 0, /never varied.*"value" in row 0, "value" in row 1/],
  [
    "(_, { repeat }) => repeat % 2 - 0.5",
    "--target-error 1% --repeat 20000",
    0,
    /mean of zero never reaches a --target-error of 1%[^]*missed their target error in 20000 repeats[^]*may be zero.*"value"/,
  ],
])("%s with %s is named", async (run, flags, status, message) => {
  expect(await workspace(job(run)).run(`pool ${flags} job.ts`)).toMatchObject({
    status,
    stderr: expect.stringMatching(message),
  });
});

test("a failure beyond the repeat at which a row stops does not count", async () => {
  const run =
    "(_, { repeat }) => { if (repeat >= 30) throw new Error('late'); return repeat % 2; }";
  expect(await resultOf(run, { targetError: 1, workers: 4 })).toMatchObject([{ repeats: 30 }]);
});

test("without an output, a terminal gets a table of estimates, and a pipe gets CSV", async () => {
  const { run, cwd } = workspace(job("({ x }, { repeat }) => ({ size: x + 0.074 * repeat })"));
  const args = "pool --grid x=9.703 --repeat 2 job.ts".split(" ");
  expect((await onTerminal(args, { cwd }).ended).stdout).toMatch(
    /x +repeats +size\s+9\.703 +2 +9\.740 ± 0\.037/,
  );
  expect((await run(args)).stdout).toMatch(
    /^x,repeats,size\.mean,size\.standardError\n9\.703,2,9\.7\d+,0\.03\d+\n$/,
  );
});

test("a job's reduce gives way to the repeats, with a notice, and its endless tasks are one row", async () => {
  const { run } = workspace({
    "job.ts":
      "export default { tasks: Infinity, run: () => 2, initial: 0, reduce: () => 9, until: () => true };",
  });
  const ending = await run("pool --json --repeat 3 job.ts");
  expect(lastJson(ending).result).toMatchObject([{ "repeats": 3, "value.mean": 2 }]);
  expect(ending.stderr).toContain('"reduce" and "until" are not used');
});

test(
  "a joiner prints the table of a study whose starter was to write it, and has died",
  SLOW,
  async () => {
    const slow = jobFile(
      "{ run: (_, { repeat }) => new Promise((go) => setTimeout(go, 20, repeat % 2)) }",
    );
    const flags = [
      "--workers",
      "0",
      "--repeat",
      "200",
      "--output",
      join(temporaryFolder(), "o.csv"),
    ];
    const { pool, inviteFile } = await openJob(flags, [], slow);
    const other = joiner(inviteFile);
    await other.until(/joined job/);
    pool.signalAll("SIGKILL");
    expect(lastJson(await other.ended).result).toMatchObject([{
      "repeats": 200,
      "value.mean": expect.closeTo(0.5),
    }]);
  },
);

describe("a study of commands", () => {
  const study = (words, options) => start([...SKEIN, "map", "--repeat", "2", ...words], options);

  test("has one row if its command takes no input, although standard input stays open", async () => {
    const { stdout } = await study(["echo", "{repeat}"], { input: true }).ended;
    expect(stdout).toBe("input,repeats,value.mean,value.standardError\n0,2,0.5,0.5\n");
  });

  test("has a row for each line of standard input, or one if there is none", async () => {
    const piped = ["sh", "-c", 'seq 3 4 | "$0" map --repeat 2 echo', ...SKEIN];
    expect((await start(piped).ended).stdout).toMatch(/\n3,2,3,0\n4,2,4,0\n$/);
    expect((await study(["echo", "7"]).ended).stdout).toMatch(/\n0,2,7,0\n$/);
  });

  test("is refused if a column would fix its seed, and warned of if it takes none", async () => {
    expect(await study(["--grid", "seed=1,2", "echo", "{seed}"]).ended).toMatchObject({
      status: 2,
      stderr: expect.stringContaining("would get the same seed"),
    });
    expect((await study(["echo", "7"]).ended).stderr).toContain("has no {seed}");
  });

  test("marks a row whose command prints no number, and runs it again on request", async () => {
    const { run, read, write, cwd } = workspace({ "2.txt": "oops", "1.txt": '{"a": 1}' });
    const flags = "--grid n=1,2 --repeat 3 --parse-json --journal state --output o.csv".split(" ");
    const command = ["cat", join(cwd, "{n}.txt")];
    expect((await run(["map", ...flags, ...command])).status).toBe(1);
    expect(read("o.csv")).toMatch(
      /^n,repeats,a.mean,a.standardError,error\n1,3,1,0,\n2,,,,"Repeat 0: /,
    );
    write("1.txt", '{"a": 100}');
    write("2.txt", '{"a": 2}');
    expect((await run(["map", "--retry-failed", ...flags, ...command])).status).toBe(0);
    expect(read("o.csv")).toMatch(/\n1,3,1,0,\n2,3,2,0,\n$/);
  });
});

describe("40 rows with a target error, one of them a hundred times harder", () => {
  const HARD = 17;
  const sdOf = (row) => row === HARD ? 10 : 1;
  const FLAGS = "--grid row=0:39:1 --target-error 0.16 --output o.csv";
  const files = job(`async ({ row }, { rng }) => {
    await new Promise((resolve) => setTimeout(resolve, 2));
    return rng.normal(row, row === ${HARD} ? 10 : 1);
  }`);
  const lines = Array.from({ length: 40 }, (_, row) => {
    const draw = (repeat) => streamOf(row, repeat).normal(row, sdOf(row));
    return `${row},${Object.values(expectedRow(draw, () => 0.16))}\n`;
  });
  const FILE = `row,repeats,targetMet,value.mean,value.standardError\n${lines.join("")}`;

  test("give the same file under chaos", SLOW, async () => {
    const { run, read } = workspace(files);
    const { stderr } = await run(`pool --workers 2 --nodes 2 --chaos 1s ${FLAGS} job.ts`);
    expect([stderr, read("o.csv")]).toEqual([expect.stringContaining("SIGKILL"), FILE]);
  });

  test(
    "give the same file after a kill within the hard row, and keep its repeats",
    SLOW,
    async () => {
      const { start, run, read, cwd } = workspace(files);
      const command = `pool --workers 1 --journal state ${FLAGS} job.ts`;
      const first = start(command);
      await first.until(/17\/40 rows, [2-4],\d{3} tasks/);
      first.signalAll("SIGKILL");
      await first.ended;
      expect(existsSync(join(cwd, "state/journal"))).toBe(true);
      expect((await run(command.replace("0.16", "0.1"))).stderr).toMatch(
        /other repeats: --target-error 0\.16 .*, not --target-error 0\.1 /,
      );
      const { stderr } = await run(command.replace("--workers 1", "--workers 6"));
      expect(stderr).toMatch(/resuming from the journal, with 17 rows and [1-4],\d{3} tasks done/);
      expect(read("o.csv")).toBe(FILE);
    },
  );
});

test("a journal of version 5 goes on within a row", async () => {
  const folder = temporaryFolder();
  cpSync(join(ROOT, "test/fixtures/samples/journal_v5"), folder, { recursive: true });
  copyFileSync(join(folder, "job.txt"), join(folder, "job.ts"));
  const options = { journal: folder, grid: { x: [1, 2] }, repeat: 10, targetError: 1e-9 };
  const { result } = await runJob(join(folder, "job.ts"), options);
  expect(result.map((row) => row["stored.mean"])).toEqual([1, expect.closeTo(0.9, 12)]);
  const draws = Array.from({ length: 10 }, (_, repeat) => streamOf(1, repeat).normal());
  expect(result[1]["draw.mean"]).toBe(summary(draws).mean);
});
