// The checkpoint files in a host's cache folder, and the code that a run keeps from its launch.
import { readdirSync, rmSync, statSync, truncateSync, utimesSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { formatRun } from "../../src/program/checkpoints/cache.ts";
import { CacheFiles } from "../../src/program/checkpoints/cache_files.ts";
import { CacheServer } from "../../src/program/checkpoints/cache_server.ts";
import { skein, temporaryFolder } from "../support/processes.ts";
import { folderWith } from "../support/projects.ts";

const PROGRAM = "a".repeat(40);
const runAt = (startedAtMs, origin = "1") => formatRun({ startedAtMs, ranks: 1, origin, salt: 0 });
function save(files, number, rest = {}) {
  const loan = { length: 1, read: () => Promise.resolve(Uint8Array.of(number)) };
  return files.write({ number, nonce: 5, owners: [0], ...rest }, [{ owner: 0, loan }], 1);
}

test("a part is private, replaces older ones, and is removed if it is damaged", async () => {
  const files = new CacheFiles(temporaryFolder(), PROGRAM, runAt(1));
  for (const number of [1, 2]) await save(files, number);
  await save(files, 3, { removesNumbers: [0, 2] });
  const parts = (await files.list()).sort((a, b) => a.number - b.number);
  expect(await Promise.all(parts.map((part) => files.read(part)))).toEqual([
    Uint8Array.of(2),
    Uint8Array.of(3),
  ]);
  const path = join(files.root, PROGRAM, runAt(1), "3-5-1-0.checkpoint");
  expect([path, files.root].map((one) => statSync(one).mode & 0o777)).toEqual([0o600, 0o700]);
  truncateSync(path, 100);
  await expect(files.read(parts[1])).rejects.toThrow("torn");
  expect(await files.list()).toEqual([parts[0]]);
});

test("old runs age out, and a success spares the runs of other folders", async () => {
  const cache = temporaryFolder();
  const runs = [runAt(1), runAt(2), runAt(3), runAt(4, "2"), runAt(5, "3")];
  for (const run of runs) await save(new CacheFiles(cache, PROGRAM, run), 1);
  const folder = join(cache, "checkpoints", PROGRAM);
  const eightDaysAgo = Date.now() / 1000 - 8 * 24 * 3600;
  utimesSync(join(folder, runs[4]), eightDaysAgo, eightDaysAgo);
  const own = new CacheFiles(cache, PROGRAM, runAt(9));
  await own.removeOld();
  expect(readdirSync(folder).sort()).toEqual(runs.slice(1, 4));
  await own.discard();
  expect(readdirSync(folder)).toEqual([runs[3]]);
});

test("a run that has succeeded counts as alive until its files have gone", async () => {
  const cache = temporaryFolder();
  const [own, other] = [1, 2].map((time) => new CacheFiles(cache, PROGRAM, runAt(time)));
  const unlock = await own.lock();
  await save(own, 1);
  expect(await other.isAlive(own.run)).toBe(true);
  let left;
  await own.discard(undefined, async () => {
    await unlock();
    left = await other.list();
  });
  expect([left, readdirSync(own.root)]).toEqual([[], []]);
});

test("a request cannot name a file outside the cache folder", () => {
  const server = new CacheServer({});
  const write = { number: 1, nonce: 1, owners: [0], parts: [] };
  for (
    const request of [
      { type: "list", program: "../..", run: runAt(1) },
      { type: "write", program: PROGRAM, run: "..", write },
      { type: "write", program: PROGRAM, run: runAt(1), write: { ...write, removesRun: ".." } },
    ]
  ) expect(() => server.serve(1, { id: 1, ...request })).toThrow("wrong form");
});

test("after the only node is killed, new ranks run the code of the launch, and get no input", async () => {
  const cwd = folderWith({
    "weight.ts": "export const WEIGHT: number = 1;",
    "program.ts": `import { resilient } from "skein-mpi";
      import { WEIGHT } from "./weight";
      export default resilient(async (comm, run) => {
        if (run.generation > 0) return console.log("sum", await comm.allreduce(WEIGHT, "sum"));
        console.log("pid", Deno.pid);
        await run.sleep(100_000);
      });`,
  });
  const job = skein(["run", "-n", "2", "program.ts"], { cwd, input: true });
  const [[, pid]] = await job.until("^pid (\\d+)", 2);
  writeFileSync(join(cwd, "program.ts"), "throw new Error('edited');");
  rmSync(join(cwd, "weight.ts"));
  Deno.kill(Number(pid), "SIGKILL");
  const { status, stdout, stderr } = await job.ended;
  expect([status, stdout.match(/^sum.*/gm)]).toEqual([0, ["sum 2", "sum 2"]]);
  expect(stderr).toContain("standard input is gone with the first rank 0");
});
