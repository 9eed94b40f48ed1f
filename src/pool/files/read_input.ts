/** Turns an input file into the blob of a job's inputs, in memory that does not grow with the file. */
import { extname } from "node:path";
import { setImmediate } from "node:timers/promises";
import { Tokenizer, TokenParser } from "@streamparser/json";
import { JobFailedError, messageOf } from "../../wire/errors.ts";
import { Examples } from "../examples.ts";
import { MAX_COLUMNS } from "../../wire/limits.ts";
import type { InputWriter } from "../blobs/blob_writer.ts";
import type { PagedExtent } from "../blobs/pages.ts";
import { InputText } from "./input_text.ts";
import { exactNumber, parseExactJson } from "./numbers.ts";
import { readTable, type TableReading } from "./read_table.ts";

export interface InputSettings extends Pick<TableReading, "decimal" | "keepsSpelling"> {
  /** `-` is standard input. */
  path: string;
  /** Each line is one input, as text, and there is no header. */
  isLines?: boolean;
}

export interface Inputs {
  blob: PagedExtent;
  /** The names of a table's columns, in their order. */
  columns?: string[];
  /** Every field that some input has. */
  fields: string[];
  /** A table's columns in which some number is written with a decimal mark. */
  fractions?: string[];
}

type Reading = InputSettings & TableReading;

const PAUSE_LINES = 4096;
const FIRST_LINE_CHARACTERS = 1024 * 1024;

export async function readInput(
  settings: InputSettings,
  writer: InputWriter,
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

async function readLines({ text, writer, pause, say }: Reading): Promise<Omit<Inputs, "blob">> {
  const gaps = new Examples(`in ${text.name}, empty lines are no tasks:`);
  let lastLine = 0;
  for (const [input, line] of text.lines()) {
    if (line % PAUSE_LINES === 0) await pause();
    if (input === "") continue;
    while (++lastLine < line) gaps.add(() => `line ${lastLine}`);
    writer.addInput(input);
  }
  for (const notice of gaps.notices()) say(notice);
  return { fields: [] };
}

class ExactTokenizer extends Tokenizer {
  protected override parseNumber(source: string): number {
    return exactNumber(source) as number;
  }
}

/** Reads one list of inputs, or an input on each line, whatever the file's extension. */
async function readJson({ text, writer, pause, path }: Reading): Promise<Omit<Inputs, "blob">> {
  const fields = new Set<string>();
  const add = (input: unknown): void => {
    writer.addInput(input);
    if (typeof input !== "object" || input === null || fields.size > MAX_COLUMNS) return;
    for (const name of Object.keys(input)) fields.add(name);
  };
  let line = 1;
  try {
    if (isOneList(text, path)) {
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
        if (input.trim() !== "") add(parseExactJson(input));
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

/** A list on a single line is one input in a file that is named as JSON Lines, and else all of them. */
function isOneList(text: InputText, path: string): boolean {
  const [first, second] = text.head(FIRST_LINE_CHARACTERS).trim().split("\n", 2);
  if (!first.startsWith("[")) return false;
  if (!/\.(jsonl|ndjson)$/i.test(path)) return second === undefined || !isJson(first);
  // The first line may be longer than the part that has been looked at.
  const [whole] = text.lines().find(([line]) => line.trim() !== "")!;
  return !isJson(whole);
}

function isJson(text: string): boolean {
  try {
    JSON.parse(text);
    return true;
  } catch {
    return false;
  }
}
