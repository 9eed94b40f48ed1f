import { readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { workspace } from "../support/pools.ts";
import { ROOT } from "../support/processes.ts";

test(
  "the first sample of recovery.md keeps most of its work under its own command",
  { timeout: 300_000 },
  async () => {
    const page = readFileSync(join(ROOT, "docs/recovery.md"), "utf8");
    const [, sample] = /^```ts\n(.*?)^```/ms.exec(page);
    const [, command] = /`skein (run .*--chaos 1s program\.ts)`/.exec(page);
    const steps = 300;
    const source = sample.replace("10_000", steps).replace(
      "state.step++;",
      'await run.sleep(10); state.step++; if (comm.rank === 0) console.log("step");',
    );
    const { status, stdout, stderr } = await workspace({ "program.ts": source }).run(command);
    expect([status, stdout.trim().split("\n").at(-1)]).toEqual([0, String(6 * steps)]);
    expect(stderr.match(/was lost/g).length).toBeGreaterThanOrEqual(3);
    expect(steps / stdout.match(/^step$/gm).length).toBeGreaterThanOrEqual(0.5);
  },
);
