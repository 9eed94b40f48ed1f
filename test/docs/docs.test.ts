import { existsSync, readdirSync, readFileSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import process from "node:process";
import { expect, test } from "vitest";
import { ownImports } from "../../src/runtime/process/entry_points.ts";
import { LEAVE_GRACE_MS, SAVE_GRACE_MS } from "../../src/wire/limits.ts";
import { ROOT, start, temporaryFolder } from "../support/processes.ts";
import { SLOW } from "../support/tags.ts";

const PAGES = ["README.md", "CONTRIBUTING.md"]
  .concat(readdirSync(join(ROOT, "docs")).map((name) => `docs/${name}`))
  .filter((name) => name.endsWith(".md"))
  .map((name) => ({ name, text: readFileSync(join(ROOT, name), "utf8") }));

/** What the samples that are fragments take for granted. */
const SURROUNDINGS = `
import type * as skein from "skein-mpi";
declare global {
  const openPool: typeof skein.openPool, tryBlock: typeof skein.tryBlock;
  const world: skein.Communicator, main: skein.Program, signal: AbortSignal;
  const block: Float64Array, input: number, inputs: number[];
  let comm: skein.Communicator, state: number;
  function step(comm: skein.Communicator, state: number): Promise<number>;
  function plausible(state: number): boolean;
  function restoreAndCompute(comm: skein.Communicator): Promise<void>;
  function rethrowUnlessFailure(error: unknown): void;
  function assertRightAnswer(outcomes: skein.Outcome[]): void;
}`;

test(
  "the samples in the docs have the right types, and a wrong one would be noticed",
  SLOW,
  async () => {
    const cwd = temporaryFolder();
    const samples = PAGES.flatMap(({ name, text }) =>
      [...text.matchAll(/^```ts\n(.*?)^```/gms)].map(([, code], at) => [
        `${name.replaceAll("/", "_")}_${at}.ts`,
        code,
      ])
    );
    expect(samples.length).toBeGreaterThan(10);
    samples.push(["surroundings.ts", SURROUNDINGS], ["wrong.ts", "world.send(1, { to: 0 });"]);
    for (const [name, code] of samples) writeFileSync(join(cwd, name), `${code}\nexport {};`);
    const imports = ownImports();
    const { stderr } = await start([
      ...[process.execPath, "check", "--quiet", "--no-config", "--node-modules-dir=manual"],
      `--import-map=data:application/json,${encodeURIComponent(JSON.stringify({ imports }))}`,
      ...samples.map(([name]) => join(cwd, name)),
    ]).ended;
    expect(stderr.match(/(?<=at file:.*\/)[^/]+(?=:\d+:\d+$)/gm), stderr).toEqual(["wrong.ts"]);
  },
);

test("every link in the docs leads to a file, and to a heading that it has", () => {
  const anchorsOf = (path) =>
    readFileSync(path, "utf8").match(/(?<=^#+ ).*/gm).map((heading) =>
      heading.toLowerCase().replace(/[^\w -]/g, "").replaceAll(" ", "-")
    );
  for (const { name, text } of PAGES) {
    for (const [link, file, anchor] of text.matchAll(/\]\(([^)#:]*)(?:#([^)]*))?\)/g)) {
      const path = file ? join(ROOT, dirname(name), file) : join(ROOT, name);
      expect(existsSync(path), `${name}: ${link}`).toBe(true);
      if (anchor) expect(anchorsOf(path), `${name}: ${link}`).toContain(anchor);
    }
  }
});

test("the manual has one systemd unit, which leaves a host its grace period", () => {
  const units = PAGES.flatMap(({ text }) => text.match(/\[Service\][^]*?\[Install\]/g) ?? []);
  expect(units).toHaveLength(1);
  const stopMs = 1000 * /^TimeoutStopSec=(\d+)$/m.exec(units[0])[1];
  expect(stopMs).toBeGreaterThan(SAVE_GRACE_MS + 2 * LEAVE_GRACE_MS);
  expect(units[0]).toMatch(/^PrivateTmp=yes$[^]*^OOMPolicy=continue$/m);
  // That specifier needs a later systemd than the page says.
  expect(units[0]).not.toContain("%d");
});
