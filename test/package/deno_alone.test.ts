// Someone who has Deno and git, and no Node.js, starts from a fresh clone.
import { symlinkSync } from "node:fs";
import { join } from "node:path";
import process from "node:process";
import { beforeAll, expect, test } from "vitest";
import { lastJson } from "../support/processes.ts";
import { folderWith } from "../support/projects.ts";
import { copySource, newProject } from "../support/user_project.ts";

const [clone, project, bin] = [newProject(), newProject(), newProject()];
const deno = (where, ...args) =>
  where.start(["deno", ...args], { PATH: bin.folder, INIT_CWD: undefined });

beforeAll(() => {
  copySource(clone.folder);
  symlinkSync(process.execPath, join(bin.folder, "deno"));
});

test.each([["hello", /add up to 6/], ["option", /Monte Carlo: +8\.0/]])(
  "examples/%s.ts runs in the clone",
  async (name, output) => {
    const { status, stdout, stderr } = await deno(clone, "run", "-A", `examples/${name}.ts`).ended;
    expect([status, stdout], stderr).toEqual([0, expect.stringMatching(output)]);
  },
  240_000,
);

test("deno task vendor gives a project the library, its types and the command", async () => {
  folderWith({
    "deno.jsonc": '{\n  // Mine.\n  "imports": { "lib": "./lib.ts" }\n}\n',
    "lib.ts": "export const tasks = 3;",
    "main.ts": `import { defineJob, runJob } from "skein-mpi"; import { tasks } from "lib";
      export default defineJob({ tasks, run: (index) => index });
      if (import.meta.main) console.log(JSON.stringify(await runJob(import.meta.url)));`,
    "wrong.ts": `import { summary } from "skein-mpi/stats"; summary().mean.length;`,
  }, project.folder);
  expect(await deno(clone, "task", "vendor", project.folder).ended).toMatchObject({ status: 0 });
  expect(lastJson(await deno(project, "run", "-A", "main.ts").ended).result).toEqual([0, 1, 2]);
  await deno(project, "task", "skein", "init").ended;
  const { stderr } = await deno(project, "check", "main.ts", "job.ts", "wrong.ts").ended;
  expect(stderr.match(/TS\d+(?= \[ERROR)/g), stderr).toEqual(["TS2339"]);

  const flags = ["--json", "--invite-file", "invite", "--workers"];
  await deno(project, "task", "skein", "pool", ...flags, "0", "job.ts").until("others can join");
  const joined = await deno(project, "task", "skein", "join", ...flags, "1").ended;
  expect(lastJson(joined).result.mean).toBeCloseTo(Math.PI, 2);
}, 240_000);
