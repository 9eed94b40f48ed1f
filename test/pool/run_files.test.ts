// The files that a run writes, when other runs and other programs meet it there.
import {
  readdirSync,
  readFileSync,
  renameSync,
  rmSync,
  truncateSync,
  writeFileSync,
} from "node:fs";
import { join } from "node:path";
import { expect, test, vi } from "vitest";
import { workspace } from "../support/pools.ts";

/** Its tasks from the 100th on wait for the file "gate". */
const GATED = `import { existsSync } from "node:fs";
export default {
  tasks: 200,
  async run(index) {
    while (index >= 100 && !existsSync("gate")) await new Promise((go) => setTimeout(go, 20));
    return index * index;
  },
};`;
const ROWS = `input,value\n${
  Array.from({ length: 200 }, (_, at) => `${at},${at * at}\n`).join("")
}`;

async function halfway() {
  const space = workspace({ "job.ts": GATED });
  const job = space.start("pool --workers 1 --output out.csv job.ts");
  await vi.waitUntil(() => space.read("out.csv").includes("\n0,0\n"), 60_000);
  return { space, job, path: join(space.cwd, "out.csv") };
}

test("a second run on one output is refused, also with --overwrite, and the first is not disturbed", async () => {
  const { space, job } = await halfway();
  space.write("other.ts", "export default { tasks: 1, run: () => 7 }");
  expect(await space.run("pool --output out.csv --overwrite other.ts")).toMatchObject({
    status: 1,
    stderr: expect.stringContaining('"out.csv": another run is writing it'),
  });
  space.write("gate", "");
  expect([(await job.ended).status, space.read("out.csv")]).toEqual([0, ROWS]);
  expect(readdirSync(space.cwd).sort()).toEqual(["gate", "job.ts", "other.ts", "out.csv"]);
});

test.each([
  ["removed", (path) => rmSync(path)],
  ["cut", (path) => truncateSync(path, 14)],
  ["replaced by its copy", (path) => {
    writeFileSync(`${path}.new`, readFileSync(path));
    renameSync(`${path}.new`, path);
  }],
])("an output that is %s during the run is completed", async (_, change) => {
  const { space, job, path } = await halfway();
  change(path);
  space.write("gate", "");
  const { status, stderr } = await job.ended;
  expect([status, space.read("out.csv")]).toEqual([0, ROWS]);
  expect(stderr).toContain('"out.csv" was removed, cut or replaced');
});

test("an output that is edited in place during the run fails the command", async () => {
  const { space, job, path } = await halfway();
  writeFileSync(path, "input,value\n0,9", { flag: "r+" });
  space.write("gate", "");
  expect(await job.ended).toMatchObject({
    status: 1,
    stderr: expect.stringContaining("differs from this job's output in line 2"),
  });
});

test("--collect follows links, and says what it does not bring back", async () => {
  const space = workspace();
  const script = `mkdir plots; echo 1 > step9; echo 2 > plots/a.png
    ln -s step9 final.dat; ln -s gone lost.dat; ln -s plots latest; ln -s . plots/loop.dat; mkfifo pipe.dat`;
  const patterns = ["*.dat", "latest/*.png", "*.png", "plots/*.dat"].flatMap((
    one,
  ) => ["--collect", one]);
  const { status, stderr } = await space.run([
    "map",
    "--tasks",
    "1",
    ...patterns,
    "sh",
    "-c",
    script,
  ]);
  const collected = ["final.dat", "latest/a.png"].map((name) => space.read(`results/0/${name}`));
  expect([status, collected]).toEqual([0, ["1\n", "2\n"]]);
  expect(stderr).toMatch(/--collect "\*\.png" matches nothing\. The task made .*"plots\/a\.png"/);
  expect(stderr).toContain('no task gave a file for --collect "*.png"');
  expect(stderr).toContain('"lost.dat" is not collected: it is a link that leads nowhere');
  expect(stderr).toContain('"pipe.dat" is not collected: it is not a regular file');
  expect(stderr).toContain("is not collected: it is a link to a folder that it lies in");
});

test("a journal with a damaged end goes on from what is whole, or says what to do", async () => {
  // Each value fills a segment of the log, and the file "runs" gets a line for each try.
  const space = workspace({
    "job.ts": `import { appendFileSync } from "node:fs";
      export default { tasks: 4, run: (index) => (appendFileSync("runs", index + "\\n"), String(index).repeat(2 ** 20)) };`,
  });
  const run = () => space.run("pool --workers 1 --journal state --output out.csv job.ts");
  const damage = (offset) => {
    const path = join(space.cwd, "state/journal.results");
    const bytes = readFileSync(path);
    const at = offset < 0 ? bytes.length + offset : offset;
    writeFileSync(path, bytes.fill(0, at, at + 64));
  };
  await run();
  const whole = space.read("out.csv");
  rmSync(join(space.cwd, "out.csv"));
  damage(-200);
  const { status, stderr } = await run();
  expect(stderr).toContain("damaged after the first 3 tasks");
  expect([status, space.read("runs"), space.read("out.csv") === whole]).toEqual([
    0,
    "0\n1\n2\n3\n3\n",
    true,
  ]);
  expect((await run()).stderr).not.toContain("damaged");
  damage(100);
  expect(await run()).toMatchObject({
    status: 1,
    stderr: expect.stringMatching(
      /journal\.results is damaged\. To start anew, move the folder away/,
    ),
  });
});
