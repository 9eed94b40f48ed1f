// Cells on their way through --input, a command and --output, with the installed command.
import { Buffer } from "node:buffer";
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import process from "node:process";
import { parse } from "csv-parse/sync";
import { stringify } from "csv-stringify/sync";
import fc from "fast-check";
import { expect, test } from "vitest";
import { workspace } from "../support/pools.ts";
import { SLOW } from "../support/tags.ts";

const map = (space, flags, ...command) =>
  space.run(["map", "--workers", "1", ...flags.split(" "), "--", ...command]);

test("a cell reaches its command as it was typed", async () => {
  const rows = ['"a\r\nb",10.100.200.101,1.200.300', '"c\rd",10.100.200.102,2.000.001'];
  const space = workspace({ "in.csv": `note,host,version\r\n${rows.join("\r\n")}\r\n` });
  const { stdout } = await map(space, "--input in.csv", "printf", "%s|", "{}");
  expect(stdout).toBe("a\r\nb|10.100.200.101|1.200.300|c\rd|10.100.200.102|2.000.001|");
});

test.each(["# second batch", "#0.2,2"])(
  "the line %j is named as a comment, and no task runs",
  async (line) => {
    const space = workspace({ "in.csv": `beta,n\n0.1,1\n${line}\n0.3,3\n` });
    expect(await map(space, "--input in.csv", "echo", "{beta}")).toEqual({
      status: 2,
      stdout: "",
      stderr: expect.stringMatching(/line 3: "#.*" is a comment/),
    });
  },
);

test("a list on the only line of a .jsonl file is one task", async () => {
  const space = workspace({ "in.jsonl": "[1,2,3]\n" });
  expect((await map(space, "--input in.jsonl", "echo", "{}")).stdout).toBe("1 2 3\n");
});

test("whatever is read as a number is written as one, and an apostrophe is announced", async () => {
  const values = ["  -1.500", "   1.500", "-1.5 ", "-inf", "-1,5", "-1+1"];
  const space = workspace({ lines: values.join("\n") });
  const { stderr } = await map(space, "--input lines --output out.tsv", "printf", "%s\n", "{}");
  const cells = parse(space.read("out.tsv"), { delimiter: "\t", from: 2 }).map(([, value]) =>
    value
  );
  expect(cells).toEqual([...values.slice(0, -1), "'-1+1"]);
  expect(stderr).toMatch(/an apostrophe.*"-1\+1" \("value" of task 5\)\n/);
});

