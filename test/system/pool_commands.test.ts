// `skein map`, and the processes that tasks start.
import { readdirSync } from "node:fs";
import { join } from "node:path";
import process from "node:process";
import { expect, test } from "vitest";
import { childrenOf, workspace } from "../support/pools.ts";
import { isRunning, lastJson, SKEIN, start } from "../support/processes.ts";

const words = (flags, ...command) => ["map", ...flags.split(" "), "--", ...command];

test("values reach a command as they are, and formulas reach the output as text", async () => {
  const values = [
    "two  words",
    `"it's"`,
    "$(touch hit); `id` *",
    "-n",
    "--help",
    "=1+1",
    "1.50",
    "{index}",
  ];
  const csv = `text\n${values.map((value) => `"${value.replaceAll('"', '""')}"\n`).join("")}`;
  const { cwd, run, read } = workspace({ "in.csv": csv });
  const printed = await run(words("--input in.csv", "printf", "<%s>\\n", "{text}"));
  expect([printed.status, printed.stdout]).toEqual([
    0,
    values.map((value) => `<${value}>\n`).join(""),
  ]);
  await run(words("--input in.csv --output out.csv", "printf", "%s\\n", "{}"));
  expect([read("out.csv").split("\n").slice(6, 8), readdirSync(cwd).sort()]).toEqual([[
    "'=1+1,'=1+1,",
    "1.50,1.50,",
  ], ["in.csv", "out.csv"]]);
});

const SCRIPT = `#!/bin/sh
echo "{ \\"found\\": \\"$(ls | xargs) $(cat data.txt)\\", \\"secret\\": \\"$SECRET\\" }"
echo spoilt >data.txt; mkdir plots; echo "plot $1" >plots/a.txt; touch litter`;

test("on a joiner with only --allow-run, each task has the shipped files in a clean folder, and leaves its own", async () => {
  const starter = workspace({ "sim.sh": SCRIPT, "data.txt": "data", "in.txt": "x\ny\nz\n" });
  const flags =
    "--workers 0 --invite-file invite --input in.txt --output out.csv --parse-json --file data.txt --collect plots";
  const pool = starter.start(words(flags, "./sim.sh", "{}"));
  await pool.until(/others can join/);
  const join1 = (...grants) =>
    workspace().run([
      "join",
      "--workers",
      "1",
      "--invite-file",
      join(starter.cwd, "invite"),
      ...grants,
    ], { SECRET: "hush" });
  expect(await join1()).toMatchObject({
    status: 1,
    stderr: expect.stringContaining("join with --allow-run"),
  });
  expect([(await join1("--allow-run")).status, (await pool.ended).status]).toEqual([0, 0]);
  expect(starter.read("out.csv")).toBe(
    `input,found,secret,error\n${
      ["x", "y", "z"].map((input) => `${input},data.txt sim.sh data,,\n`).join("")
    }`,
  );
  expect([starter.read("results/2/plots/a.txt"), readdirSync(join(starter.cwd, "results/2"))])
    .toEqual(["plot z\n", ["plots"]]);
});

test("a job's own code can start a granted program without --allow-env, and its output can be had at the starter", async () => {
  const { start, run } = workspace({
    "job.ts": `import { execFileSync } from "node:child_process";
      export default { tasks: 1, async run() {
        console.log("from afar");
        return [(await new Deno.Command("echo").output()).code, String(execFileSync("echo", ["hi"]))];
      } };`,
  });
  const pool = start("pool --json --workers 0 --remote-output --invite-file invite job.ts");
  await pool.until(/others can join/);
  await run("join --name far --invite-file invite --allow-run=echo");
  const ending = await pool.ended;
  expect([ending.stdout.split("\n")[0], lastJson(ending).result]).toEqual(["[far] from afar", [[
    0,
    "hi\n",
  ]]]);
});

test("a command that exits with an error is retried, and reported with the end of its standard error", async () => {
  const { run } = workspace();
  const script = 'if [ {} = 1 ]; then seq 3000 >&2; echo "last words" >&2; exit 3; fi; echo {}';
  const skipped = await run(words("--json --tasks 3 --retries 1", "sh", "-c", script));
  const [{ index, message }] = lastJson(skipped).failed;
  expect([skipped.status, skipped.stdout.slice(0, 4), index]).toEqual([1, "0\n2\n", 1]);
  expect(message).toMatch(
    /^CommandError: sh exited with status 3\. Its standard error ends with:\n[^]{1900,2000}3000\nlast words$/,
  );
  expect(skipped.stderr.match(/^last words$/gm)).toHaveLength(2);
  const failed = await run(words("--tasks 3 --on-error fail --retries 0", "sh", "-c", script));
  expect(failed).toMatchObject({
    status: 1,
    stdout: "0\n",
    stderr: expect.stringMatching(/Task 1 failed\. CommandError/),
  });
});

