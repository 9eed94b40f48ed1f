import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { onTerminal, ROOT, skein, temporaryFolder } from "../support/processes.ts";
import { SLOW } from "../support/tags.ts";

test.each(["first-job.md", "first-program.md", "studies.md"])(
  "%s prints what it says",
  SLOW,
  async (page) => {
    const text = readFileSync(join(ROOT, "docs", page), "utf8");
    const cwd = temporaryFolder();
    for (const [, code, name] of text.matchAll(/^```ts\n(\/\/ (\S+)\n.*?)^```/gms)) {
      writeFileSync(join(cwd, name), code);
    }
    const runs = [...text.matchAll(/^```console\n\$ npx skein (.*?)\n(.*?)^```/gms)];
    expect(runs.length).toBeGreaterThan(page === "studies.md" ? 0 : 2);
    for (const [, line, shown] of runs) {
      if (shown.includes("±")) {
        const { stdout } = await onTerminal(line.split(" "), { cwd }).ended;
        expect(stdout.replaceAll("\r", "")).toContain(shown);
        continue;
      }
      const { stdout, stderr } = await skein(line.split(" "), { cwd }).ended;
      // A page shows standard output or else the error, and "…" where it leaves out the rest.
      const [start, rest] = shown.split("…");
      // As the page says, a kill just after a line is printed has it printed again.
      const printed = line.includes("--chaos")
        ? stdout.replace(/^(.*\n)\1+$/, "$1")
        : stdout || stderr;
      expect(rest === undefined ? printed : printed.slice(0, start.length), stderr).toBe(start);
    }
  },
);
