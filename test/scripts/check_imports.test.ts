import { readdirSync } from "node:fs";
import { expect, test } from "vitest";
import { cycles, missingPureFiles, PURE, violations } from "../../scripts/check_imports.ts";

test("the check of imports finds a wrong direction, and an impure module", () => {
  expect(violations("src/mpi/a.ts", 'import { b } from "../wire/b.ts";')).toEqual([]);
  expect(violations("src/wire/a.ts", '} from "../mpi/b.ts";')).toHaveLength(1);
  expect(violations("src/pool/a.ts", 'await import("../sim/b.ts");')).toHaveLength(1);
  expect(violations("src/ft/a.ts", "Date.now()")).toHaveLength(1);
  expect(violations("src/pool/node/member.ts", "setTimeout(f)")).toHaveLength(1);
  expect(violations("examples/a.ts", 'import "../src/wire/b.ts";')).toHaveLength(1);
});

test.each([
  'import { a } from "../a.ts";',
  'import type { A } from "../a.ts";',
  'export type { A } from "../a.ts";',
  'const { a } = await import(\n  "../a.ts"\n);',
  'type A = typeof import("../a.ts");',
])("the check of imports finds a cycle that ends in %j", (line) => {
  const files = {
    "src/mpi/a.ts": 'import "./b.ts";\nimport "./deep/c.ts";',
    "src/mpi/b.ts": 'import {\n  c,\n} from "./deep/c.ts";',
    "src/mpi/deep/c.ts": "",
  };
  expect(cycles(files)).toEqual([]);
  expect(cycles({ ...files, "src/mpi/deep/c.ts": line })).toEqual([
    "These imports form a cycle: src/mpi/a.ts → src/mpi/b.ts → src/mpi/deep/c.ts → src/mpi/a.ts",
  ]);
});

test("the check of imports fails if a pure file or folder has gone", () => {
  const paths = PURE.map((entry) => entry.replace(/\/$/, "/a.ts"));
  expect(missingPureFiles(paths)).toEqual([]);
  for (const [at, entry] of PURE.entries()) {
    expect(missingPureFiles(paths.toSpliced(at, 1))).toEqual([expect.stringContaining(entry)]);
  }
});

test("no folder of the source has more than 16 loose files", () => {
  const files = readdirSync("src", { recursive: true, withFileTypes: true })
    .filter((entry) => entry.isFile());
  const counts = [...Map.groupBy(files, ({ parentPath }) => parentPath)];
  expect(counts.length).toBeGreaterThan(20);
  expect(counts.filter(([, { length }]) => length > 16).map(([folder]) => folder)).toEqual([]);
});
