/** Reads a table's rows as a job's inputs, and says which cells do not arrive as they were typed. */
import { CsvError, parse } from "csv-parse";
import { show } from "../../wire/errors.ts";
import { Examples } from "../examples.ts";
import { MAX_ROW_BYTES } from "../../wire/limits.ts";
import type { InputWriter } from "../blobs/blob_writer.ts";
import {
  type ColumnType,
  ColumnTypes,
  commentCause,
  mayBeComment,
  type TableRow,
} from "./column_types.ts";
import type { InputText } from "./input_text.ts";
import { type DecimalMark, numberOf, spellNumber } from "./numbers.ts";
import { columnsOf, CSV_OPTIONS, findLayout, isEmptyRow, type Layout } from "./table_layout.ts";

export interface TableReading {
  text: InputText;
  writer: InputWriter;
  decimal?: DecimalMark;
  /** A number that would be printed in another way, such as 1.50, stays text. Commands need that. */
  keepsSpelling?: boolean;
  say(line: string): void;
  /** Lets timers and signals through, and throws if the job has been stopped. */
  pause(): Promise<void>;
}

/** The columns' types are guessed from this many rows. If later ones disagree, the file is read again. */
const GUESS_ROWS = 1000;
const LINE_END = /\r\n?|\n/g;

/** What one pass over the table has found. */
interface Findings {
  types: ColumnTypes;
  notices: string[];
  /** The places of the columns that have a number with a decimal mark. */
  marked: Set<number>;
}

export async function readTable(
  reading: TableReading,
): Promise<{ columns?: string[]; fields: string[]; fractions?: string[] }> {
  const { text, say } = reading;
  const layout = findLayout(text);
  if (layout === undefined) return { fields: [] };
  const guess = (await pass(reading, layout)).types.decide().types;
  let found = await pass(reading, layout, guess);
  const { types, doubt } = found.types.decide();
  if (doubt !== undefined) throw text.error(doubt.line, doubt.cause);
  if (types.join() !== guess.join()) found = await pass(reading, layout, types);
  if (layout.titleRows > 0) {
    say(`${text.name} has its header in line ${layout.headerLine}; what is above is left out`);
  }
  for (const notice of found.notices) say(`in ${text.name}, ${notice}`);
  for (const warning of found.types.warnings()) say(`warning: in ${text.name}, ${warning}`);
  const columns = columnsOf(layout.names).filter((_, at) => types[at] !== "left out");
  const fractions = columnsOf(layout.names).filter((_, at) => found.marked.has(at));
  return { columns, fields: columns, fractions };
}

/** With `types`, writes all the inputs anew. Without, only looks at the first rows. */
async function pass(
  reading: TableReading,
  layout: Layout,
  types?: ColumnType[],
): Promise<Findings> {
  const { writer, decimal, keepsSpelling } = reading;
  const found = new ColumnTypes(layout, decimal);
  const respelled = new Examples(
    "these cells are read as numbers (--decimal plain keeps those with commas as text):",
  );
  const trimmed = new Examples(
    "the spaces around these cells are left out, since they have no quotes:",
  );
  const gaps = new Examples("empty rows are no tasks:");
  const names = columnsOf(layout.names);
  const kept = [...names.keys()].filter((at) => types?.[at] !== "left out");
  const marked = new Set<number>();
  const valueOf = (cell: string, at: number, line: number): unknown => {
    const type = types![at];
    if (type === "text") return cell;
    const spelled = cell === "" ? undefined : spellNumber(cell, type as DecimalMark);
    if (spelled === undefined) return null;
    if (spelled !== cell) respelled.add(() => `${show(cell)} in line ${line} as ${spelled}`);
    if (spelled.includes(".")) marked.add(at);
    const number = numberOf(spelled);
    return keepsSpelling && String(number) !== spelled ? spelled : number;
  };
  writer.beginParts("input");
  let lastLine = Infinity;
  await forEachRow(reading, layout, types ? Infinity : GUESS_ROWS, (row, firstLine) => {
    const { cells, line, typed } = row;
    found.add(row);
    if (types === undefined) return;
    while (++lastLine < firstLine) gaps.add(() => `line ${lastLine}`);
    lastLine = line;
    for (const cell of paddedCells(typed, layout.separator)) {
      trimmed.add(() => `${show(cell)} in line ${line}`);
    }
    const fields = kept.map((at) => [names[at], valueOf(cells[at] ?? "", at, line)]);
    writer.addInput(Object.fromEntries(fields));
  });
  return {
    types: found,
    marked,
    notices: [respelled, trimmed, gaps].flatMap((cases) => cases.notices()),
  };
}

/** The row's cells that have spaces around them, and no quotes. */
function paddedCells(typed: string, separator: string): string[] {
  if (!/\s/.test(typed)) return [];
  const emptied = typed.replace(/"[^"]*"/g, '"');
  return emptied.split(separator).filter((cell) => cell !== cell.trim() && !/^\s*"/.test(cell));
}

/**
 * Visits the rows below the header that are not empty, until about `limit` have been visited.
 * `firstLine` is the line on which the row starts.
 */
async function forEachRow(
  { text, pause }: TableReading,
  layout: Layout,
  limit: number,
  visit: (row: TableRow, firstLine: number) => void,
): Promise<void> {
  const { separator, headerLine, names } = layout;
  const least = names.findLastIndex((name) => name !== "") + 1;
  const typedLines = text.lines();
  let count = 0;
  let line = 0;
  const take = (cells: string[]): null => {
    const firstLine = line + 1;
    // The parser's own count would take CRLF in a quoted cell for two lines.
    line = cells.reduce((last, cell) => last + (cell.match(LINE_END)?.length ?? 0), firstLine);
    let typed = "";
    for (let at = firstLine; at <= line; at++) typed += typedLines.next().value?.[0] ?? "";
    if (line <= headerLine || isEmptyRow(cells)) return null;
    const row = { cells, line, typed };
    if (cells.length < least || !isEmptyRow(cells.slice(names.length))) {
      throw text.error(line, misfitCause(row, layout, least));
    }
    visit(row, firstLine);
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
    for (const chunk of text.exactChunks()) {
      await feed(chunk);
      await pause();
      if (count >= limit) return;
    }
    await feed();
  } catch (error) {
    if (!(error instanceof CsvError)) throw error;
    const isOpen = /QUOTE_NOT_CLOSED|MAX_RECORD_SIZE/.test(error.code);
    const cause = isOpen ? "a quote is not closed" : "a cell goes on after its closing quote";
    throw text.error(line + 1, cause);
  }
}

/** What is wrong with a row that has too few or too many cells. */
function misfitCause(
  row: TableRow,
  { names, separator, headerLine }: Layout,
  least: number,
): string {
  const { length } = row.cells;
  if (mayBeComment(row)) return commentCause(row.typed.trim());
  const found = `it has ${length} ${length === 1 ? "cell" : "cells"}`;
  const hint = length > names.length
    ? `. A cell that holds ${JSON.stringify(separator)} needs quotes`
    : "";
  return `${found}, but the header in line ${headerLine} has ${least}${hint}`;
}
