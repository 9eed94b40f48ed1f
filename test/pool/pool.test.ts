import { readFileSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { expect, test } from "vitest";
import { runJob } from "../support/installed.ts";
import { formatInvite, newSecret, parseInvite } from "../../src/transport/invite.ts";
import {
  childrenOf,
  expectedSums,
  GATED,
  jobFile,
  joiner,
  openJob,
  SUMS,
} from "../support/pools.ts";
import { DENO, isRunning, lastJson, skein, start, temporaryFolder } from "../support/processes.ts";
import { SLOW } from "../support/tags.ts";

test(
  "the result has the same bits with 1 worker, with 8 on 4 nodes, and under chaos",
  SLOW,
  async () => {
    const run = (flags, ...args) =>
      skein(["pool", "--json", "--seed", "5", ...flags, SUMS, "2000", ...args]).ended;
    const expected = { status: "done", result: expectedSums(2000, 5), tasks: 2000, failed: [] };
    expect(lastJson(await run(["--workers", "1"]))).toEqual(expected);
    expect(lastJson(await run(["--workers", "8", "--nodes", "4"], "8"))).toEqual(expected);
    const chaotic = await run(["--workers", "3", "--nodes", "3", "--chaos", "300ms"], "5");
    expect(lastJson(chaotic)).toEqual(expected);
    expect(chaotic.stderr).toMatch(/the master's node was killed by SIGKILL[^]*killed by SIGKILL/);
    expect(chaotic.stderr).toMatch(
      /^skein: [\d,]+\/2,000 tasks \(\d+%\), [\d.,]+\/s, .* workers?, \d+ nodes? lost$/m,
    );
  },
);

test.each([
  [
    "inputs in an array give an ordered array",
    `{ tasks: ["a", 2n, new Set([3])], run: (input, { index }) => [index, input] }`,
    { result: [[0, "a"], [1, 2n], [2, new Set([3])]], tasks: 3 },
  ],
  ["no tasks give the initial total", `{ tasks: 0, run() {}, initial: 7, reduce() {} }`, {
    result: 7,
    tasks: 0,
  }],
  [
    "until stops at the first prefix for which it holds",
    `{ tasks: Infinity, run: (i) => { if (i > 100) throw 0; return i }, reduce: (a, b) => a + b, until: (total) => total >= 5050 }`,
    { result: 5050, tasks: 101 },
  ],
  [
    "a task may reuse what it returned",
    `{ tasks: 500, cell: new Int32Array(1), run(i) { return this.cell.fill(i) }, initial: 0, reduce: (a, b) => a + b[0] }`,
    { result: 124_750, tasks: 500 },
  ],
  [
    "large values arrive",
    `{ tasks: 12, run: (i) => new Uint8Array(3e6).fill(i), initial: 0, reduce: (a, b) => a + b.at(-1) }`,
    { result: 66, tasks: 12 },
  ],
])("%s", async (_, source, expected) => {
  expect(await runJob(jobFile(source), { workers: 2 })).toEqual({ ...expected, failed: [] });
});

test.each([
  [`{ tasks: -1, run() {} }`, /"tasks" must be a count or an array, not -1/],
  [`{ tasks: Infinity, run() {} }`, /no "until"/],
  [`{ tasks: 5, run() {}, until: async () => false }`, /"until" must not be async/],
  [`{ tasks: 1 }`, /"run" must be a function/],
  [
    `{ tasks: 1, run() {}, initial: [new (class Tally {})()], reduce() {} }`,
    /holds an instance of Tally/,
  ],
  [`{ tasks: [1, () => {}], run() {} }`, /input of task 1 .* a function/],
  [
    `{ tasks: 9, run: (i) => i === 4 ? Symbol() : i }`,
    /Task 4 failed 3 times.* Cannot send a symbol/,
  ],
  [
    `{ tasks: 9, run() {}, initial: 0, reduce() { throw new Error("oops") } }`,
    /threw at task 0: Error: oops/,
  ],
])("the job %s is refused with its cause", async (source, message) => {
  await expect(runJob(jobFile(source), { workers: 1 })).rejects.toThrow(message);
});

test(
  "a joiner takes tasks, killing it loses nothing, and the job waits for the next",
  SLOW,
  async () => {
    const gate = join(temporaryFolder(), "gate");
    const grant = `--allow-read=${gate}`;
    const { pool, inviteFile } = await openJob(["--workers", "0"], ["300", "100", gate], GATED);
    expect(statSync(inviteFile).mode & 0o077).toBe(0);
    await pool.until(/no workers; waiting/);
    const first = joiner(inviteFile, [grant]);
    await first.until(/began task 100 /);
    first.signalAll("SIGKILL");
    await pool.until(/no workers; waiting/, 2);
    const second = joiner(inviteFile, [grant]);
    await second.until(/began task/);
    second.signal("SIGTERM");
    expect(lastJson(await second.ended)).toEqual({ status: "left" });
    writeFileSync(gate, "");
    const third = skein(["join", "--json", grant], {
      env: { SKEIN_INVITE: readFileSync(inviteFile, "utf8") },
    });
    for (const ending of [await pool.ended, await third.ended]) {
      expect([ending.status, lastJson(ending).result]).toEqual([0, expectedSums(300)]);
    }
  },
);

test("a worker that was presumed dead comes back, rejoins, and is counted once", SLOW, async () => {
  const { pool, inviteFile } = await openJob(["--workers", "0", "--failure-timeout", "2s"], [
    "400",
    "10",
  ]);
  const sleeper = joiner(inviteFile, ["--name", "sleeper"]);
  await sleeper.until(/working in/);
  sleeper.signalAll("SIGSTOP");
  await pool.until(/sleeper was lost/);
  // This one is given the sleeper's tasks. It then leaves, so only the sleeper can finish the job.
  const other = joiner(inviteFile);
  await other.until(/working in/);
  other.signal("SIGTERM");
  await other.ended;
  sleeper.signalAll("SIGCONT");
  await pool.until(/sleeper joined/, 2);
  expect(lastJson(await pool.ended).result).toEqual(expectedSums(400));
});

test("Ctrl-C on the pool stops the job on every host", async () => {
  const { pool, inviteFile } = await openJob(["--workers", "1"], ["100000", "10"]);
  const helper = joiner(inviteFile);
  await helper.until(/working in/);
  pool.signalAll("SIGINT");
  for (const ending of [await pool.ended, await helper.ended]) {
    const { status, result, tasks } = lastJson(ending);
    expect([ending.status, status, result]).toEqual([130, "stopped", tasks && expectedSums(tasks)]);
  }
});

test(
  "nodes and workers do not outlive a supervisor that is killed with messages unread",
  SLOW,
  async () => {
    const { pool } = await openJob(["--workers", "1", "--task-timeout", "1h"], ["100000", "10"]);
    await pool.until(/tasks \(/);
    const pids = childrenOf(pool.pid).flatMap((node) => [node, ...childrenOf(node)]).filter(
      isRunning,
    );
    pool.signal("SIGSTOP");
    // The node reports ten times a second.
    await sleep(500);
    pool.signal("SIGKILL");
    // The node, its reaper, and the sandboxes of the master and a worker.
    expect(pids).toHaveLength(4);
    await expect.poll(() => pids.filter(isRunning), { timeout: 30_000 }).toEqual([]);
  },
);

test("64 workers that join from one address at once are all admitted", SLOW, async () => {
  const { pool, inviteFile } = await openJob(["--workers", "0", "--failure-timeout", "10m"], [
    "100000",
    "1000",
  ]);
  const crowd = start([...DENO, "test/support/crowd.ts", inviteFile, "64"]);
  await crowd.until(/admitted 64/);
  await crowd.until(/working in/, 64);
  await pool.until(/64 workers, 0 nodes lost/);
});

test("a bad invite, or a pool that is gone, gets a message that says which", async () => {
  const { pool, inviteFile } = await openJob(["--workers", "0"], ["10"]);
  const text = readFileSync(inviteFile, "utf8").trim();
  const refusal = async (invite) => {
    const { status, stderr } = await skein(["join", invite]).ended;
    expect(stderr).not.toContain(text.slice(7, 30));
    return `${status} ${stderr}`;
  };
  expect(await refusal(formatInvite({ ...parseInvite(text), secret: newSecret() }))).toMatch(
    /^1 .*secret is wrong/,
  );
  expect(await refusal(text.slice(0, -5))).toMatch(/^2 .*cut off/);
  expect(await refusal(text.replace("skein1", "skein2"))).toMatch(/^2 .*another version/);
  expect(await refusal("hello")).toMatch(/^2 .*not an invite/);
  pool.signal("SIGINT");
  await pool.ended;
  expect(await refusal(text)).toMatch(/^1 .*pool is gone/);
});

test("an invite file keeps its invite, and a file that holds something else is left alone", async () => {
  const file = join(temporaryFolder(), "invite");
  const run = () => skein(["pool", "--invite-file", file, SUMS, "1"]).ended;
  await run();
  const invite = readFileSync(file, "utf8");
  expect([(await run()).status, readFileSync(file, "utf8")]).toEqual([0, invite]);
  writeFileSync(file, "my notes");
  expect([(await run()).status, readFileSync(file, "utf8")]).toEqual([2, "my notes"]);
});
