// A program that `skein cc` has built, as the task of `skein map`.
import { copyFileSync, readdirSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { clusterFiles } from "../support/clusters.ts";
import { compiled } from "../support/compiled.ts";
import { workspace } from "../support/pools.ts";

const STEPS = 400;
/** Four seconds of steps. */
const CHAIN = `--tasks 1 --file first --collect log -- ./unaware chain ${STEPS} 10000`;

function prepare(files = {}) {
  const space = workspace({ first: "5", ...files });
  copyFileSync(compiled("unaware.c"), join(space.cwd, "unaware"));
  const outcome = ({ status, stdout }) => ({ status, stdout, log: space.read("results/0/log") });
  return { ...space, outcome };
}

let calmOutcome;

/** What the same program gives as the only rank of `skein run`. */
async function calm() {
  if (calmOutcome === undefined) {
    const { run, read } = prepare();
    const { status, stdout } = await run(`run -n 1 --no-recovery ./unaware chain ${STEPS} 0`);
    calmOutcome = { status, stdout, log: read("log") };
  }
  expect(calmOutcome.log.split("\n")).toHaveLength(STEPS + 1);
  return calmOutcome;
}

const stepsOf = ({ stderr }) => [...stderr.matchAll(/^step (\d+)$/gm)].map(([, n]) => Number(n));
const from = (first) => Array.from({ length: STEPS - first }, (_, at) => first + at);

test("it fills a table, and a trap fails its task alone", async () => {
  const { run, read } = prepare({ "in.csv": "mode,steps\nchain,1\nfiles,1\nmc,1\n" });
  const ending = await run("map --input in.csv --output out.csv -- ./unaware {mode} {steps}");
  expect(ending.status).not.toBe(0);
  expect(read("out.csv").split(/\r?\n/)).toEqual([
    "mode,steps,value,error",
    expect.stringMatching(/^chain,1,"1, total \d+",$/),
    expect.stringMatching(/^files,1,,.*unaware .* invalid .*in fseek.*from files/),
    expect.stringMatching(/^mc,1,total 78\d{4},$/),
    "",
  ]);
});

test("it goes on from its journal after SIGKILL, and repeats nothing after SIGTERM", async () => {
  const { cwd, start, run, outcome } = prepare();
  const killed = start(`map --journal state --checkpoint-interval 300ms ${CHAIN}`);
  await expect.poll(() => readdirSync(cwd, { recursive: true }), { timeout: 60_000 })
    .toContain("state/journal.task-0");
  killed.signalAll("SIGKILL");
  await killed.ended;
  const endings = [];
  for (let stops = 0; stops < 3; stops++) {
    const stopped = start(`map --journal state ${CHAIN}`);
    await stopped.until(/^step/, 20);
    stopped.signal("SIGTERM");
    endings.push(await stopped.ended);
  }
  endings.push(await run(`map --journal state ${CHAIN}`));
  const steps = endings.flatMap(stepsOf);
  expect(steps[0]).toBeGreaterThan(0);
  expect(steps).toEqual(from(steps[0]));
  expect(outcome(endings.at(-1))).toEqual(await calm());
});

test("it passes from one sandbox to another, with no grant", async () => {
  const { start, run, outcome } = prepare();
  const pool = start(`map --workers 0 --no-speculation --invite-file invite ${CHAIN}`);
  await pool.until(/others can join/);
  const first = start("join --workers 1 --invite-file invite");
  await first.until(/^step/, 20);
  first.signal("SIGTERM");
  const endings = [await first.ended, await run("join --workers 1 --invite-file invite")];
  expect(stepsOf(endings[1]).length).toBeGreaterThan(0);
  expect(endings.flatMap(stepsOf)).toEqual(from(0));
  expect(outcome(await pool.ended)).toEqual(await calm());
});

test("on a cluster it outlives its host", async () => {
  const cluster = clusterFiles();
  await cluster.found("a", ["--workers", "0"]);
  const doomed = cluster.join("b", ["--workers", "1"]);
  const { start, outcome } = prepare();
  const job = start([
    ...["map", "--cluster", cluster.key, "--checkpoint-interval", "100ms"],
    ...CHAIN.split(" "),
  ]);
  await doomed.until(/^step 200$/);
  doomed.signalAll("SIGKILL");
  const heir = cluster.join("c", ["--workers", "1"]);
  expect(outcome(await job.ended)).toEqual(await calm());
  expect(stepsOf(heir.text)[0]).toBeGreaterThan(0);
});

test("a task that never calls is ended by its timeout", async () => {
  const { stderr } = await prepare()
    .run("map --tasks 1 --retries 0 --task-timeout 1s -- ./unaware mc 100000000");
  expect(stderr).toMatch(/Task 0: .*task timeout/);
});

test("a task that is too large to be saved runs on within its memory, and Skein says so", async () => {
  const program = [compiled("bench/jobs/large_state.c"), "100", "100000"];
  const flags = "--tasks 1 --memory 400M --checkpoint-interval 100ms".split(" ");
  const job = workspace().start(["map", ...flags, "--", ...program]);
  await job.until(/no snapshot can be taken for now: the program has more than 50 MiB/);
  expect(job.text.stderr).not.toMatch(/failed|killed/);
});

test.each(["--persistent", "--checkpoint state"])("%s is refused", async (flags) => {
  expect(await prepare().run(`map --tasks 1 ${flags} -- ./unaware`)).toMatchObject({
    status: 2,
    stderr: expect.stringContaining('is not for a program that "skein cc" has built'),
  });
});
