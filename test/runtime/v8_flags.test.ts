import { execFileSync } from "node:child_process";
import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { expect, onTestFinished, test } from "vitest";
import { COMMAND_FLAGS, STREAMING_FLAGS } from "../../src/runtime/process/v8_flags.ts";
import { jobFile } from "../support/pools.ts";
import { lastJson, skein, temporaryFolder } from "../support/processes.ts";
import { SLOW } from "../support/tags.ts";

test.each([
  ["run -n 4 program.ts --input rows.csv", COMMAND_FLAGS],
  ["pool job.ts", COMMAND_FLAGS],
  ["pool job.ts --input rows.csv", STREAMING_FLAGS],
  ["pool --output=rows.csv job.ts", STREAMING_FLAGS],
  ["map --input rows.csv echo", STREAMING_FLAGS],
])("skein %s starts with the same flags for V8 as its nodes", (words, flags) => {
  const folder = mkdtempSync(join(tmpdir(), "skein-flags-"));
  onTestFinished(() => rmSync(folder, { recursive: true }));
  mkdirSync(join(folder, "deno"));
  writeFileSync(join(folder, "deno/deno"), '#!/bin/sh\nprintf "%s\\n" "$@"', { mode: 0o755 });
  const script = fileURLToPath(new URL("../../bin/skein.sh", import.meta.url));
  const printed = execFileSync("/bin/sh", [script, ...words.split(" ")], {
    env: { self: join(folder, "skein-mpi/bin/skein.js") },
    encoding: "utf8",
    timeout: 10_000,
  });
  expect(printed.split("\n")).toContain(`--v8-flags=${flags}`);
});

test.each([["--expose-gc", "function"], ["--max-old-space-size=2048", "undefined"]])(
  "with DENO_V8_FLAGS=%s, gc is of the type %s in tasks and in ranks",
  SLOW,
  async (flags, type) => {
    const options = { env: { DENO_V8_FLAGS: flags } };
    const job = jobFile(`{ tasks: [typeof gc], run: (atLoad) => [atLoad, typeof gc] }`);
    expect(lastJson(await skein(["pool", "--json", job], options).ended).result).toEqual([[
      type,
      type,
    ]]);
    const program = join(temporaryFolder(), "program.ts");
    writeFileSync(program, "export default () => console.log(typeof gc);");
    const { stdout } = await skein(["run", "-n", "2", "--nodes", "2", program], options).ended;
    expect(stdout).toBe(`${type}\n${type}\n`);
  },
);
