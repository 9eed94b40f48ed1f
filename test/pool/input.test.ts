import { Buffer } from "node:buffer";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { valueOf } from "../../src/collectives/bundle.ts";
import { BlobWriter } from "../../src/pool/blobs/blob_writer.ts";
import { partsFrom } from "../../src/pool/blobs/pages.ts";
import { readInput } from "../../src/pool/files/read_input.ts";
import { MemoryStorage } from "../../src/runtime/storage/storage.ts";
import { temporaryFolder } from "../support/processes.ts";

async function read(contents, { name = "in.csv", ...settings } = {}) {
  const path = join(temporaryFolder(), name);
  writeFileSync(path, contents);
  const [storage, piece, said] = [new MemoryStorage(), new Uint8Array(4096), []];
  const writer = new BlobWriter(
    piece,
    ({ offset, length }) => storage.write(offset, piece.subarray(0, length)),
  );
  const { blob } = await readInput({ path, ...settings }, writer, (line) => said.push(line));
  return { rows: Array.from(partsFrom(storage, blob, 0), valueOf), said };
}

const CLEAN = 'id,beta,name\n1,0.5,Zoë €\n2,-1234.25,"a, b"\n3,2,007\n';
const SEMICOLONS = "id;beta;name\n1;0,5;Zoë €\n2;-1234,25;a, b\n3;2;007\n";
const ROWS = [
  { id: 1, beta: 0.5, name: "Zoë €" },
  { id: 2, beta: -1234.25, name: "a, b" },
  { id: 3, beta: 2, name: "007" },
];
const utf16 = (text) => Buffer.from(text, "utf16le");

test.each([
  ["a clean table", CLEAN],
  ["semicolons and decimal commas", SEMICOLONS],
  ["points between thousands", SEMICOLONS.replace("1234", "1.234")],
  ["commas between thousands", CLEAN.replace("-1234.25", '"-1,234.25"')],
  ["tabs", SEMICOLONS.replaceAll(";", "\t")],
  ["bars", SEMICOLONS.replaceAll(";", "|")],
  ["a line that names the separator", `sep=;\n${SEMICOLONS}`],
  ["a byte-order mark", `\ufeff${CLEAN}`],
  ["UTF-16", utf16(`\ufeff${CLEAN}`)],
  ["big-endian UTF-16 without a mark", utf16(CLEAN).swap16()],
  ["Windows-1252", Buffer.from(CLEAN.replace("€", "\x80"), "latin1")],
  ["CRLF", CLEAN.replaceAll("\n", "\r\n")],
  ["CR, and no last line break", CLEAN.trim().replaceAll("\n", "\r")],
  ["empty rows", `\n${CLEAN.replace("\n2", "\n\n  \n,,\n2")},,\n\n`],
  ["a title", `Runs of May, second try\n\n${CLEAN}`],
  ["a title padded by a spreadsheet", `Runs;;\n;;\n${SEMICOLONS}`],
  ["a separator at each line's end", CLEAN.replaceAll("\n", ",\n")],
  ["spaces after separators", CLEAN.replace(/,(?! )/g, ", ")],
  ["a typographic minus and an exponent", CLEAN.replace("-1234.25", "\u22121.23425E3")],
  ["a JSON list", JSON.stringify(ROWS, null, 2), "in.json"],
  ["JSON Lines", `${ROWS.map((row) => JSON.stringify(row)).join("\r\n\r\n")}\n`, "in.jsonl"],
  ["a JSON list in UTF-16 under another name", utf16(`\ufeff${JSON.stringify(ROWS)}`), "in.txt"],
])("%s gives the same inputs", async (_, contents, name = "in.csv") => {
  expect((await read(contents, { name })).rows).toEqual(ROWS);
});

test.each([
  ["a;b\n1;1,234\n2;2,500\n", /line 2: the mark in "1,234" may be a decimal one.*--decimal/],
  ['dims,beta\n"2,3",1.125\n', /line 2: the mark in "1.125"/],
  ['layers,lr\n"128,256",0.5\n', /line 2: the mark in "128,256".*--decimal plain/],
  ["Sweep\nbeta\n0.1\n0.2\n", /line 2: it has text where all other rows have numbers/],
  ["a;b\n1;1.234\n", /line 2: the mark in "1.234"/],
  ["a;b\n0.5;1\n1;2,5\n", /line 3: "2,5" has a decimal comma, but "0.5" in line 2 has a point/],
  ["a,b\n1,2\n3,4,5\n6,7\n", /line 3: it has 3 cells, but the header in line 1 has 2/],
  ["a,b\n1,2\n3\n6,7\n", /line 3: it has 1 cell,/],
  ['a,b\n1,2\n3,"four\n5,6\n', /line 3: a quote is not closed/],
  ["1,2\n3,4\n", /line 1: it has numbers and no names/],
  ["a,a\n1,2\n", /line 1: two columns are named "a"/],
  ["id,t,x\n,s,m\n1,1,2\n2,3,4\n", /line 2: .*a second header or units/],
  ["a,,column2\n1,2,3\n", /line 1: two columns are named "column2"/],
  ["# x,y\nbeta,n\n1,2\n3,4\n", /line 1: "# x" is a comment/],
  ['a,b\r\n"x\r\ny",1\r\n3\r\n', /line 4: it has 1 cell/],
  ["n,x\na,2\nb,4\nTotal,6\n", /line 4: it is a row of totals/],
  [
    Buffer.concat([Buffer.from("a\né\n"), Buffer.from("é\n", "latin1")]),
    /line 3: it is not UTF-8, but line 2 is/,
  ],
  ["PK\x03\x04rest", /it is a workbook/],
  ['{"a":1}\n{"a":}\n', /line 2: it is not JSON/, "in.jsonl"],
  ["[\n1,\n2,\n]\n", /line 4: it is not JSON/, "in.json"],
  ["[1,\n2", /line 2: it is not JSON \(the list is not closed\)/, "in.json"],
])("%j is refused, with the line and the cause", async (contents, message, name = "in.csv") => {
  await expect(read(contents, { name })).rejects.toMatchObject({
    exitCode: 2,
    message: expect.stringMatching(message),
  });
});

