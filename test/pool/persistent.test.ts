// `skein map --persistent`, with programs for the shell. Python jobs are in test/system.
import { expect, test } from "vitest";
import { parseExactJson } from "../../src/pool/files/numbers.ts";
import { jsonText } from "../../src/pool/persistent/json_text.ts";
import { pack, unpack } from "../../src/pool/python/packed_values.ts";
import { workspace } from "../support/pools.ts";

const map = (flags) => `map --persistent --workers 1 ${flags} -- ./worker`;
const linesOf = (text) => text.trim().split("\n").map((line) => JSON.parse(line));

/** A worker that does `body` for each task, whose index is `$index`. */
const worker = (body) =>
  `#!/bin/sh
while read -r line; do
  index=\${line#*:}; index=\${index%%,*}
  ${body}
done`;

const ECHO = worker(`echo "{\\"value\\": {\\"pid\\": $$, \\"task\\": $line}}"`);

test("one process gets every task, with the row as it is and the seed of a command", async () => {
  const { run } = workspace({ "worker": ECHO, "in.csv": "x,name\n1.5,a b\nNaN,\n" });
  const { status, stdout } = await run(map("--input in.csv"));
  const values = stdout.trim().split("\n").map((line) => parseExactJson(line));
  const seeds = linesOf((await run("map --tasks 2 -- echo {seed}")).stdout);
  expect([status, values]).toEqual([0, [
    { pid: values[0].pid, task: { index: 0, seed: seeds[0], input: { x: 1.5, name: "a b" } } },
    { pid: values[0].pid, task: { index: 1, seed: seeds[1], input: { x: NaN, name: "" } } },
  ]]);
});

test("its values are averaged in a study", async () => {
  const body = `repeat=\${line#*repeat\\":}; echo "{\\"value\\": \${repeat%%,*}}"`;
  const { stdout } = await workspace({ worker: worker(body) }).run(map("--repeat 5"));
  expect(stdout).toMatch(/^0,5,2,0\.707/m);
});

test("an error keeps the process, and an exit, a stray line or a timeout costs one try and a new one", async () => {
  const { run, read } = workspace({
    worker: worker(`case $index in
      1) echo '{"error": "no root"}' ;;
      3) echo last words >&2; exit 4 ;;
      5) echo "step 1 of 9" ;;
      7) sleep 60 ;;
      9) printf '{"value": 1}\\n{"value": 2}\\n' ;;
      11) echo '{"energy": 1}' ;;
      *) echo "{\\"value\\": $$}" ;;
    esac`),
  });
  const flags = "--tasks 13 --retries 0 --task-timeout 2s --output out.jsonl";
  expect((await run(map(flags))).status).toBe(1);
  const rows = linesOf(read("out.jsonl"));
  expect(rows.flatMap(({ error }) => error ?? [])).toEqual([
    expect.stringContaining("./worker answered with the error: no root"),
    expect.stringMatching(/exited with status 4 before it had answered.*\nlast words/),
    expect.stringContaining(`wrote the line "step 1 of 9", which is not JSON`),
    expect.stringContaining("ran for longer than the task timeout of 2000 ms"),
    expect.stringMatching(/wrote the line .*2}", when no task was waiting/),
    expect.stringMatching(/energy.*which has no "value" or "error"/),
  ]);
  const pids = rows.flatMap(({ value }) => value ?? []);
  expect([pids[1], new Set(pids).size]).toEqual([pids[0], 6]);
});

test.each([
  ["--collect a -- ./worker", /--collect does not go with --persistent/],
  ["--checkpoint a -- ./worker", /--checkpoint does not go with --persistent/],
  ["-- ./worker --seed={seed}", /"--seed={seed}" cannot be filled in/],
])("%s is refused", async (rest, message) => {
  const { status, stderr } = await workspace({ worker: ECHO }).run(
    `map --persistent --tasks 1 ${rest}`,
  );
  expect([status, stderr]).toEqual([2, expect.stringMatching(message)]);
});

test("NaN and the infinities are numbers as Python and C write them, but not inside text", () => {
  const text = String
    .raw`{"NaN": [NaN, -nan, Infinity, -Infinity, inf], "a\"": "NaN \\", "b": NaN}`;
  expect(parseExactJson(text)).toEqual({
    "NaN": [NaN, NaN, Infinity, -Infinity, Infinity],
    'a"': "NaN \\",
    "b": NaN,
  });
  for (const wrong of ["[NaNa]", "[1 NaN]", "information"]) {
    expect(() => parseExactJson(wrong)).toThrow(SyntaxError);
  }
});

test("an input keeps its numbers in JSON, or says which part cannot be sent", () => {
  const numbers = [-0, 1e300, 2 ** 60, 2n ** 70n, NaN, -Infinity, 0.1 + 0.2, 7];
  expect(parseExactJson(jsonText(numbers), BigInt)).toEqual(numbers);
  expect(() => jsonText({ a: [1, new Date()] })).toThrow(`Cannot send input["a"][1]: it is a Date`);
  const loop = [];
  loop.push(loop);
  expect(() => jsonText(loop)).toThrow("it contains itself");
});

test("packed values keep their arrays, and a user's key is never taken for a tag", () => {
  const value = {
    arrays: [Uint8Array.of(1, 2, 3), Float64Array.of(NaN, -0), BigInt64Array.of(-1n)],
    own: { $array: "mine" },
  };
  expect(unpack(pack(value))).toEqual(value);
  expect(pack({ plain: [1] })).toBe(`{"plain":[1]}`);
});
