import { join } from "node:path";
import process from "node:process";
import sin from "@stdlib/math-base-special-sin";
import { beforeAll, expect, inject, test } from "vitest";
import { randomStream } from "../../src/random/random.ts";
import { DRAWS, DRAWS_JOB, jobFile } from "../support/pools.ts";
import { lastJson, ROOT } from "../support/processes.ts";
import { folderWith, TYPESCRIPT_PROJECT } from "../support/projects.ts";
import { LIBRARY_OUTPUT, newProject } from "./project.ts";

const NODE = process.env.SKEIN_TEST_NODE;
const project = newProject();
const skein = (runtime, ...args) =>
  project.start([NODE, "node_modules/.bin/skein", ...args], { SKEIN_RUNTIME: runtime });

beforeAll(async () => {
  if (!NODE) throw new Error("Set SKEIN_TEST_NODE to the path of Node.js 24");
  expect((await project.setUp(NODE, "--version")).stdout).toMatch(/^v24\./);
  await project.install(inject("tarball"));
});

test("launch, runJob, openPool and the simulator work under Node.js 24", async () => {
  expect(lastJson(await project.start([NODE, "library.mts"]).ended)).toEqual(LIBRARY_OUTPUT);
});

test("so does the command", async () => {
  const [pool, sim] = [
    await skein("node", "pool", "--json", "--nodes", "2", "ep.ts", "S").ended,
    await skein("node", "sim", "shrinks.ts").ended,
  ];
  expect(lastJson(pool).result.pairs).toBe(13_176_389);
  expect([sim.status, sim.stdout]).toEqual([0, "true ProcFailedError 4\n"]);
});

test.each([["deno", "node"], ["node", "deno"]])(
  "a pool started under %s takes a host under %s, and the sum keeps its bits",
  async (starter, joiner) => {
    const flags = ["--json", "--invite-file", `${starter}.invite`, "--workers", "1"];
    const pool = skein(starter, "pool", ...flags, "both.ts");
    await pool.until("others can join");
    const guest = skein(joiner, "join", ...flags, ...joiner === "node" ? ["--allow-all"] : []);
    const { result, tasks } = lastJson(await pool.ended);
    let sum = 0;
    for (let index = 0; index < tasks; index++) sum += sin(randomStream(0, index).normal());
    expect(result).toEqual({ engines: ["deno", "node"], sum });
    expect(lastJson(await guest.ended).result).toEqual(result);
  },
);

test("one program has ranks under both, and Node.js runs its code only if told to", async () => {
  const flags = ["--invite-file", "program.invite"];
  const job = skein("deno", "run", "-n", "2", ...flags, "engines.ts");
  await job.until("waiting for 2 ranks");
  flags.push("--workers", "1");
  expect(await skein("node", "join", ...flags, "--allow-read").ended).toMatchObject({
    status: 2,
    stderr: expect.stringMatching(/cannot keep the job's code in a sandbox.*--allow-all/),
  });
  skein("node", "join", ...flags, "--allow-all");
  skein("deno", "join", ...flags);
  expect(await job.ended).toMatchObject({ status: 0, stdout: "deno,node 3\n" });
});

test.each(["simd", "plain"])(
  "rng and random (%s) have the known bits under Node.js",
  async (engine) => {
    const ending = await skein("node", "pool", "--json", join(ROOT, DRAWS_JOB), engine).ended;
    expect(lastJson(ending).result).toMatchObject(DRAWS);
  },
);

test("large data and collected results work under Node.js, on threads and on a joiner", async () => {
  const job = jobFile(
    `{ tasks: [1, 2], data: () => new Uint8Array(1e8).fill(3), run: (at, { data }) => at * data.at(-at) }`,
  );
  expect(lastJson(await skein("node", "pool", "--json", job).ended).result).toEqual([3, 6]);
  const flags = ["--json", "--invite-file", "data.invite", "--workers"];
  await skein("node", "pool", ...flags, "0", job).until("others can join");
  expect(lastJson(await skein("node", "join", ...flags, "1", "--allow-all").ended).result).toEqual([
    3,
    6,
  ]);
});

test("an ordinary TypeScript project's imports work under Node.js", async () => {
  const job = join(folderWith(TYPESCRIPT_PROJECT), "job.ts");
  expect(lastJson(await skein("node", "pool", "--json", job).ended).result).toEqual(["abcdefg"]);
});
