// `skein map --checkpoint` with a C program that rewrites its state in place, and the C example.
import { execFileSync } from "node:child_process";
import { join } from "node:path";
import process from "node:process";
import { expect, test } from "vitest";
import { installedProject } from "../../scripts/install.ts";
import { workspace } from "../support/pools.ts";
import { start } from "../support/processes.ts";

function answerTo(steps) {
  let sum = 0n;
  for (let step = 1n; step <= steps; step++) sum = BigInt.asUintN(64, sum * 31n + step);
  return `${steps} ${sum}\n`;
}

/** Starts a job without workers. `lend` resolves to a joiner that has begun the task, and where. */
async function openSaver(steps, command, intervalMs = 100) {
  const starter = workspace();
  execFileSync("cc", ["-o", join(starter.cwd, "saver"), "test/fixtures/jobs/slow_saver.c"]);
  const flags = "--tasks 1 --workers 0 --invite-file invite --retries 9 --file saver";
  const pool = starter.start([
    ...`map ${flags} --checkpoint state --checkpoint-interval ${intervalMs}ms --`.split(" "),
    ...["sh", "-c", command.replace("STEPS", steps), "sh"],
  ]);
  await pool.until(/others can join/);
  const invite = join(starter.cwd, "invite");
  async function lend() {
    const host = workspace().start(["join", "--allow-run", "--invite-file", invite]);
    const [[, from]] = await host.until(/^(?:from (\d+)|TORN)/);
    return { host, from: Number(from) };
  }
  return { pool, lend };
}

const lastStep = ({ stderr }) => Number(stderr.match(/(?<=^step )\d+/gm).at(-1));

test("a program goes on from its own file on the next host, five times", async () => {
  const { pool, lend } = await openSaver(100, "exec ./saver STEPS plain");
  let reached = -1;
  for (let lost = 0; lost < 5; lost++) {
    const { host, from } = await lend();
    expect(from).toBeGreaterThan(reached);
    reached = from;
    await host.until(/^step /, 10);
    // SIGTERM kills this program wherever it is, and must not do so in a write.
    if (lost % 2 === 0) host.signal("SIGTERM");
    else host.signalAll("SIGSTOP");
    if (lost % 2 === 1) host.signalAll("SIGKILL");
    await host.ended;
  }
  await lend();
  expect(await pool.ended).toMatchObject({ status: 0, stdout: answerTo(100) });
});

test("a program that is killed in the middle of a write never gets that file back", async () => {
  const { pool, lend } = await openSaver(16, "./saver STEPS stops", 10);
  const { host } = await lend();
  let isOver = false;
  pool.ended.then(() => isOver = true);
  for (let kills = 0; !isOver; kills++) {
    const isWriting = await host.until(/^writing/, kills + 1).catch(() => false);
    if (!isWriting) break;
    const [, pid] = (await host.until(/^from \d+ as (\d+)/, kills + 1)).at(-1);
    process.kill(Number(pid), kills % 2 === 0 ? "SIGKILL" : "SIGTERM");
  }
  expect(host.text.stderr).not.toContain("TORN");
  expect(host.text.stderr.match(/^writing/gm).length).toBeGreaterThan(2);
  expect(await pool.ended).toMatchObject({ status: 0, stdout: answerTo(16) });
});

test("nor does one that a scheduler's SIGTERM kills there, just as its host hears of that", async () => {
  const { lend } = await openSaver(100, "exec ./saver STEPS stops");
  for (let round = 0; round < 3; round++) {
    const { host, from } = await lend();
    expect(from).not.toBeNaN();
    const [[, pid]] = await host.until(/^from \d+ as (\d+)[^]*^writing/);
    host.signalAll("SIGTERM");
    process.kill(Number(pid), "SIGTERM");
    await host.ended;
  }
  expect((await lend()).from).not.toBeNaN();
});

test("a write that outlasts the grace period is not taken either", async () => {
  const { lend } = await openSaver(100, "exec ./saver STEPS stops");
  const { host } = await lend();
  await host.until(/^writing/);
  host.signal("SIGTERM");
  await host.ended;
  expect((await lend()).from).toBeLessThan(5);
});

test.each(["exec ./saver STEPS handles", "./saver STEPS handles; true"])(
  "what `%s` saves on SIGTERM counts, and what it then prints does not",
  async (command) => {
    const { pool, lend } = await openSaver(40, command, 60_000);
    const { host } = await lend();
    await host.until(/^step 5$/);
    host.signal("SIGTERM");
    const ending = await host.ended;
    expect((await lend()).from).toBe(lastStep(ending));
    expect(await pool.ended).toMatchObject({ status: 0, stdout: answerTo(40) });
  },
);

test("examples/worker runs as it stands, and its means are near the theory's", async () => {
  const { status, stdout } = await start(["./run.sh"], {
    cwd: join(installedProject(), "examples/worker"),
    env: { PATH: `${join(installedProject(), "node_modules/.bin")}:${process.env.PATH}` },
  }).ended;
  const [header, ...rows] = stdout.trim().split("\n").map((line) => line.split(","));
  expect([status, header[2], rows.length]).toEqual([0, "square.mean", 3]);
  for (const [steps, , mean, error] of rows) expect(Math.abs(mean - steps)).toBeLessThan(4 * error);
});
