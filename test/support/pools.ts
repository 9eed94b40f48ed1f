import { existsSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import sin from "@stdlib/math-base-special-sin";
import { randomStream } from "../../src/random/random.ts";
import { add, summary } from "../../stats.ts";
import { skein, temporaryFolder } from "./processes.ts";

export const SUMS = "test/fixtures/jobs/sums.ts";
export const GATED = "test/fixtures/jobs/gated_sums.ts";
export const DRAWS_JOB = "test/fixtures/jobs/draws.ts";
/** What that job gives, on every engine and in every release. */
export const DRAWS = { count: 60, mean: 2274500046.0333333, variance: 1377082005797023200 };
export const FAST_BITS_JOB = "test/fixtures/jobs/fast_bits.ts";
/** The same for that one. */
export const FAST_BITS = JSON.parse(
  readFileSync(new URL("../fixtures/samples/fast_math_v1.json", import.meta.url), "utf8"),
);

/** What a study's row of plain numbers gives, computed by one loop. */
export function expectedRow(draw, targetOf, most = Infinity) {
  const values = summary();
  const isMet = () => values.count >= 30 && values.standardError <= targetOf(values);
  while (!isMet() && values.count < most) add(values, draw(values.count));
  return {
    "repeats": values.count,
    "targetMet": isMet(),
    "value.mean": values.mean,
    "value.standardError": values.standardError,
  };
}

/** What the job of sums gives, computed by one loop. */
export function expectedSums(count, seed = 0) {
  let sum = 0;
  for (let index = 0; index < count; index++) {
    const random = randomStream(seed, index);
    sum += sin(random.normal()) * Number(`1e${index % 12}`) + random();
  }
  return { sum, count };
}

export function jobFile(source, preamble = "") {
  const file = join(temporaryFolder(), "job.ts");
  writeFileSync(file, `${preamble}\nexport default ${source};`);
  return file;
}

/** Starts a pool that others can join. */
export async function openJob(flags, args, job = SUMS) {
  const inviteFile = join(temporaryFolder(), "invite");
  const pool = skein(["pool", "--json", "--invite-file", inviteFile, ...flags, job, ...args]);
  await pool.until(/others can join/);
  return { pool, inviteFile };
}

export const joiner = (inviteFile, flags = []) =>
  skein(["join", "--json", "--workers", "1", "--invite-file", inviteFile, ...flags]);

/** The processes that a process has started. */
export const childrenOf = (pid) =>
  readFileSync(`/proc/${pid}/task/${pid}/children`, "utf8").split(" ").filter(Boolean).map(Number);

/** A folder with these files, and ways to run the command in it and to read what it leaves. */
export function workspace(files = {}) {
  const cwd = temporaryFolder();
  const write = (name, text) =>
    writeFileSync(join(cwd, name), text, { mode: text.startsWith("#!") ? 0o755 : 0o644 });
  for (const [name, text] of Object.entries(files)) write(name, text);
  const start = (args, env = {}) =>
    skein(typeof args === "string" ? args.split(" ") : args, { cwd, env });
  const read = (name) => existsSync(join(cwd, name)) ? readFileSync(join(cwd, name), "utf8") : "";
  return { cwd, write, read, start, run: (args, env) => start(args, env).ended };
}