test("output that is not UTF-8 is text in a table, unless it is binary, and either is said", async () => {
  const space = workspace({ lines: "25 \\260C\\n\n\\377\\376h\\0i\\0\n\\211PNG\\0\n" });
  const { stderr } = await map(space, "--input lines --output out.csv", "printf", "{}");
  const cells = parse(space.read("out.csv"), { from: 2 }).map(([, value]) => value);
  expect(cells).toEqual(["25 °C", "hi", "[137,80,78,71,0]"]);
  expect(stderr).toMatch(/not UTF-8: task 0 \(read as "25 °C"\), .* task 2 \(written as a list/);
});

test("--parse-json keeps a large integer, and reads Windows-1252", async () => {
  const space = workspace();
  const printed = '{"id":12345678901234567891,"unit":"\\260C"}';
  const { stderr } = await map(space, "--tasks 1 --parse-json --output out.csv", "printf", printed);
  expect(space.read("out.csv")).toBe("input,id,unit,error\n0,12345678901234567891,°C,\n");
  expect(stderr).toContain("what task 0 printed is not UTF-8");
});

const digits = (least, most) => fc.stringMatching(new RegExp(`^[0-9]{${least},${most}}$`));
const joined = (...parts) =>
  fc.tuple(...parts.map((part) => typeof part === "string" ? fc.constant(part) : part))
    .map((texts) => texts.join(""));
const sign = fc.constantFrom("", "", "-", "+", "\u2212");
const PIECES = [..."ab1 ,;|\t\"'#=+-@.\\{}$%é€😀\u00a0\ufeff", "\r\n", "\n", "\r", "{a}", "null"];
const FREE_TEXT = fc.array(fc.constantFrom(...PIECES), { maxLength: 5 }).map((list) =>
  list.join("")
);
/** A column is mostly of one kind, since that is what makes it count as numbers. */
const KINDS = [
  FREE_TEXT,
  joined(sign, digits(1, 22)),
  joined(sign, digits(0, 3), ".", digits(1, 20)),
  joined(sign, digits(1, 4), ",", digits(1, 4)),
  joined(digits(1, 2), ".", digits(1, 2), fc.constantFrom("e", "E-", "e+", "D"), digits(1, 3)),
  joined(
    "1",
    digits(0, 2),
    ".1",
    digits(2, 2),
    ".",
    digits(3, 3),
    fc.constantFrom("", ".101", ",5"),
  ),
  joined(fc.constantFrom("", " ", "#"), sign, digits(1, 2), fc.constantFrom("", " ", "%")),
  fc.constantFrom("NaN", "-inf", "Infinity", "true", "0x1F", "１２", "2024-01-02", "-0", "1_0", ""),
];
/** A table has few enough cells for a notice to list them all. */
const TABLES = fc.record({
  columns: fc.array(
    fc.constantFrom(...KINDS).chain((kind) =>
      fc.array(fc.oneof({ weight: 8, arbitrary: kind }, FREE_TEXT), { minLength: 2, maxLength: 2 })
    ),
    { minLength: 2, maxLength: 2 },
  ),
  delimiter: fc.constantFrom(",", ",", ";", "\t"),
  lineEnd: fc.constantFrom("\n", "\r\n"),
  quotesAll: fc.boolean(),
  encoding: fc.constantFrom("utf8", "utf8", "utf16le"),
});

// SKEIN_TABLES sets how many tables are tried.
const numRuns = Number(process.env.SKEIN_TABLES ?? 50);

test(
  "every cell comes back as it was typed, or a message names it",
  { ...SLOW, timeout: 6000 * numRuns },
  async () => {
    let whole = 0;
    await fc.assert(
      fc.asyncProperty(TABLES, async ({ columns, delimiter, lineEnd, quotesAll, encoding }) => {
        const rows = columns[0].map((_, at) => [`row${at}`, ...columns.map((cells) => cells[at])]);
        const text = stringify([["id", "a", "b"], ...rows], {
          delimiter,
          record_delimiter: lineEnd,
          quoted: quotesAll,
          quoted_match: /[\r\n]/,
        });
        const space = workspace();
        writeFileSync(join(space.cwd, "in.csv"), Buffer.from(`\ufeff${text}`, encoding));
        const flags = "--input in.csv --output out.csv";
        const { status, stderr } = await map(space, flags, "printf", "<%s\x1f%s>", "{a}", "{b}");
        // A message gives a cell in quotes, with the escapes of JSON.
        const isNamed = (cell) =>
          [cell, cell.trim()].some((form) => stderr.includes(JSON.stringify(form)));
        if (status !== 0) {
          expect([status, columns.flat().some(isNamed)], stderr).toEqual([2, true]);
          return;
        }
        const written = parse(readFileSync(join(space.cwd, "out.csv")), { from: 2 });
        expect(written.map(([id]) => id)).toEqual(["row0", "row1"]);
        for (const [at, [, a, b, value]] of written.entries()) {
          const seen = value.slice(1, -1).split("\x1f");
          for (const [column, cell] of rows[at].slice(1).entries()) {
            if (seen[column] === cell && [a, b][column] === cell) whole++;
            else {expect(isNamed(cell), `${JSON.stringify([cell, seen[column]])} ${stderr}`).toBe(
                true,
              );}
          }
        }
      }),
      { seed: 20_260_101, numRuns, endOnFailure: true },
    );
    // Refusing every table would pass all of the above.
    expect(whole).toBeGreaterThan(2 * numRuns);
  },
);
