// Jobs of real size, through the installed command. Memory is asserted here, and time in bench/.
import { Buffer } from "node:buffer";
import { cpSync, readdirSync, readFileSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { watchMemory } from "../../bench/resident.ts";
import { installedProject } from "../../scripts/install.ts";
import { runJob } from "../support/installed.ts";
import { childrenOf, jobFile, joiner, openJob } from "../support/pools.ts";
import { DENO, lastJson, SKEIN, skein, start, temporaryFolder } from "../support/processes.ts";

const bench = (name) => join(installedProject(), "bench/jobs", name);

async function measured(command) {
  const stop = watchMemory(command.pid);
  const ending = await command.ended;
  return { ...ending, ...stop() };
}

test("four workers share one copy of 400 MB of data", async () => {
  const { stdout, peakMb } = await measured(
    skein(["pool", "--workers", "4", bench("big_data.ts"), "400"]),
  );
  expect(stdout).toBe("8\n");
  expect(peakMb).toSatisfy((mb) => mb > 400 && mb < 2 * 400);
});

test("a joiner's sandbox holds one copy of 200 MB of data, and its node none", async () => {
  const { inviteFile } = await openJob(["--workers", "0"], ["200"], bench("big_data.ts"));
  const ending = await measured(joiner(inviteFile));
  expect(lastJson(ending).result).toBe(8);
  expect(ending.largestMb).toSatisfy((mb) => mb > 200 && mb < 2 * 200);
});

test("a million inputs take memory for their bytes, and not for a million objects in each process", async () => {
  const { stdout, peakMb } = await measured(
    skein(["pool", "--workers", "2", bench("many_inputs.ts"), "1000000"]),
  );
  expect(stdout).toBe("1000000\n");
  expect(peakMb).toBeLessThan(800);
});

test("a study of 15 million repeats fits in small heaps, and leaves a small journal", async () => {
  const job = jobFile(`{ run: ({ row }, { rng }) => ({ x: rng.normal(0, row === 17 ? 10 : 1) }) }`);
  const journal = temporaryFolder();
  const flags = "--json --workers 2 --grid row=0:39:1 --repeat 100000000 --target-error 0.003";
  // Keeping one number for each repeat of the hard row would take 90 MB.
  const env = { SKEIN_HEAP_MB: "64" };
  const ending = await measured(
    skein(["pool", ...flags.split(" "), "--journal", journal, job], { env }),
  );
  expect(lastJson(ending).result.reduce((sum, { repeats }) => sum + repeats, 0)).toBeGreaterThan(
    15e6,
  );
  expect(ending.stderr).not.toMatch(/warning|memory/);
  expect(ending.peakMb).toBeLessThan(750);
  const sizes = readdirSync(journal).map((name) => statSync(join(journal, name)).size);
  expect(sizes.reduce((a, b) => a + b)).toBeLessThan(20_000);
});

test("300 MB of results arrive whole, in little more than 1 GB", async () => {
  const ending = await measured(start([...DENO, bench("large_results.ts"), "300"]));
  expect(lastJson(ending)).toEqual({ right: 30 });
  expect(ending.peakMb).toBeLessThan(1200);
});

test("data is an ordinary array that fills its buffer, as web APIs need", async () => {
  const job = jobFile(`{
    tasks: ["an input that lies before the data"],
    data: () => new Uint8Array(Float64Array.of(1, 2).buffer),
    run: async (_, { data }) =>
      [[...new Float64Array(data.buffer)], (await crypto.subtle.digest("SHA-256", data)).byteLength],
  }`);
  expect((await runJob(job, { workers: 1 })).result).toEqual([[[1, 2], 32]]);
});

test("data arrives whole, though the planner is woken before its piece is written", async () => {
  // The wake-up for one piece can come late, when the next is waiting. This job sends many such.
  const job = jobFile(
    `{
      tasks: 1,
      async data() {
        const waker = new Worker(new URL("waker.mjs", import.meta.url), { workerData: workerData.isWriting });
        await new Promise((resolve) => waker.once("message", resolve));
        return new Uint8Array(new Uint32Array(1e7).map((_, i) => i).buffer);
      },
      run: (_, { data }) => new Uint32Array(data.buffer).every((word, at) => word === at),
    }`,
    `import { Worker, workerData } from "node:worker_threads";`,
  );
  writeFileSync(
    join(job, "../waker.mjs"),
    `import { parentPort, workerData } from "node:worker_threads";
    const isWriting = new Int32Array(workerData);
    parentPort.postMessage(Atomics.notify(isWriting, 0));
    setInterval(() => Atomics.notify(isWriting, 0));`,
  );
  expect((await skein(["pool", "--workers", "1", job]).ended).stdout).toMatch(/^\[\s*true\s*\]/);
});

test("each task gets its own input, wherever a lease starts", async () => {
  const job = jobFile(
    `{ tasks: Array.from({ length: 5000 }, (_, i) => "x".repeat(i % 70) + i), run: (text) => text }`,
  );
  expect((await runJob(job, { workers: 2 })).result).toEqual(
    Array.from({ length: 5000 }, (_, i) => "x".repeat(i % 70) + i),
  );
});

test.each([
  [
    `{ tasks: 1, data: () => new Uint8Array(2 ** 32 + 1), run() {} }`,
    /"data" is too large.* limit is 4294967296/,
  ],
  [`{ tasks: 2e8, run() {} }`, /holds at most 100000000\. Give it a "reduce"/],
])("the job %s is refused at the start", async (source, message) => {
  expect(await skein(["pool", jobFile(source)]).ended).toMatchObject({
    status: 2,
    stderr: expect.stringMatching(message),
  });
});

test.each([
  ["data", `{ tasks: 1, data: () => new Uint8Array(8e6), run() {} }`],
  ["results", `{ tasks: 8, run: () => new Uint8Array(1e6) }`],
])("%s that the temporary folder has no room for end the job with the cause", async (_, source) => {
  const limited = ["sh", "-c", 'trap "" XFSZ; ulimit -f 8000; exec "$@"', "sh"];
  const { status, stderr } = await start([...limited, ...SKEIN, "pool", jobFile(source)], {
    env: { DENO_DIR: temporaryFolder() },
  }).ended;
  expect([status, stderr]).toEqual([
    1,
    expect.stringMatching(/Cannot keep the job's data and results in .*too large.*TMPDIR/),
  ]);
});

test("a worker that can never start fails the job with the reason", async () => {
  // Only the first thread that loads the module survives it.
  const job = jobFile(
    `{ tasks: () => 5, run() {} }`,
    `const mark = new URL("mark", import.meta.url);
    try { Deno.openSync(mark, { createNew: true, write: true }) } catch { Deno.exit(7) }`,
  );
  expect(await skein(["pool", job]).ended).toMatchObject({
    status: 1,
    stderr: expect.stringMatching(/ended \d times.* exited with status 7/),
  });
});

const TABLE = `{
  tasks: Infinity, until: () => { try { return !!Deno.statSync(new URL("stop", import.meta.url)) } catch { return false } },
  data: () => new Uint8Array(new Uint32Array(25e6).map((_, i) => i).buffer),
  async run(i, { data }) {
    if (!globalThis.isChecked) console.log("data is", new Uint32Array(data.buffer).every((word, at) => word === at));
    globalThis.isChecked = true;
    await new Promise((go) => setTimeout(go, 50));
  },
  initial: 0, reduce: (count) => count + 1,
}`;

/** Starts a joiner, and stops the pool's starter once the joiner has some of the data but not all. */
async function interruptTransfer(pool, inviteFile) {
  const cache = temporaryFolder();
  const cached = () => readdirSync(cache, { recursive: true }).length;
  const late = skein(["join", "--workers", "1", "--invite-file", inviteFile], {
    env: { XDG_CACHE_HOME: cache },
  });
  await expect.poll(cached, { interval: 2, timeout: 60_000 }).toBeGreaterThan(5);
  pool.signalAll("SIGSTOP");
  expect(cached()).toBeLessThan(90);
  return late;
}

test.each(["SIGKILL", "SIGSTOP"])(
  "the supplier of data gets %s in mid-transfer, and the joiner finishes from another member",
  async (signal) => {
    const { pool, inviteFile } = await openJob(
      ["--workers", "0", "--failure-timeout", "4s"],
      [],
      jobFile(TABLE),
    );
    // The file comes to name other members too, and this copy leads only to the starter.
    const toStarter = join(temporaryFolder(), "invite");
    cpSync(inviteFile, toStarter);
    await joiner(inviteFile).until(/data is true/);
    const late = await interruptTransfer(pool, toStarter);
    pool.signalAll(signal);
    expect((await late.until(/data is (\w+)/))[0][1]).toBe("true");
  },
);

test("a joiner whose only supplier is killed in mid-transfer says so, and exits", async () => {
  const { pool, inviteFile } = await openJob(["--workers", "0"], [], jobFile(TABLE));
  const late = await interruptTransfer(pool, inviteFile);
  pool.signalAll("SIGKILL");
  expect(await late.ended).toMatchObject({
    status: 1,
    stderr: expect.stringMatching(/pool is gone/),
  });
});

const COLLECTING = `{
  tasks: 400, onError: "skip",
  async run(i, { rng }) {
    if (i === 7) throw new Error("seven");
    if (!globalThis.hasSpoken) console.log(globalThis.hasSpoken = "working in " + globalThis.Deno.pid);
    await new Promise((go) => setTimeout(go, 15));
    return [i, "x".repeat(20_000), rng.normal()];
  },
}`;

function expectCollected({ result, failed }) {
  expect(result.map((value) => value?.[0] ?? "skipped")).toEqual(
    [...Array(400).keys()].with(7, "skipped"),
  );
  expect(failed).toEqual([{ index: 7, message: expect.stringContaining("seven") }]);
}

test("collected results survive chaos, on one node and on two", async () => {
  const job = jobFile(COLLECTING);
  const [one, two] = await Promise.all(
    [1, 2].map((nodes) => runJob(job, { workers: 2, nodes, chaosMs: 500 })),
  );
  expectCollected(one);
  expect(two.result).toEqual(one.result);
});

test("a host that joins late gives every collected result, though the starter is killed", async () => {
  const { pool, inviteFile } = await openJob(["--workers", "1"], [], jobFile(COLLECTING));
  await pool.until(/skein: [1-9]\d*\/400 tasks/);
  const hosts = [joiner(inviteFile), joiner(inviteFile)];
  await Promise.all(hosts.map((host) => host.until(/working in/)));
  pool.signalAll("SIGKILL");
  for (const host of hosts) expectCollected(lastJson(await host.ended));
});

test("a journal only appends results, resumes past a torn or lost end, and refuses a damaged start", async () => {
  const [job, folder] = [jobFile(COLLECTING), temporaryFolder()];
  const results = join(folder, "journal.results");
  const run = () => skein(["pool", "--json", "--workers", "2", "--journal", folder, job]);
  const first = run();
  await expect.poll(() => readdirSync(folder), { timeout: 30_000 }).toContain("journal");
  first.signalAll("SIGKILL");
  await first.ended;
  const early = readFileSync(results).subarray(0, 20_000);
  writeFileSync(results, Buffer.alloc(5000, 0x41), { flag: "a" });
  const second = await run().ended;
  expect(second.stderr).toMatch(/resuming from the journal, with [1-9]/);
  expectCollected(lastJson(second));
  expect(readFileSync(results).subarray(0, 20_000)).toEqual(early);
  expect(statSync(join(folder, "journal")).size).toBeLessThan(5000);

  const whole = readFileSync(results);
  for (
    const damaged of [Buffer.from(whole).fill(1, 9000, 9001), Buffer.from(whole).fill(0x43, 8, 9)]
  ) {
    writeFileSync(results, damaged);
    expect(await run().ended).toMatchObject({
      status: 1,
      stderr: expect.stringContaining("journal.results is damaged"),
    });
    expect(readFileSync(results).equals(damaged)).toBe(true);
  }

  writeFileSync(results, whole.subarray(0, whole.length - 100_000));
  const third = await run().ended;
  expect(third.stderr).toMatch(/results are damaged after the first [1-9]\d* tasks/);
  expect(lastJson(third).result).toEqual(lastJson(second).result);
});

test("no process or file of a job is left when all its processes are killed", async () => {
  const tmp = temporaryFolder();
  const pool = skein(["pool", "--workers", "1", jobFile(TABLE)], { env: { TMPDIR: tmp } });
  await pool.until(/data is true/);
  expect(childrenOf(pool.pid)).toHaveLength(1);
  pool.signalAll("SIGKILL");
  await pool.ended;
  // The node's reaper removes the copy of the job's source, once it has seen the node end.
  await expect.poll(() => readdirSync(tmp), { timeout: 30_000 }).toEqual([]);
});
