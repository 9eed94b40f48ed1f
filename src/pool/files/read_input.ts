/** Turns an input file into the blob of a job's inputs, in memory that does not grow with the file. */
import { extname } from "node:path";
import { setImmediate } from "node:timers/promises";
import { Tokenizer, TokenParser } from "@streamparser/json";
import { CsvError, parse } from "csv-parse";
import { JobFailedError, messageOf } from "../../wire/errors.ts";
import { MAX_COLUMNS, MAX_ROW_BYTES } from "../../wire/limits.ts";
import type { BlobWriter } from "../blobs/blob_writer.ts";
import type { PagedExtent } from "../blobs/pages.ts";
import { type ColumnType, ColumnTypes } from "./column_types.ts";
import { InputText } from "./input_text.ts";
import { type DecimalMark, numberOf, spellNumber } from "./numbers.ts";
import { CSV_OPTIONS, findLayout, isEmptyRow, type Layout } from "./table_layout.ts";

export interface InputSettings {
  /** `-` is standard input. */
  path: string;
  decimal?: DecimalMark;
  /** Each line is one input, as text, and there is no header. */
  isLines?: boolean;
  /** A number that would be printed in another way, such as 1.50, stays text. Commands need that. */
  keepsSpelling?: boolean;
}

export interface Inputs {
  blob: PagedExtent;
  /** The names of a table's columns, in their order. */
  columns?: string[];
  /** Every field that some input has. */
  fields: string[];
}

interface Reading extends InputSettings {
  text: InputText;
  writer: BlobWriter;
  say(line: string): void;
  /** Lets timers and signals through, and throws if the job has been stopped. */
  pause(): Promise<void>;
}

/** The columns' types are guessed from this many rows. If later ones disagree, the file is read again. */
const GUESS_ROWS = 1000;
const PAUSE_LINES = 4096;
const FIRST_LINE_CHARACTERS = 1024 * 1024;

