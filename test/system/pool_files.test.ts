// Rows in and out, and journals that are resumed after edits, through the installed command.
import { execFileSync } from "node:child_process";
import { mkdirSync, readdirSync, rmSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { runJob } from "../support/installed.ts";
import { jobFile, workspace } from "../support/pools.ts";
import { lastJson, SKEIN, start } from "../support/processes.ts";

const ROWS = 100_000;
const table = (count) =>
  `id,beta,name\n${
    Array.from({ length: count }, (_, id) => `${id},${id / 8},run ${id}\n`).join("")
  }`;
/** With PAUSE, every 100th task sleeps, so that there is time to kill the job. */
const SWEEP = `export default { async run({ id, beta }, { rng }) {
  if (process.env.PAUSE && id % 100 === 0) await new Promise((resolve) => setTimeout(resolve, 12));
  return { y: beta * rng.normal() };
} };`;
const lineCount = (text) => text.split("\n").length - 1;

test("100,000 rows under chaos, with the whole command killed twice, give the undisturbed file", async () => {
  const { cwd, start, run, read } = workspace({ "in.csv": table(ROWS), "job.ts": SWEEP });
  expect((await run("pool --input in.csv --output calm.csv job.ts")).status).toBe(0);
  expect([lineCount(read("calm.csv")), read("calm.csv").slice(0, 27)]).toEqual([
    ROWS + 1,
    "id,beta,name,y\n0,0,run 0,0\n",
  ]);
  const command =
    "pool --nodes 2 --chaos 1s --journal state --input in.csv --output out.csv job.ts";
  const written = () => statSync(join(cwd, "out.csv"), { throwIfNoEntry: false })?.size ?? 0;
  for (const share of [0.2, 0.5]) {
    const pool = start(command, { PAUSE: "1" });
    await expect.poll(written, { timeout: 60_000 }).toBeGreaterThan(
      share * read("calm.csv").length,
    );
    pool.signalAll("SIGKILL");
    expect((await pool.ended).status).toBe("SIGKILL");
  }
  const last = await run(command, { PAUSE: "1" });
  expect(last).toMatchObject({
    status: 0,
    stdout: "",
    stderr: expect.stringMatching(/resuming from the journal/),
  });
  expect(read("out.csv") === read("calm.csv")).toBe(true);
});

test("after a full disk, the same command completes the file, with or without a journal", async () => {
  const { cwd, run, read } = workspace({ "in.csv": table(ROWS), "job.ts": SWEEP });
  await run("pool --input in.csv --output calm.csv job.ts");
  const disk = join(cwd, "disk");
  mkdirSync(disk);
  execFileSync("mount", ["-t", "tmpfs", "-o", "size=16m", "tmpfs", disk]);
  onTestFinished(() => execFileSync("umount", [disk]));
  for (const flags of ["", "--journal disk/state "]) {
    rmSync(join(disk, "out.csv"), { force: true });
    writeFileSync(join(disk, "filler"), new Uint8Array(14e6));
    const command = `pool ${flags}--input in.csv --output disk/out.csv job.ts`;
    expect(await run(command)).toMatchObject({
      status: 1,
      stderr: expect.stringMatching(/Cannot write .*: the disk is full/),
    });
    expect(read("calm.csv").startsWith(read("disk/out.csv"))).toBe(true);
    rmSync(join(disk, "filler"));
    expect((await run(command)).status).toBe(0);
    expect(read("disk/out.csv") === read("calm.csv")).toBe(true);
  }
});

test("another's file is not overwritten unless that is asked for, and the input never is", async () => {
  const { run, read } = workspace({ "in.csv": table(3), "job.ts": SWEEP, "out.csv": "notes\n" });
  const refused = await run("pool --input in.csv --output out.csv job.ts");
  expect([refused.status, refused.stderr, read("out.csv")]).toEqual([
    1,
    expect.stringContaining("--overwrite"),
    "notes\n",
  ]);
  await run("pool --input in.csv --output out.csv --overwrite job.ts");
  const first = read("out.csv");
  const reseeded = await run("pool --seed 1 --input in.csv --output out.csv job.ts");
  expect([reseeded.status, lineCount(first), read("out.csv")]).toEqual([1, 4, first]);
  expect((await run("pool --input in.csv --output ./in.csv --overwrite job.ts")).status).toBe(2);
});

test("a job with reduce writes each row once, reads standard input, and a joiner can write them too", async () => {
  const job =
    `export default { run: ({ id }) => new Promise((done) => setTimeout(done, 20, 2 * id)), initial: 0, reduce: (a, b) => a + b };`;
  const { cwd, run, read } = workspace({ "in.csv": table(100), "job.ts": job });
  const flags = "pool --workers 0 --invite-file invite --input - --output out.jsonl job.ts".split(
    " ",
  );
  const pool = start(["sh", "-c", 'cat in.csv | "$@"', "sh", ...SKEIN, ...flags], { cwd });
  await pool.until(/others can join/);
  const joined = await run("join --invite-file invite --output copy.jsonl");
  expect([(await pool.ended).stdout, joined.stdout]).toEqual(["9900\n", "9900\n"]);
  const rows = read("out.jsonl").trim().split("\n").map(JSON.parse);
  expect(rows).toEqual(
    Array.from(
      { length: 100 },
      (_, id) => ({ index: id, input: { id, beta: id / 8, name: `run ${id}` }, value: 2 * id }),
    ),
  );
  expect(read("copy.jsonl")).toBe(read("out.jsonl"));
});

test("onResult gets every value once and in order while nodes are killed, and its error ends the call", async () => {
  const job = jobFile(
    `{ tasks: 600, run: (index) => new Promise((done) => setTimeout(done, 10, -index)) }`,
  );
  const seen = [];
  const onResult = (value, index) => void seen.push([index, value]);
  const { result } = await runJob(job, { workers: 2, nodes: 2, chaosMs: 700, onResult });
  expect(seen).toEqual(Array.from({ length: 600 }, (_, index) => [index, -index]));
  expect(result).toEqual(seen.map(([, value]) => value));
  await expect(runJob(job, { onResult: () => Promise.reject(new Error("mine")) })).rejects.toThrow(
    "mine",
  );
});

const labelled = (label, rest = "") =>
  `export default { onError: "skip", ${rest} run({ id }) {
    if (process.env.FAILS?.split(",").includes(String(id))) throw new Error("no");
    return "${label}";
  } };`;

test("a journal goes on after an edit, with more rows, and with its failed tasks retried", async () => {
  const { cwd, run, read, write } = workspace({
    "in.csv": "id\n0\n1\n2\n3\n",
    "job.ts": labelled("old"),
  });
  const pool = (flags, env) =>
    run(`pool --json --journal state --input in.csv --output out.csv ${flags}job.ts`, env);
  expect(lastJson(await pool("", { FAILS: "1,3" })).failed.map(({ index }) => index)).toEqual([
    1,
    3,
  ]);
  write("job.ts", labelled("new"));
  expect((await pool("")).stderr).toMatch(/other code.*--accept-changes/);
  write("in.csv", "id\n0\n1\n2\n3\n4\n");
  expect((await pool("--accept-changes ")).status).toBe(0);
  expect(read("out.csv")).toBe(
    "id,value,error\n0,old,\n1,,Error: no\n2,old,\n3,,Error: no\n4,new,\n",
  );
  expect(lastJson(await pool("--retry-failed ", { FAILS: "3" })).failed.map(({ index }) => index))
    .toEqual([3]);
  expect(lastJson(await pool("--retry-failed ")).failed).toEqual([]);
  expect(read("out.csv")).toBe("id,value,error\n0,old,\n1,new,\n2,old,\n3,new,\n4,new,\n");
  expect(readdirSync(join(cwd, "state")).sort()).toEqual(["journal", "journal.results"]);
  write("in.csv", "id\n9\n1\n2\n3\n4\n5\n");
  expect((await pool("--accept-changes ")).stderr).toMatch(/other tasks or data/);
});

test("a retry that is killed loses none of the earlier values", async () => {
  const job = `export default { tasks: 50_000, onError: "skip", async run(index) {
    if (index % 20_000 === 7 && process.env.RUN === "first") throw new Error("no");
    if (index === 20_007 && process.env.RUN === "second") await new Promise(() => console.log("stuck"));
    return process.env.RUN;
  } };`;
  const { start, run, read } = workspace({ "job.ts": job });
  await run("pool --journal state job.ts", { RUN: "first" });
  const second = start("pool --journal state --retry-failed --output out.csv job.ts", {
    RUN: "second",
  });
  await expect.poll(() => lineCount(read("out.csv")), { timeout: 60_000 }).toBe(20_008);
  expect((await run("pool --journal state job.ts")).stderr).toContain("another run is using it");
  second.signalAll("SIGKILL");
  await second.ended;
  const { result, failed } = lastJson(
    await run("pool --json --journal state job.ts", { RUN: "third" }),
  );
  expect([failed, result[7], result[20_007], result.filter((run) => run === "first").length])
    .toEqual([[], "second", "third", 49_997]);
});

test("a fold goes on with more tasks, and refuses to retry those that it has passed", async () => {
  const job = (tasks) =>
    `export default { tasks: ${tasks}, onError: "skip", initial: 0, reduce: (a, b) => a + b,
    run(index) { console.log("ran", index); if (index === 1) throw new Error("no"); return index; } };`;
  const { run, write } = workspace({ "job.ts": job(3) });
  await run("pool --journal state job.ts");
  write("job.ts", job(5));
  expect((await run("pool --workers 1 --journal state --accept-changes job.ts")).stdout).toBe(
    "ran 3\nran 4\n9\n",
  );
  expect(await run("pool --journal state --retry-failed job.ts")).toMatchObject({
    status: 1,
    stderr: expect.stringMatching(
      /task 1 cannot be retried, since the job's "reduce" or "until" has already passed it/,
    ),
  });
  expect((await run("pool --journal state --output out.csv job.ts")).stderr).toMatch(
    /the total of 5 tasks and not their values/,
  );
});