test("the decimal mark can be given", async () => {
  const rowsWith = async (decimal) => (await read("a;b\n1;1,234\n", { decimal })).rows;
  expect([await rowsWith("comma"), await rowsWith("point")]).toEqual([[{ a: 1, b: 1.234 }], [{
    a: 1,
    b: 1234,
  }]]);
});

test("a list can be kept as text, and is never read as a number without a word", async () => {
  expect((await read('a,b\n"128,256",1.125\n', { decimal: "plain" })).rows).toEqual([{
    a: "128,256",
    b: 1.125,
  }]);
  expect((await read('a,b\n"2,3",1\n')).said).toEqual([
    expect.stringMatching(/read as numbers.*: "2,3" in line 2 as 2.3$/),
  ]);
});

test.each(["[#]", "#\n"])(
  "in JSON of the form %j, an integer beyond 2^53 keeps its digits",
  async (form) => {
    const text = form.replace("#", '{"id":12345678901234567891,"x":0.12345678901234567}');
    expect((await read(text, { name: "in.json" })).rows).toEqual([{
      id: "12345678901234567891",
      x: 0.12345678901234567,
    }]);
  },
);

test("one column may have decimal commas, and one without a name gets one", async () => {
  expect((await read("beta\n0,5\n1,5\n")).rows).toEqual([{ beta: 0.5 }, { beta: 1.5 }]);
  expect((await read("Sweep\n\nbeta\n1\n")).rows).toEqual([{ beta: 1 }]);
  expect((await read(",a\n0,x\n1,y\n")).rows).toEqual([{ column1: 0, a: "x" }, {
    column1: 1,
    a: "y",
  }]);
});

test("a column is numeric only if all its cells are, however late the other comes", async () => {
  const lines = Array.from(
    { length: 30_000 },
    (_, at) => `${at},${at === 29_000 ? "n/a" : at},,9007199254740993\n`,
  );
  const { rows, said } = await read(`a,b,c,d\n${lines.join("")}`);
  expect([rows.length, rows[7]]).toEqual([30_000, {
    a: 7,
    b: "7",
    c: null,
    d: "9007199254740993",
  }]);
  expect(said).toEqual([
    expect.stringContaining('the column "b" is read as text, since line 29002 has "n/a"'),
  ]);
});

test.each([
  ['name,n\n a ,1\n" b", 2\n', /spaces around .*: " a " in line 2, " 2" in line 3$/],
  ["a,b\n1,2\n\n,\n3,4\n,\n", /empty rows are no tasks: line 3, line 4$/],
  ["name,n\nann,1\n#bob,2\n", /may be comments, and are run as tasks: "#bob" in line 3$/],
  ["v,n\n1.200.300,1\n", /"v" is read as text, since line 2 has "1.200.300"$/],
  ["v;n\n1.200.300;1\n", /"1.200.300" in line 2 as 1200300$/],
])("of %j, what is left out or guessed is said", async (contents, notice) => {
  expect((await read(contents)).said).toEqual([expect.stringMatching(notice)]);
});

test.each([undefined, "comma"])(
  "with the mark %s, an address is text, and an amount like one is a number",
  async (decimal) => {
    const table = "host;sum\n10.100.200.101;1.200.150.100\n10.100.200.102;17,5\n";
    expect((await read(table, { decimal })).rows).toEqual([
      { host: "10.100.200.101", sum: 1_200_150_100 },
      { host: "10.100.200.102", sum: 17.5 },
    ]);
  },
);

test("a value that starts with # needs no notice if all do, or if it has quotes", async () => {
  expect((await read("colour,n\n#100,1\n#fff,2\n")).said).toEqual([]);
  expect((await read('id,n\n7,1\n"#8",2\n')).rows[1]).toEqual({ id: "#8", n: 2 });
});

test("for commands, numbers keep their spelling, and lines stay whole", async () => {
  expect((await read("a;b\n1,50;2\n", { keepsSpelling: true })).rows).toEqual([{
    a: "1.50",
    b: 2,
  }]);
  expect((await read(" a, b \n\n[1]\n", { isLines: true })).rows).toEqual([" a, b ", "[1]"]);
});
