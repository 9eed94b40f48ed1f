// Damaged data, text that would steer a terminal, and each side of the limits.
import { Buffer } from "node:buffer";
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, onTestFinished, test } from "vitest";
import { startMesh } from "../../src/transport/libp2p/host_mesh.ts";
import { formatInvite, newSecret, parseInvite } from "../../src/transport/invite.ts";
import { encodePacket } from "../../src/transport/link.ts";
import { MAX_BUNDLE_BYTES } from "../../src/wire/limits.ts";
import { quietEvents } from "../support/meshes.ts";
import { expectedSums, jobFile, joiner, openJob } from "../support/pools.ts";
import { DENO, lastJson, SKEIN, skein, start, temporaryFolder } from "../support/processes.ts";
import { SLOW } from "../support/tags.ts";

/** Each process may have this much memory to write to, and this much processor time. */
const capped = (command, mib = 1024) =>
  start(["prlimit", `--data=${mib * 2 ** 20}`, "--cpu=30", ...command]);

test("damaged input gets a clean error from every decoder, in little memory", SLOW, async () => {
  const ending = await capped([...DENO, "test/fuzz/main.ts", "1500"]).ended;
  expect([ending.status, ending.stderr]).toEqual([0, ""]);
  const { counts, peakMiB } = lastJson(ending);
  expect(Object.keys(counts)).toHaveLength(6);
  for (const { taken, refused } of Object.values(counts)) {
    expect(taken).toBeGreaterThan(0);
    expect(refused).toBeGreaterThan(500);
  }
  expect(peakMiB).toBeLessThan(400);
});

test("a malformed frame, or an absurd length, costs its link and nothing more", async () => {
  const { pool, inviteFile } = await openJob(["--workers", "0"], ["50"]);
  const { secret, addresses } = parseInvite(readFileSync(inviteFile, "utf8"));
  const damaged = [
    (from, to) => encodePacket({ flags: 0, from, to, seq: 1, ack: 0 }, [new Uint8Array(64)]),
    () => Uint8Array.of(255, 255, 255, 255),
  ];
  for (const [id, bytes] of damaged.entries()) {
    const mesh = await startMesh(id, { secret });
    onTestFinished(() => mesh.stop());
    const closed = new Promise((closed) => mesh.events = { ...quietEvents, closed });
    let host;
    await mesh.join(addresses, undefined, ({ node }) => host = node);
    mesh.write(host, bytes(id, host));
    await closed;
    await pool.until(`node ${id} is expelled. Received malformed data`);
  }
  joiner(inviteFile);
  const ending = await pool.ended;
  expect(lastJson(ending).result).toEqual(expectedSums(50));
  expect(ending.stderr).not.toMatch(/was lost|[1-9] nodes? lost/);
});

test("an invite of another version is told so", async () => {
  const invite = formatInvite({ secret: newSecret(), addresses: ["/ip4/127.0.0.1/tcp/1"] });
  const { stderr } = await skein(["join", invite.replace("skein1", "skein2")]).ended;
  expect(stderr).toContain("The invite is from another version of Skein");
});

describe("no control sequence from another host reaches a terminal", () => {
  const TEXT = "\u001b]0;owned\u0007\u009b2J\u202e";
  const expectHarmless = ({ stdout, stderr }) =>
    expect(stdout + stderr).not.toMatch(/(?!\n)\p{Cc}|\u202e/u);

  test("by a pool's names, output, errors or result", async () => {
    const job = jobFile(
      `{ tasks: 2, onError: "skip", reduce: (a, b) => b ?? a, initial: "", run(index) {
        console.log("said", TEXT);
        if (index === 0) throw new Error(TEXT);
        return TEXT;
      } }`,
      `const TEXT = ${JSON.stringify(TEXT)};`,
    );
    const inviteFile = join(temporaryFolder(), "invite");
    const pool = skein(["pool", "--workers", "0", "--invite-file", inviteFile, job]);
    await pool.until("others can join");
    const guest = skein(["join", "--workers", "1", "--name", TEXT, "--invite-file", inviteFile]);
    const endings = [await pool.ended, await guest.ended];
    endings.forEach(expectHarmless);
    expect(endings[0].stdout).toContain("owned");
    expect(endings[1].stdout).toContain("said \\u001b]0;owned");
  });

  test("by a program's output or exception", async () => {
    const text = JSON.stringify(TEXT);
    const program = jobFile(`() => { console.log(${text}); throw new Error(${text}); }`);
    const flags = ["--invite-file", join(temporaryFolder(), "invite")];
    const job = skein(["run", "-n", "1", ...flags, program]);
    await job.until("waiting for");
    const guest = skein(["join", "--workers", "1", ...flags]);
    const ending = await job.ended;
    [ending, await guest.ended].forEach(expectHarmless);
    expect([ending.stdout, ending.stderr]).toEqual(Array(2).fill(expect.stringContaining("owned")));
  });
});

describe("past a limit, in little memory and time", () => {
  test.each([
    [["run", "-n", "65536", "--nodes", "300"], "ranks must be a whole number from 1 to 65535"],
    [["run", "-n", "257"], "it holds 256. Use more nodes"],
    [["run", "-n", "2000", "--nodes", "1025"], "nodes must be a whole number from 1 to 1024"],
    [["sim", "-n", "9999999999"], "from 1 to 65535"],
    [["pool", "--workers", "9999999999"], "workers must be a whole number from 0 to 255"],
    [["run", "--hostfile", "/dev/zero"], "it has more than 8388608 bytes"],
  ])("skein %j is refused", async (args, message) => {
    const { status, stderr } = await capped([...SKEIN, ...args, "examples/hello.ts"]).ended;
    expect([status, stderr]).toEqual([2, expect.stringContaining(message)]);
  });

  test("a bundle is refused", SLOW, async () => {
    const job = jobFile("{ tasks: 1, run: () => data.length }", 'import data from "./data.js";');
    const data = [
      Buffer.from('export default "'),
      Buffer.alloc(MAX_BUNDLE_BYTES, "x"),
      Buffer.from('"'),
    ];
    writeFileSync(join(job, "../data.js"), Buffer.concat(data));
    const flags = ["--invite-file", join(temporaryFolder(), "invite")];
    const { status, stderr } = await capped([...SKEIN, "run", "-n", "1", ...flags, job], 2048)
      .ended;
    expect([status, stderr]).toEqual([2, expect.stringContaining("the limit is 67108864")]);
  });

  test.each([
    ["message", "Cannot send 2146435073 bytes: a message holds at most 2146435072", 4096],
    ["communicators", "this rank has 65536. Call free() on some first", 2048],
    ["operations", "1000000 are unfinished. Await some first", 2048],
  ])("a rank gets an error for its %s, and can go on", SLOW, async (name, message, mib) => {
    const args = ["run", "-n", "1", "test/fixtures/programs/limits.ts", name];
    const { status, stdout } = await capped([...SKEIN, ...args], mib).ended;
    expect([status, stdout]).toEqual([0, expect.stringContaining(`${message}\nstill works\n`)]);
  });
});
