// What a person at the command line relies on: help, forgiving input, and ways to look inside.
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { address, duration } from "../../src/cli/arguments.ts";
import { EXAMPLES } from "../../src/cli/examples.ts";
import { expectedSums, GATED, jobFile, joiner, openJob } from "../support/pools.ts";
import { lastJson, skein, temporaryFolder } from "../support/processes.ts";
import { SLOW } from "../support/tags.ts";

test("every command has help, with examples that use only its own flags", SLOW, async () => {
  const { stdout } = await skein(["--help"]).ended;
  const names = [...stdout.split("Commands:")[1].split("Examples:")[0].matchAll(/^ {2}([\w+]+)/gm)]
    .map(([, name]) => name).filter((name) => name !== "help");
  names.push("cluster start", "cluster stop");
  expect(names.sort()).toEqual(Object.keys(EXAMPLES).sort());
  for (const name of names) {
    const [flags, examples] = (await skein([...name.split(" "), "--help"]).ended).stdout.split(
      "Examples:",
    );
    expect(examples).toContain(`skein ${name}`);
    // The flags of these are the compiler's.
    if (name === "cc" || name === "c++") continue;
    for (const [flag] of examples.matchAll(/(?<= )--?[a-z-]+/g)) expect(flags).toContain(flag);
  }
});

test.each([[["pool", "--wokers", "2", "a.ts"], "--workers"], [["jion"], "join"]])(
  "skein %j gets a suggestion",
  async (args, meant) => {
    const { status, stderr } = await skein(args).ended;
    expect([status, stderr]).toEqual([2, expect.stringContaining(`Did you mean ${meant}?`)]);
  },
);

test("skein init overwrites nothing", async () => {
  const file = join(temporaryFolder(), "new", "mine.ts");
  expect((await skein(["init", "program", file]).ended).status).toBe(0);
  const text = readFileSync(file, "utf8");
  expect(await skein(["init", "job", file]).ended).toMatchObject({
    status: 2,
    stderr: expect.stringContaining("it is there already"),
  });
  expect(readFileSync(file, "utf8")).toBe(text);
});

test("the program that skein init writes survives any death", SLOW, async () => {
  const file = join(temporaryFolder(), "mine.ts");
  await skein(["init", "program", file]).ended;
  expect((await skein(["sim", "--explore", file]).ended).stderr).toContain("no deadlock");
});

test.each([["2s", 2000], ['"500ms"', 500], [" 1.5 Min\r\n", 90_000], ["1m30s", 90_000]])(
  "the duration %j is understood",
  (text, ms) => expect(duration(text)).toBe(ms),
);

test.each(["'10.0.0.5:80'", "“10.0.0.5:80”\n", "/ip4/10.0.0.5/tcp/80"])(
  "the address %j is understood",
  (text) => expect(address(text)).toBe("/ip4/10.0.0.5/tcp/80"),
);

test("an invite that a mail program has quoted and broken still joins", async () => {
  const { pool, inviteFile } = await openJob(["--workers", "0"], ["20"]);
  const invite = readFileSync(inviteFile, "utf8").trim();
  skein(["join", "--workers", "1", `“${invite.slice(0, 30)}`, `> ${invite.slice(30)}”\r\n`]);
  expect(lastJson(await pool.ended).result).toEqual(expectedSums(20));
});

test("SIGUSR2 lists what each rank is waiting for", async () => {
  const program = jobFile(`async (world) => {
    const calls = [() => world.recv({ source: 1, tag: 7 }), () => world.barrier(), () => world.agree(1)];
    const waiting = calls[world.rank]?.();
    console.log("ready");
    while (!waiting);
    await waiting;
  }`);
  const job = skein(["run", "-n", "4", "--nodes", "2", program]);
  await job.until("^ready", 4);
  job.signalAll("SIGUSR2");
  await job.until("rank 3 is computing");
  expect(job.text.stderr.trim().split("\n")).toEqual([
    "skein: rank 0 waits to receive from rank 1, tag 7",
    expect.stringMatching(/^skein: rank 1 waits in .*barrier.* for rank \d/),
    "skein: rank 2 waits in agree() for the ranks that have not called it",
    "skein: rank 3 is computing, or is in an endless loop",
  ]);
});

test("a rank that is asked between two steps of a collective still names it", async () => {
  const program = jobFile(`async (world) => {
    await world.barrier();
    console.log("ready");
    while (true) await world.barrier();
  }`);
  const job = skein(["run", "-n", "2", program]);
  await job.until("^ready", 2);
  for (let round = 1; round <= 20; round++) {
    job.signal("SIGUSR2");
    await job.until("^skein: rank", 2 * round);
  }
  expect(job.text.stderr).toContain("barrier");
  expect(job.text.stderr).not.toContain("outside Skein");
});

test("status names the task that holds up a pool, and SIGUSR2 gives the same", async () => {
  const file = jobFile("{ tasks: 1, run() { console.log('stuck'); while (true); } }");
  const { pool, inviteFile } = await openJob(["--workers", "1", "--name", "lab"], [], file);
  await pool.until("^stuck");
  // The master publishes its status a few times a second.
  const status = async () => (await skein(["status", "--invite-file", inviteFile]).ended).stdout;
  await expect.poll(status, { timeout: 60_000 }).toContain(
    "Waiting for: task 0, with a worker on lab",
  );
  pool.signal("SIGUSR2");
  await pool.until("^skein: .*0 of 1 task done");
});

test("DEBUG=skein:* logs processes and connections, and never the secret", async () => {
  const [inviteFile, gate] = ["invite", "gate"].map((name) => join(temporaryFolder(), name));
  const args = ["pool", "--nodes", "2", "--invite-file", inviteFile, GATED, "4", "0", gate];
  const job = skein(args, { env: { DEBUG: "skein:*" } });
  await job.until("others can join");
  const invite = readFileSync(inviteFile, "utf8");
  // A job does not wait for its second node, so it is held until that has come.
  await job.until("skein:mesh .*is connected to");
  writeFileSync(gate, "");
  const { status, stderr } = await job.ended;
  expect([status, stderr]).toEqual([0, expect.stringMatching(/skein:process .*started \d+/)]);
  expect(stderr).not.toContain(invite.slice(7, 40));
});

test("a job that has no terminal, as under nohup, ignores a hang-up", async () => {
  const { pool, inviteFile } = await openJob(["--workers", "0"], ["20"]);
  pool.signalAll("SIGHUP");
  joiner(inviteFile);
  expect(lastJson(await pool.ended).result).toEqual(expectedSums(20));
});