test.each([
  [words("--input in.csv", "echo", "{betta}"), /no column "betta": its columns are "beta"/],
  [words("--tasks 1", "no-such-program"), /"no-such-program": it is not on the PATH/],
  [words("--tasks 1", "echo a"), /No shell is involved/],
  [words("--tasks 1 --file gone", "true"), /Cannot ship "gone": there is no such file/],
  [words("--tasks 1 --output out.xlsx", "true"), /must end in \.csv, \.tsv or \.jsonl/],
])("%j is refused", async (args, message) => {
  expect(await workspace({ "in.csv": "beta\n1\n" }).run(args)).toMatchObject({
    status: 2,
    stderr: expect.stringMatching(message),
  });
});

/** Starts a process that leaves its parent and its session, and prints its pid. */
const DAEMON = "setsid sleep 100 >/dev/null 2>&1 & echo pid $! >&2";
const pidsIn = (matches) => matches.map(([, pid]) => Number(pid));
const allEnd = (pids) => expect.poll(() => pids.filter(isRunning), { timeout: 20_000 }).toEqual([]);

test("what a try has started is killed when it ends, however it was started, and the module's own process is not", async () => {
  const { start } = workspace({
    "job.ts": `import { execSync, spawn } from "node:child_process";
      const script = ${JSON.stringify(DAEMON)};
      const ways = [
        () => execSync(script, { stdio: "inherit" }),
        () => new Promise((done) => spawn("sh", ["-c", script], { stdio: "inherit", env: {} }).on("exit", done)),
        () => new Deno.Command("sh", { args: ["-c", script], stderr: "inherit", clearEnv: true }).output(),
        () => new Promise(() => console.log("helper", helper.pid)),
      ];
      const helper = spawn("sleep", ["100"], { stdio: "ignore" });
      export default { tasks: ways.length, run: async (index) => void await ways[index]() };`,
  });
  const pool = start("pool --workers 1 job.ts");
  const [helper] = pidsIn(await pool.until(/helper (\d+)/));
  await allEnd(pidsIn(await pool.until(/pid (\d+)/, 3)));
  expect(isRunning(helper)).toBe(true);
  pool.signal("SIGINT");
  await pool.ended;
  await allEnd([helper]);
});

test("no child outlives its try's timeout, even if the task waits for it without yielding", async () => {
  const script = `${DAEMON}; echo pid $$ >&2; exec sleep 100`;
  const { start } = workspace({
    "job.ts": `import { execSync } from "node:child_process";
      export default { tasks: 2, onError: "skip", run: (index) => execSync(${
      JSON.stringify(script)
    }, { stdio: "inherit" }) };`,
  });
  const pool = start("pool --workers 1 --retries 0 --task-timeout 2s job.ts");
  const pids = pidsIn(await pool.until(/pid (\d+)/, 4));
  await allEnd(pids.slice(0, 2));
  await pool.ended;
  expect(pids.filter(isRunning)).toEqual([]);
});

test.each([
  ["its node", (pool) => process.kill(childrenOf(pool.pid)[0], "SIGKILL")],
  ["the supervisor", (pool) => pool.signal("SIGKILL")],
  ["the whole process group", (pool) => pool.signalAll("SIGKILL")],
])("no child of a command outlives SIGKILL of %s", async (_, kill) => {
  const pool = workspace().start(
    words("--workers 1 --tasks 1", "sh", "-c", `${DAEMON}; echo pid $$ >&2; exec sleep 100`),
  );
  const pids = pidsIn(await pool.until(/pid (\d+)/, 2));
  expect(pids.filter(isRunning)).toEqual(pids);
  kill(pool);
  await allEnd(pids);
});

test("what a command leaves running can finish its output, cannot hold the job up, and cannot reach the next task", async () => {
  const { cwd, run } = workspace();
  const [late, held, litter] = await Promise.all([
    run(words("--tasks 1", "bash", "-c", "exec > >(sleep 1; cat); sleep 100 >/dev/null & echo hi")),
    run(words("--tasks 1 --retries 0", "sh", "-c", "sleep 100 &")),
    run(
      words(
        "--tasks 12 --workers 1 --collect *",
        "sh",
        "-c",
        "(sleep 0.1; : >late{}) >/dev/null 2>&1 & : >own; sleep 0.06",
      ),
    ),
  ]);
  expect([late.stdout, held.stderr, litter.status]).toEqual([
    "hi\n",
    expect.stringContaining("holds its output open"),
    0,
  ]);
  const files = readdirSync(join(cwd, "results"), { recursive: true });
  expect(files.filter((path) => !/^(\d+)(\/own|\/late\1)?$/.test(path))).toEqual([]);
});

test("map stops when nobody reads its output any more", async () => {
  const command = [...SKEIN, ...words("--tasks 1000000", "echo", "{}")];
  const { stdout, stderr } = await start(["sh", "-c", '"$@" | head -2', "sh", ...command]).ended;
  expect([stdout, stderr]).toEqual(["0\n1\n", expect.stringContaining("the job was stopped")]);
});
