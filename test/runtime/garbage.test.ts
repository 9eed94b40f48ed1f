import { execFileSync } from "node:child_process";
import process from "node:process";
import { expect, test } from "vitest";
import { collectorFlags } from "../../src/runtime/node/garbage.ts";
import { COLLECT_YOUNG_BYTES } from "../../src/wire/limits.ts";

test("while traffic flows, a node collects only its young garbage", () => {
  const module = new URL("../../src/runtime/node/garbage.ts", import.meta.url);
  const flags = ["--node-modules-dir=manual", `--v8-flags=${collectorFlags()},--trace-gc`];
  const trace = execFileSync(process.execPath, ["run", "--allow-all", ...flags, "-"], {
    input: `import { countTraffic } from "${module}";
      for (let count = 0; count < 5; count++) countTraffic(${COLLECT_YOUNG_BYTES});`,
    encoding: "utf8",
    timeout: 60_000,
  });
  const forced = trace.split("\n").filter((line) => /testing|low memory/.test(line));
  expect(forced).toEqual(Array(5).fill(expect.stringContaining("Scavenge")));
});
