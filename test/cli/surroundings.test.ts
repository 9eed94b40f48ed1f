// What the command says of its own version, and of files and limits that it cannot work with.
import { copyFileSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import manifest from "../../package.json" with { type: "json" };
import { OLDEST_DENO } from "../../src/wire/engine.ts";
import { workspace } from "../support/pools.ts";
import { ROOT, SKEIN, skein, start } from "../support/processes.ts";

const page = (name) => readFileSync(join(ROOT, "docs", name), "utf8");

test("--version gives the protocol, and no version has had another", async () => {
  const listed = [...page("upgrading.md").matchAll(/^\| (\d+\.\d+\.\d+) +\| (\d+) /gm)];
  const own = listed.filter(([, version]) => version === manifest.version);
  expect(own).toHaveLength(1);
  expect((await skein(["--version"]).ended).stdout).toBe(`${own[0][1]} (protocol ${own[0][2]})\n`);
});

test("the library, the command and the manual name the same oldest Deno", () => {
  expect(manifest.engines.deno).toBe(`>=${OLDEST_DENO}`);
  expect(page("install.md")).toContain(`Deno ${OLDEST_DENO} or later`);
});

test.each([
  ["run", "a.out", /it is a compiled program/, "0\n"],
  ["pool", "model.sh", /it is a shell script/, "ran 0\n"],
])("%s says what %s is, and gives a command that runs it", async (command, file, what, first) => {
  const space = workspace({ "model.sh": "echo ran $1" });
  copyFileSync("/bin/echo", join(space.cwd, "a.out"));
  const { status, stderr } = await space.run([command, file]);
  expect([status, stderr]).toEqual([2, expect.stringMatching(what)]);
  const { stdout } = await space.run(/type: skein (.*)/.exec(stderr)[1]);
  expect(stdout.slice(0, first.length)).toBe(first);
});

test("a Python script is named as one", async () => {
  const { status, stderr } = await workspace({ "x.py": "import numpy" }).run("run x.py");
  expect([status, stderr]).toEqual([
    2,
    expect.stringMatching(/a Python script.* skein pool x\.py/),
  ]);
});

test.each([["run -n 64 program.ts", "ranks"], ["pool --workers 64 job.ts", "workers"]])(
  "%s names a limit on open files that is too low",
  async (line, what) => {
    const { cwd } = workspace({
      "program.ts": "export default (world) => world.barrier()",
      "job.ts": "export default { tasks: 1, run() {} }",
    });
    const limited = ["sh", "-c", 'ulimit -n 256; exec "$@"', "sh", ...SKEIN, ...line.split(" ")];
    expect(await start(limited, { cwd }).ended).toMatchObject({
      status: 1,
      stderr: expect.stringMatching(
        `^skein: Cannot start 64 ${what} .* it may have 256.*ulimit -n.*\n$`,
      ),
    });
  },
);
