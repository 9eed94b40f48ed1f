import { Buffer } from "node:buffer";
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { parseHostfile } from "../../src/runtime/hosts/hostfile.ts";
import { dealOut } from "../../src/runtime/hosts/shares.ts";
import { expandCounts } from "../../src/runtime/hosts/slurm.ts";
import { decodeText } from "../../src/runtime/storage/text_file.ts";
import { skein, temporaryFolder } from "../support/processes.ts";
import { SLOW } from "../support/tags.ts";

describe("a hostfile", () => {
  const text = [
    "# the lab",
    "a",
    "",
    "b slots=4 max_slots=8  # new",
    "\tc:2",
    "ada@d slots = 3",
    "a",
    "e max_slots=8",
    "f slots_max=6 port=2222",
    "fe80::1 slots=2",
    "[2001:db8::1]:5",
  ].join("\n");
  const utf16 = Buffer.from(`\ufeff${text}`, "utf16le");

  test.each([
    ["UTF-8", Buffer.from(text)],
    ["CRLF and a byte-order mark", Buffer.from(`\ufeff${text.replaceAll("\n", "\r\n")}\r\n`)],
    ["UTF-16LE", utf16],
    ["UTF-16BE", Buffer.from(utf16).swap16()],
  ])("is read in %s", (_, bytes) => {
    expect(parseHostfile(decodeText(bytes), "hosts").map(({ name, slots }) => `${name} ${slots}`))
      .toEqual(
        ["a 2", "b 4", "c 2", "ada@d 3", "e 8", "f 6", "fe80::1 2", "2001:db8::1 5"],
      );
  });

  test.each([
    ["-oProxyCommand=x", 'must not start with "-"'],
    ["-l@b", 'must not start with "-"'],
    ["b slots=0", "slots must be"],
    ["b:many", "slots must be"],
    ["b port=ssh", "is not a port"],
    ["b c", "is not a setting"],
    ["$(b)", "is not a host's name"],
  ])("names the line of %s", (line, cause) => {
    const reading = () => parseHostfile(`a\n\n${line}`, "hosts");
    expect(reading).toThrow(/^hosts, line 3: /);
    expect(reading).toThrow(cause);
  });
});

test("ranks fill the slots in order, and then again", () => {
  const hosts = expandCounts("2(x2),1").map((slots) => ({ slots }));
  expect([3, 5, 8].map((count) => dealOut(count, hosts))).toEqual([[2, 1, 0], [2, 2, 1], [
    4,
    3,
    1,
  ]]);
});

test("a host name that starts with - is refused before anything is run", async () => {
  const { status, stderr } = await skein(["run", "--host=-oProxyCommand=x", "examples/hello.ts"])
    .ended;
  expect(stderr).toContain('must not start with "-"');
  expect(status).toBe(2);
});

test(
  "only eight ssh logins are under way at once, and a host that never answers is named",
  SLOW,
  async () => {
    const folder = temporaryFolder();
    writeFileSync(join(folder, "mute"), 'echo "$1" >> "$0.log"; exec cat > /dev/null');
    const names = Array.from({ length: 20 }, (_, at) => `host${at}`);
    const flags = ["-n", "20", "--host", names.join(), "--ssh", `sh '${join(folder, "mute")}'`];
    const { status, stderr } = await skein(["run", ...flags, "examples/hello.ts"]).ended;
    expect([status, stderr]).toEqual([1, expect.stringMatching(/host[0-7]: no answer/)]);
    expect(readFileSync(join(folder, "mute.log"), "utf8").trim().split("\n").sort())
      .toEqual(names.slice(0, 8));
  },
);

test("ranks arrive by skein join in a sandbox, and a later joiner is a spare", async () => {
  const flags = ["--invite-file", join(temporaryFolder(), "invite")];
  const job = skein(["run", "-n", "2", ...flags, "test/fixtures/programs/guests.ts"]);
  const joiner = () => skein(["join", "--workers", "1", ...flags], { cwd: temporaryFolder() });
  await job.until("waiting for 2 ranks");
  const first = joiner();
  await job.until("1 of 2 ranks");
  const second = joiner();
  await job.until("^counted 2", 2);
  const spare = joiner();
  await job.until("has come, with 1 spare");
  second.signalAll("SIGKILL");
  const { status, stdout } = await job.ended;
  expect(stdout.match(/is confined/g)).toHaveLength(2);
  expect(stdout.match(/^origins start,rebuild$/gm)).toHaveLength(2);
  expect([status, (await first.ended).status, (await spare.ended).status]).toEqual([0, 0, 0]);
});
