// Gives damaged input to each decoder, and prints how often it was taken and how often refused.
//   deno run -A test/fuzz/main.ts [CASES] [FIRST_SEED] [DECODER]
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import process from "node:process";
import { checkIdentity } from "../../src/pool/supervisor/resume.ts";
import { Journal } from "../../src/pool/journal/journal.ts";
import { readRecordSync } from "../../src/runtime/storage/checkpoint_file.ts";
import { parseHostfile } from "../../src/runtime/hosts/hostfile.ts";
import { decodeText } from "../../src/runtime/storage/text_file.ts";
import { sha256 } from "../../src/runtime/storage/sha256.ts";
import { seededRandom } from "../../src/sim/clock.ts";
import { formatInvite, parseInvite } from "../../src/transport/invite.ts";
import { concat } from "../../src/wire/bytes.ts";
import { fromBytes, toBytes } from "../../src/wire/codec.ts";
import { damageBytes, damageValue, pick } from "./mutate.ts";
import { fuzzPackets } from "./packets.ts";

const utf8 = (text) => new TextEncoder().encode(text);
const folder = mkdtempSync(join(tmpdir(), "skein-fuzz-"));
process.on("exit", () => rmSync(folder, { recursive: true }));

const VALUES = [
  { a: [1, 2.5, "three", null], b: { c: true } },
  [new Map([[1n, new Set([/x/g])]]), new Date(0), Float64Array.of(1), new RangeError("e"), -0],
  Object.assign([], { 5: 1, extra: new ArrayBuffer(3) }),
  ["x".repeat(5000), Array(100).fill(7)],
].map(toBytes);
const INVITE = utf8(formatInvite({ secret: new Uint8Array(32), addresses: ["/ip6/::1/tcp/2"] }));
const HOSTFILE = utf8("# lab\na slots=4\nada@b:2\n[2001:db8::1]:5 max_slots=8\n");

function sample(path) {
  const file = readFileSync(new URL(`../fixtures/samples/${path}`, import.meta.url));
  const [header, title] = /^(.*\n).*\n/.exec(file.toString("latin1"));
  const body = new Uint8Array(file.subarray(header.length));
  const sealed = (body) => concat([utf8(`${title}${sha256(body)}\n`), body]);
  return {
    record: fromBytes(body),
    // With a right checksum too, so that the damage gets past it.
    damaged: (random) =>
      pick(random, [
        () => damageBytes(random, file),
        () => sealed(damageBytes(random, body)),
        () => sealed(toBytes(damageValue(random, fromBytes(body)))),
      ])(),
  };
}

const journal = sample("journal_v1/journal");
const checkpoint = sample("checkpoint_v1/86a31dd41a59-1-0.checkpoint");
const MALFORMED = /^Received malformed data/;

/** Each decoder, and what its refusals say. */
const DECODERS = {
  values: [(random) => fromBytes(damageBytes(random, pick(random, VALUES))), MALFORMED],
  packets: [fuzzPackets, MALFORMED],
  invites: [
    (random) => parseInvite(decodeText(damageBytes(random, INVITE))),
    /^(That is not an invite|The invite is cut off|(The job runs|The invite is from) another version)/,
  ],
  hostfiles: [
    (random) => parseHostfile(decodeText(damageBytes(random, HOSTFILE)), "hosts"),
    /^hosts(, line \d+: (slots must|a name must|".* is not a)| names no host)/s,
  ],
  journals: [async (random) => {
    writeFileSync(join(folder, "journal"), journal.damaged(random));
    const { identity } = journal.record;
    const opened = new Journal(folder, { identity });
    try {
      checkIdentity(opened, identity, () => "", false);
    } finally {
      await opened.close();
    }
  }, /^Cannot use the journal in .*: it (is|has|belongs) /],
  checkpoints: [(random) => {
    writeFileSync(join(folder, "checkpoint"), checkpoint.damaged(random));
    readRecordSync(join(folder, "checkpoint"));
  }, /^it (is|has) /],
};

const [cases = 2000, first = 0] = process.argv.slice(2, 4).map(Number);
const counts = {};
for (const [name, [decode, refusal]] of Object.entries(DECODERS)) {
  if (name !== (process.argv[4] ?? name)) continue;
  const count = counts[name] = { taken: 0, refused: 0 };
  for (let seed = first; seed < first + cases; seed++) {
    try {
      await decode(seededRandom(seed, 0));
      count.taken++;
    } catch (cause) {
      if (!refusal.test(cause.message)) throw new Error(`${name}, seed ${seed}`, { cause });
      count.refused++;
    }
  }
}
const peakMiB = Math.round(
  /VmHWM:\s*(\d+)/.exec(readFileSync("/proc/self/status", "utf8"))[1] / 1024,
);
console.log(JSON.stringify({ counts, peakMiB }));
