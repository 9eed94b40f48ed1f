// Commands that cannot start, that print much, and that save their own state.
import { createHash } from "node:crypto";
import { chmodSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { watchMemory } from "../../bench/resident.ts";
import { resegmented } from "../../src/cluster/result.ts";
import { pack } from "../../src/collectives/bundle.ts";
import { collect, ResultLog } from "../../src/pool/results/result_log.ts";
import { MemoryStorage } from "../../src/runtime/storage/storage.ts";
import { encode } from "../../src/wire/codec.ts";
import { workspace } from "../support/pools.ts";
import { SKEIN, start } from "../support/processes.ts";
import { SLOW } from "../support/tags.ts";

const hashOf = (bytes) => createHash("sha256").update(bytes).digest("hex");
const foreign = new Uint8Array(200);
foreign.set([0x7f, 69, 76, 70, 2, 1, 1]);
foreign.set([2, 0, 0xf3], 16);

test.each([
  ["a Windows line end", "#!/bin/sh\r\necho hi\r\n", /#! line ends in a carriage return/],
  ["one after env", "#!/usr/bin/env sh\r\necho hi\r\n", /#! line ends in a carriage return/],
  [
    "a missing interpreter",
    "#!/opt/none/perl\n",
    /names "\/opt\/none\/perl", which this host lacks/,
  ],
  ["a byte-order mark", "\ufeff#!/bin/none\nexit 3\n", /byte-order mark before its #! line/],
  ["code for another processor", foreign, /built for another processor or system/],
])("a program with %s says why it cannot start", async (_, contents, cause) => {
  const { cwd, run } = workspace();
  writeFileSync(join(cwd, "sim"), contents);
  chmodSync(join(cwd, "sim"), 0o755);
  const { status, stderr } = await run("map --tasks 1 --retries 0 -- ./sim");
  expect([status, stderr]).toEqual([1, expect.stringMatching(cause)]);
});

test("an argument that is too long, or names a file that was not shipped, is explained", async () => {
  const { run } = workspace({ "a.txt": "hi", "names": "a.txt\n", "long": "x".repeat(3e6) });
  expect((await run("map --retries 0 --input names -- cat {}")).stderr).toContain(
    "Give the whole path of a.txt, or ship it with --file",
  );
  expect((await run("map --retries 0 --input long -- echo {}")).stderr).toContain(
    "its arguments are longer than the system allows",
  );
});

test("NaN, as Python prints it, is a number with --parse-json", async () => {
  const { run, read } = workspace({ sim: `#!/bin/sh\necho '{"energy": NaN, "steps": 10}'` });
  await run("map --tasks 1 --parse-json --output out.csv -- ./sim");
  expect(read("out.csv")).toBe("input,energy,steps,error\n0,NaN,10,\n");
});

function logOf(...values) {
  const log = new ResultLog(new MemoryStorage());
  for (const [start, value] of values.entries()) {
    log.append({ start, count: 1, bundle: pack([{ from: 0, to: 0, ...encode(value) }]) });
  }
  return log;
}

test("a long result is copied in pieces, which are joined only if they have one source", () => {
  const [one, other] = [1, 2].map((byte) => new Uint8Array(5e6).fill(byte));
  const [first, second] = [logOf("a", one, "b", one), logOf("a", other)];
  const copy = logOf();
  for (const segment of resegmented(first.from(0), 3)) {
    expect(segment.bundle.length).toBeLessThan(3e6);
    copy.append(segment);
  }
  expect(collect(copy).map(hashOf)).toEqual(["a", one, "b"].map(hashOf));
  const mixed = logOf("a");
  mixed.append(first.read(1), "first");
  while (mixed.length < 2) mixed.append(second.read(1, 2, mixed.partialBytes), "second");
  expect(hashOf(collect(mixed)[1])).toBe(hashOf(other));
});

/** Odd tasks print and leave 6 MB, with a letter of two bytes across every megabyte's end. */
const LONG = `#!/bin/sh
yes "é$1" | tr -d '\\n' | head -c $((3 + $1 % 2 * 6000000)) | tee made`;
const printedBy = (index) => `é${index}`.repeat(1 + index % 2 * 2e6);

test(
  "long output and files arrive whole from a joiner, and again from the journal",
  SLOW,
  async () => {
    const starter = workspace({ sim: LONG });
    const line = "map --tasks 5 --workers 0 --invite-file invite --journal state --collect made";
    const pool = starter.start(`${line} --verify 100% -- ./sim {index}`);
    await pool.until(/others can join/);
    workspace().start(["join", "--allow-run", "--invite-file", join(starter.cwd, "invite")]);
    const expected = hashOf([0, 1, 2, 3, 4].map(printedBy).join(""));
    expect(hashOf((await pool.ended).stdout)).toBe(expected);
    expect(hashOf(starter.read("results/3/made"))).toBe(hashOf(printedBy(3)));
    const again = await starter.run(`${line} -- ./sim {index}`);
    expect([again.status, hashOf(again.stdout)]).toEqual([0, expected]);
    await starter.run(`${line} --output out.csv -- ./sim {index}`);
    expect(hashOf(starter.read("out.csv").split("\n")[2])).toBe(hashOf(`1,${printedBy(1)},`));
  },
);

test("long output is the same while nodes are killed", SLOW, async () => {
  const { run } = workspace({ sim: `${LONG}; sleep 0.3` });
  const flags = "--tasks 10 --nodes 3 --workers 3 --chaos 700ms";
  const { stdout, stderr } = await run(`map ${flags} -- ./sim {index}`);
  expect(stderr).toMatch(/master's node was killed/);
  expect(hashOf(stdout)).toBe(
    hashOf(Array.from({ length: 10 }, (_, at) => printedBy(at)).join("")),
  );
});

test("no process holds a command's output of 600 MB", SLOW, async () => {
  const line = `"$0" map --tasks 1 -- head -c 600000000 /dev/zero | wc -c`;
  const pipeline = start(["sh", "-c", line, ...SKEIN]);
  const stop = watchMemory(pipeline.pid);
  const { stdout } = await pipeline.ended;
  const { largestMb } = stop();
  expect(stdout).toBe("600000000\n");
  expect(largestMb).toBeGreaterThan(10);
  expect(largestMb).toBeLessThan(400);
});

test("a failed try's next one finds the state files, and another task does not", async () => {
  const { cwd, run } = workspace({
    sim: `#!/bin/sh
      if [ -e saved/state ]; then cat saved/state; exit; fi
      mkdir saved; echo "state of $1" > saved/state
      until [ -e "$JOURNAL/journal.task-$1" ]; do sleep 0.05; done
      exit 1`,
  });
  const flags =
    "--tasks 2 --workers 1 --journal state --checkpoint saved --checkpoint-interval 50ms";
  const { stdout } = await run(`map ${flags} -- ./sim {index}`, { JOURNAL: join(cwd, "state") });
  expect(stdout).toBe("state of 0\nstate of 1\n");
  expect(readFileSync(join(cwd, "state/journal"), "latin1")).toMatch(/^skein-journal 6\n/);
});