export async function readInput(
  settings: InputSettings,
  writer: BlobWriter,
  say: (line: string) => void,
  signal?: AbortSignal,
): Promise<Inputs> {
  const text = await InputText.open(settings.path, say, signal);
  const pause = (): Promise<void> => setImmediate().then(() => signal?.throwIfAborted());
  const reading = { ...settings, text, writer, say, pause };
  try {
    writer.beginParts("input");
    const extension = extname(settings.path).toLowerCase();
    const isJson = /^\.(json|jsonl|ndjson)$/.test(extension) ||
      (!/^\.[ct]sv$/.test(extension) && /^\s*[[{]/.test(text.head(1000)));
    const found = settings.isLines
      ? await readLines(reading)
      : isJson
      ? await readJson(reading)
      : await readTable(reading);
    return { ...found, blob: writer.endParts() };
  } finally {
    text.close();
  }
}

async function readLines({ text, writer, pause }: Reading): Promise<Omit<Inputs, "blob">> {
  for (const [input, line] of text.lines()) {
    if (input !== "") writer.addInput(input);
    if (line % PAUSE_LINES === 0) await pause();
  }
  return { fields: [] };
}

/** As in a table, an integer that a double cannot hold, such as a 64-bit id, stays text. */
function exactly(source: string): number | string {
  return /^-?\d{16,}$/.test(source) && !Number.isSafeInteger(Number(source))
    ? source
    : Number(source);
}

class ExactTokenizer extends Tokenizer {
  protected override parseNumber(source: string): number {
    return exactly(source) as number;
  }
}

function parseLine(line: string): unknown {
  const revive = (_: string, value: unknown, { source = "" } = {}): unknown =>
    typeof value === "number" ? exactly(source) : value;
  return /\d{16}/.test(line) ? JSON.parse(line, revive) : JSON.parse(line);
}

/** Reads one list of inputs, or an input on each line, whatever the file's extension. */
async function readJson({ text, writer, pause, path }: Reading): Promise<Omit<Inputs, "blob">> {
  const fields = new Set<string>();
  const add = (input: unknown): void => {
    writer.addInput(input);
    if (typeof input !== "object" || input === null || fields.size > MAX_COLUMNS) return;
    for (const name of Object.keys(input)) fields.add(name);
  };
  const [first, second] = text.head(FIRST_LINE_CHARACTERS).trim().split("\n", 2);
  const isList = first.startsWith("[") && (second === undefined || !isJson(first));
  let line = 1;
  try {
    if (isList) {
      const [tokenizer, parser] = [
        new ExactTokenizer(),
        new TokenParser({ paths: ["$.*"], keepStack: false }),
      ];
      tokenizer.onToken = (token) => parser.write(token);
      parser.onValue = ({ value }) => add(value);
      for (const chunk of text.chunks()) {
        for (const piece of chunk.split(/(?<=\n)/)) {
          if (!parser.isEnded || piece.trim() !== "") tokenizer.write(piece);
          if (piece.endsWith("\n")) line++;
        }
        await pause();
      }
      if (!parser.isEnded) throw new SyntaxError("the list is not closed");
    } else {
      for (const [input, number] of text.lines()) {
        line = number;
        if (input.trim() !== "") add(parseLine(input));
        if (line % PAUSE_LINES === 0) await pause();
      }
    }
  } catch (error) {
    if (error instanceof JobFailedError || error instanceof DOMException) throw error;
    const form = line === 1 || /\.json$/i.test(path)
      ? ". The file must be one list, or have a value on each line"
      : "";
    throw text.error(line, `it is not JSON (${messageOf(error).slice(0, 200)})${form}`);
  }
  return { fields: [...fields] };
}

function isJson(text: string): boolean {
  try {
    JSON.parse(text);
    return true;
  } catch {
    return false;
  }
}

async function readTable(reading: Reading): Promise<Omit<Inputs, "blob">> {
  const { text, writer, say, decimal, keepsSpelling } = reading;
  const layout = findLayout(text);
  if (layout === undefined) return { fields: [] };
  const names = layout.names.map((name, at) => name || `column${at + 1}`);
  const valueOf = (cell = "", type: ColumnType): unknown => {
    if (type === "text") return cell;
    const spelled = cell === "" ? undefined : spellNumber(cell, type as DecimalMark);
    if (spelled === undefined) return null;
    const number = numberOf(spelled);
    return keepsSpelling && String(number) !== spelled ? spelled : number;
  };
  const pass = async (types?: ColumnType[]): Promise<ColumnTypes> => {
    const seen = new ColumnTypes(layout.names, layout.separator, decimal);
    const kept = [...names.keys()].filter((at) => types?.[at] !== "left out");
    writer.beginParts("input");
    await forEachRow(reading, layout, types ? Infinity : GUESS_ROWS, (cells, line) => {
      seen.add(cells, line);
      if (types) {
        writer.addInput(
          Object.fromEntries(kept.map((at) => [names[at], valueOf(cells[at], types[at])])),
        );
      }
    });
    return seen;
  };
  const guess = (await pass()).decide().types;
  const seen = await pass(guess);
  const { types, doubt } = seen.decide();
  if (doubt !== undefined) throw text.error(doubt.line, doubt.cause);
  if (types.join() !== guess.join()) await pass(types);
  if (layout.titleRows > 0) {
    say(`${text.name} has its header in line ${layout.headerLine}; what is above is left out`);
  }
  for (const warning of seen.warnings()) say(`warning: in ${text.name}, ${warning}`);
  const columns = names.filter((_, at) => types[at] !== "left out");
  return { columns, fields: columns };
}

/** Visits the rows below the header that are not empty, until about `limit` have been visited. */
async function forEachRow(
  { text, pause }: Reading,
  { separator, headerLine, names }: Layout,
  limit: number,
  visit: (cells: string[], line: number) => void,
): Promise<void> {
  const least = names.findLastIndex((name) => name !== "") + 1;
  let [count, lastLine] = [0, 0];
  const take = (cells: string[], { lines }: { lines: number }): null => {
    lastLine = lines;
    if (lines <= headerLine || isEmptyRow(cells)) return null;
    if (cells.length < least || !isEmptyRow(cells.slice(names.length))) {
      const found = `it has ${cells.length} ${cells.length === 1 ? "cell" : "cells"}`;
      const hint = cells.length > names.length
        ? `. A cell that holds ${JSON.stringify(separator)} needs quotes`
        : "";
      throw text.error(lines, `${found}, but the header in line ${headerLine} has ${least}${hint}`);
    }
    visit(cells, lines);
    count++;
    return null;
  };
  const parser = parse({
    ...CSV_OPTIONS,
    delimiter: separator,
    max_record_size: MAX_ROW_BYTES,
    on_record: take,
  });
  const feed = (chunk?: string): Promise<void> =>
    new Promise((resolve, reject) => {
      const done = (error?: Error | null): void => error ? reject(error) : resolve();
      if (chunk === undefined) parser.end(done);
      else parser.write(chunk, done);
    });
  try {
    parser.on("error", () => {}).resume();
    for (const chunk of text.chunks()) {
      await feed(chunk);
      await pause();
      if (count >= limit) return;
    }
    await feed();
  } catch (error) {
    if (!(error instanceof CsvError)) throw error;
    const isOpen = /QUOTE_NOT_CLOSED|MAX_RECORD_SIZE/.test(error.code);
    throw text.error(
      lastLine + 1,
      isOpen ? "a quote is not closed" : "a cell goes on after its closing quote",
    );
  }
}
