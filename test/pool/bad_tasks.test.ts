import { expect, test } from "vitest";
import { runJob } from "../support/installed.ts";
import { jobFile } from "../support/pools.ts";
import { lastJson, skein } from "../support/processes.ts";
import { SLOW } from "../support/tags.ts";

const job = (misdeed, rest = "") =>
  jobFile(
    `{ tasks: 60, async run(index) { if (index === 40) { ${misdeed} } return index }, initial: 0, reduce: (a, b) => a + b, ${rest} }`,
  );

test.each([
  ["throws", `throw new RangeError("no")`, {}, /RangeError: no/],
  ["exits", "Deno.exit(3)", {}, /brought down its worker: its thread exited with status 3/],
  [
    "throws from a timer",
    `await new Promise(() => setTimeout(() => { throw new Error("late") }))`,
    {},
    /Error: late/,
  ],
  [
    "loops for ever",
    "while (true);",
    { taskTimeoutMs: 1000 },
    /longer than the task timeout of 1000 ms/,
  ],
  [
    "aborts its process",
    `Deno.kill(Deno.pid, "SIGABRT"); while (true);`,
    {},
    /its process was killed by SIGABRT/,
  ],
])(
  "a task that %s is named, and its neighbours are not blamed",
  SLOW,
  async (_, misdeed, options, cause) => {
    const { result, tasks, failed } = await runJob(job(misdeed, 'onError: "skip"'), {
      workers: 2,
      ...options,
    });
    expect([result, tasks, failed]).toEqual([1770 - 40, 60, [{
      index: 40,
      message: expect.stringMatching(cause),
    }]]);
  },
);

test.each([["a thread", []], ["a process", ["--task-timeout", "1h"]]])(
  "a task that runs %s out of memory is named",
  SLOW,
  async (_, flags) => {
    const hog = job(
      "await new Promise((go) => setTimeout(go)); for (const kept = [];;) kept.push(new Array(1e6).fill(0.5))",
    );
    const { status, stderr } = await skein(["pool", "--workers", "2", ...flags, hog], {
      env: { SKEIN_HEAP_MB: "128" },
    }).ended;
    expect([status, stderr]).toEqual([1, expect.stringMatching(/Task 40 failed 3 times.*memory/)]);
  },
);

test("a task that throws is tried three times, and skipping it gives a warning", async () => {
  const ending = await skein([
    "pool",
    "--json",
    "--workers",
    "1",
    job(`console.log("try"); throw new Error("no")`, 'onError: "skip"'),
  ]).ended;
  expect(ending.stdout.match(/^try$/gm)).toHaveLength(3);
  expect(ending.stderr).toContain(
    "warning: the result leaves out 1 task that failed. Task 40: Error: no",
  );
  expect([ending.status, lastJson(ending).failed.length]).toEqual([0, 1]);
});

test("a task that fails only once does no harm", async () => {
  const { result } = await runJob(
    job(`if (!globalThis.hasFailed) throw globalThis.hasFailed = true`),
    { workers: 1 },
  );
  expect(result).toBe(1770);
});
