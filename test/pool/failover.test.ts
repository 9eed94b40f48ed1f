import { copyFileSync, cpSync, readdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { runJob } from "../support/installed.ts";
import { createRng } from "../../src/random/rng.ts";
import { randomStream } from "../../src/random/random.ts";
import { expectedSums, GATED, joiner, openJob, SUMS } from "../support/pools.ts";
import { lastJson, ROOT, skein, temporaryFolder } from "../support/processes.ts";
import { SLOW } from "../support/tags.ts";

const SOME_DONE = /skein: [1-9][\d,]*\/[\d,]+ tasks/;

test(
  "the starter is killed, then the next master, and the rest finish with the same bits",
  SLOW,
  async () => {
    const { pool, inviteFile } = await openJob(["--workers", "0"], ["2400", "10"]);
    const invites = ["a", "b"].map((name) => join(temporaryFolder(), name));
    const hosts = invites.map((file, at) =>
      joiner(inviteFile, ["--name", `host ${at}`, "--write-invite", file])
    );
    await Promise.all(hosts.map((host) => host.until(SOME_DONE)));
    pool.signalAll("SIGKILL");
    const heir = await Promise.any(
      hosts.map((host, at) => host.until(/master is now on this host/).then(() => at)),
    );
    // The starter's own address is dead, but a member's invite is current.
    const late = joiner(invites[1 - heir]);
    await late.until(/working in/);
    const status = lastJson(
      await skein(["status", "--json", "--invite-file", invites[1 - heir]]).ended,
    );
    expect(status).toMatchObject({ job: "sums.ts", total: 2400, losses: 1 });
    expect(status.hosts.filter(({ hasMaster }) => hasMaster).map(({ name }) => name)).toEqual([
      `host ${heir}`,
    ]);
    hosts[heir].signalAll("SIGKILL");
    for (const ending of [await hosts[1 - heir].ended, await late.ended]) {
      expect([ending.status, lastJson(ending).result]).toEqual([0, expectedSums(2400)]);
    }
  },
);

test("SIGTERM on the starter hands the job over, with no timeout to wait for", async () => {
  const gate = join(temporaryFolder(), "gate");
  const flags = ["--workers", "0", "--failure-timeout", "1h"];
  const { pool, inviteFile } = await openJob(flags, ["900", "400", gate], GATED);
  const helper = joiner(inviteFile, [`--allow-read=${gate}`]);
  await helper.until(/began task 400 /);
  const printed = await skein(["status", "--print-invite", "--invite-file", inviteFile]).ended;
  pool.signalAll("SIGTERM");
  expect(await pool.ended).toMatchObject({
    status: 0,
    stdout: expect.stringContaining('{"status":"left"}'),
  });
  expect((await skein(["status", printed.stdout]).ended).stdout).toMatch(
    /sums\.ts: \d+ of 900 tasks done/,
  );
  writeFileSync(gate, "");
  expect(lastJson(await helper.ended).result).toEqual(expectedSums(900));
});

test("a lone node that chaos keeps killing goes on from its supervisor's copy", SLOW, async () => {
  const ending = await skein([
    "pool",
    "--json",
    "--workers",
    "2",
    "--chaos",
    "300ms",
    SUMS,
    "150",
    "10",
  ]).ended;
  expect(ending.stderr).toMatch(/the master's node was killed/);
  expect(lastJson(ending).result).toEqual(expectedSums(150));
});

test(
  "after every process is killed, one in mid-write, the same command resumes",
  SLOW,
  async () => {
    const folder = temporaryFolder();
    const run = () =>
      skein(["pool", "--json", "--workers", "2", "--journal", folder, SUMS, "900", "10"]);
    const first = run();
    await first.until(SOME_DONE);
    await expect.poll(() => readdirSync(folder), { timeout: 30_000 }).toContain("journal");
    first.signalAll("SIGKILL");
    await first.ended;
    writeFileSync(
      join(folder, "journal.1.tmp"),
      readFileSync(join(folder, "journal")).subarray(0, 90),
    );
    const second = await run().ended;
    expect(second.stderr).toMatch(/resuming from the journal, with [1-9]\d* tasks? done/);
    expect([lastJson(second).result, readdirSync(folder)]).toEqual([expectedSums(900), [
      "journal",
    ]]);
    const third = await run().ended;
    expect([third.stdout.includes("working in"), lastJson(third)]).toEqual([
      false,
      lastJson(second),
    ]);
  },
);

test("a journal of another run, or a damaged one, is refused and left as it is", SLOW, async () => {
  const folder = temporaryFolder();
  const [job, helper, journal] = ["job.ts", "helper.ts", "journal"].map((name) =>
    join(folder, name)
  );
  const source = `import { step } from "./helper.ts";
    export default { tasks: () => [Deno.readTextFileSync(new URL("input", import.meta.url))], run: () => step };`;
  const refusal = async (options = {}) => {
    const before = readFileSync(journal);
    const error = await runJob(job, { journal: folder, workers: 1, ...options }).catch((error) =>
      error
    );
    expect(readFileSync(journal)).toEqual(before);
    return error.message;
  };
  writeFileSync(job, source);
  writeFileSync(helper, "export const step = 1;");
  writeFileSync(join(folder, "input"), "a");
  await runJob(job, { journal: folder, workers: 1 });
  expect(await refusal({ seed: 1 })).toMatch(/another seed: 0, not 1/);
  expect(await refusal({ args: ["x"] })).toMatch(/other arguments: \[\], not \["x"\]/);
  writeFileSync(join(folder, "input"), "b");
  expect(await refusal()).toMatch(/other tasks or data/);
  writeFileSync(helper, "export const step = 2;");
  expect(await refusal()).toMatch(/other code/);
  writeFileSync(journal, readFileSync(journal).subarray(0, -1));
  expect(await refusal()).toMatch(/damaged.*To start anew, move the folder away/);
  writeFileSync(journal, "skein-journal 7\n");
  expect(await refusal()).toMatch(/version 7, from a newer Skein/);
});

test.each([1, 2])(
  "a journal of version %i opens, whole, and again once it has been rewritten",
  async (version) => {
    const folder = temporaryFolder();
    cpSync(join(ROOT, `test/fixtures/samples/journal_v${version}`), folder, { recursive: true });
    copyFileSync(join(folder, "job.txt"), join(folder, "job.ts"));
    // Were any stored task run again, its value would now say "later".
    const { result, failed } = await runJob(join(folder, "job.ts"), {
      journal: folder,
      workers: 1,
    });
    expect(result).toEqual([new Map([[0n, "stored"]]), undefined, "later", Float64Array.of(3), {
      stored: 4,
    }]);
    expect(failed).toEqual([{ index: 1, message: expect.stringContaining("stored failure") }]);
    expect(await runJob(join(folder, "job.ts"), { journal: folder })).toEqual({
      result,
      failed,
      tasks: 5,
    });
  },
);

test("a journal of version 3 opens whole, in mid-retry and with a task's checkpoint", async () => {
  const folder = temporaryFolder();
  cpSync(join(ROOT, "test/fixtures/samples/journal_v3"), folder, { recursive: true });
  copyFileSync(join(folder, "job.txt"), join(folder, "job.ts"));
  const [rng, random] = [createRng(0, 3), randomStream(0, 3)];
  const [, draws] = [0, 1].map(() => [rng.uniform(), rng.normal(), random.normal()]);
  const { result } = await runJob(join(folder, "job.ts"), { journal: folder, workers: 1 });
  expect(result).toEqual(["first", "second", "first", [{ saved: "second" }, draws], "first"]);
});

test.each([[false, "stored"], [true, "again"]])(
  "a journal of version 4 opens whole, or up to its damage (%s)",
  async (isDamaged, last) => {
    const folder = temporaryFolder();
    cpSync(join(ROOT, "test/fixtures/samples/journal_v4"), folder, { recursive: true });
    copyFileSync(join(folder, "job.txt"), join(folder, "job.ts"));
    const results = join(folder, "journal.results");
    if (isDamaged) writeFileSync(results, readFileSync(results).subarray(0, -20));
    const { result } = await runJob(join(folder, "job.ts"), { journal: folder, workers: 1 });
    expect(result).toEqual(["stored", "stored", last]);
  },
);

test("a journal of commands, of version 3, opens with their output and files", async () => {
  const cwd = temporaryFolder();
  cpSync(join(ROOT, "test/fixtures/samples/journal_v3_commands"), cwd, { recursive: true });
  const flags = "map --journal . --tasks 2 --collect made -- sh -c".split(" ");
  // The journal was left by a run with WORD=stored.
  const { stdout } = await skein([...flags, "echo $WORD {} | tee made"], { cwd }).ended;
  expect([stdout, readFileSync(join(cwd, "results/1/made"), "utf8")]).toEqual([
    "stored 0\nstored 1\n",
    "stored 1\n",
  ]);
});
