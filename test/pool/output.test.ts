import { expect, test } from "vitest";
import { fillIn, taskSeed } from "../../src/pool/commands/template.ts";
import { OutputWriter } from "../../src/pool/files/output_writer.ts";
import { JSON_LINES, Table } from "../../src/pool/files/row_formats.ts";
import { MemoryFile } from "../support/simulated_output.ts";

/** Writes the rows, `step` at a time, to a file that has `before`. */
function write(
  given,
  { before = "", step = 1, format = new Table(",", {}), file = new MemoryFile(before) } = {},
) {
  const rows = given.map((row, index) => ({ index, input: index, ...row }));
  const source = { firstInput: () => rows[0], between: (start, end) => [rows.slice(start, end)] };
  const writer = new OutputWriter(file, format, source);
  for (let at = 0; at < rows.length; at += step) writer.write(rows.slice(at, at + step));
  writer.finish();
  return file.text;
}

const skipping = () => new Table(",", { skipsFailures: true });
const GROWING = [
  { input: { id: 1 }, error: "no,\nnever" },
  { input: { id: 2 }, value: { id: 2, y: 0.5 } },
  { input: { id: 3 }, value: { y: [1, 2], error: 0.1 } },
  { input: { id: 4 }, value: { id: 5 } },
];
const GROWN =
  'id,y,error,result.id,task_error\n1,,,,"no,\nnever"\n2,0.5,,2,\n3,"[1,2]",0.1,,\n4,,,5,\n';

test.each([1, 2, 4])("fields become columns whenever they first come, in batches of %i", (step) => {
  expect(write(GROWING, { step, format: skipping() })).toBe(GROWN);
});

test("no column of the input is written over, even if it is an earlier output's", () => {
  const input = { value: "a", "result.value": "b", error: "c", task_error: "d" };
  expect(write([{ input, value: "new" }, { input, error: "no" }], { format: skipping() })).toBe(
    "value,result.value,error,task_error,result.result.value,task_task_error\na,b,c,d,new,\na,b,c,d,,no\n",
  );
});

test("a field that is renamed does not take the column of another field", () => {
  expect(write([{ input: { x: 1 }, value: { x: 2, "result.x": 3 } }])).toBe(
    "x,result.result.x,result.x\n1,2,3\n",
  );
});

test("a file that is cut off anywhere after its header is completed", () => {
  const whole = write(GROWING, { format: JSON_LINES });
  for (let length = 0; length <= whole.length; length++) {
    expect(write(GROWING, { before: whole.slice(0, length), format: JSON_LINES })).toBe(whole);
  }
  for (let length = GROWN.indexOf("\n") + 1; length <= GROWN.length; length++) {
    expect(
      write(GROWING, { before: GROWN.slice(0, length), step: 1 + length % 3, format: skipping() }),
    ).toBe(GROWN);
  }
  const narrow = write(GROWING.slice(0, 2), { format: skipping() });
  expect(write(GROWING, { before: narrow, format: skipping() })).toBe(GROWN);
});

test.each([
  ["my notes\n", 1],
  ["input,other\n0,5\n", 1],
  ["input,value\n0,5\n1,7\n", 3],
  ["input,value\n0,5\n1,6\n2,7\n", 4],
])("the file %j is not this job's, and is left as it is", (before, line) => {
  const file = new MemoryFile(before);
  expect(() => write([{ value: 5 }, { value: 6 }], { file })).toThrow(
    `differs from this job's output in line ${line},`,
  );
  expect(file.text).toBe(before);
});

test("text that a spreadsheet would evaluate is escaped, in names too, and numbers are not", () => {
  const texts = ["=1+1", "+SUM(A1)", "-2+3", "@cmd", " =1", "\t=1", "a;=1", "-1.5", -2];
  expect(write(texts.map((text) => ({ input: {}, value: { "=x": text } })))).toBe(
    `'=x\n'=1+1\n'+SUM(A1)\n'-2+3\n'@cmd\n' =1\n"'\t=1"\n"a;=1"\n-1.5\n-2\n`,
  );
});

test("a command's placeholders are filled in once, and other braces stay", () => {
  const fill = (words, input) => fillIn(words, { input, index: 4, seed: 0 }, true);
  expect(
    fill(["p", "--a={a}", "{B}", "{index}", "${a}", "{{a}}", "{print $1}"], {
      a: "{b} $&",
      b: null,
    }),
  )
    .toEqual(["p", "--a={b} $&", "", "4", "${a}", "{a}", "{print $1}"]);
  expect([fill(["p", "{}"], { a: 1, b: "x y" }), fill(["p"], "-n"), fill(["p", "{}.txt"], "a")])
    .toEqual([["p", "1", "x y"], ["p", "-n"], ["p", "a.txt"]]);
  const numbered = { input: { name: "a", 300: 1, 100: 2 }, columns: ["name", "300", "100"] };
  expect(fillIn(["p", "{}"], numbered, true)).toEqual(["p", "a", "1", "2"]);
  expect(() => fill(["p", "{c}"], { a: 1 })).toThrow('no field "c"');
});

test("the tasks' seeds are distinct, fit 31 bits, and never change", () => {
  const seeds = Array.from({ length: 100_000 }, (_, index) => taskSeed(0, index));
  expect([new Set(seeds).size, seeds.every((seed) => seed > 0 && seed < 2 ** 31)]).toEqual([
    100_000,
    true,
  ]);
  expect(seeds.slice(0, 3)).toEqual([950706376, 129027171, 1728259899]);
  expect(seeds).not.toContain(taskSeed(1, 0));
});
