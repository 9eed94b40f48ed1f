/** Finds a table's separator and its header, from its first lines. */
import { parse } from "csv-parse/sync";
import { show } from "../../wire/errors.ts";
import type { InputText } from "./input_text.ts";
import { isNumber } from "./numbers.ts";

export interface Layout {
  separator: string;
  /** The line on which the header ends. */
  headerLine: number;
  /** "" for a column without a name. */
  names: string[];
  /** How many rows that are not empty stand above the header. */
  titleRows: number;
}

interface Row {
  cells: string[];
  line: number;
}

/** In a tie the earlier one wins, since commas are the likeliest to be part of a cell. */
const SEPARATORS = ["\t", ";", ",", "|"];
const SAMPLE_CHARACTERS = 256 * 1024;
const SAMPLE_ROWS = 200;
const MAX_TITLE_ROWS = 30;

export const CSV_OPTIONS = {
  record_delimiter: ["\r\n", "\n", "\r"],
  relax_column_count: true,
  relax_quotes: true,
  trim: true,
};

export const isEmptyRow = (cells: string[]): boolean => cells.every((cell) => cell === "");

function sampleRows(sample: string, delimiter: string): Row[] {
  const rows: Row[] = [];
  const keep = (cells: string[], { lines }: { lines: number }): null => {
    if (!isEmptyRow(cells)) rows.push({ cells, line: lines });
    return null;
  };
  try {
    parse(sample, { ...CSV_OPTIONS, delimiter, on_record: keep, to_line: SAMPLE_ROWS });
  } catch {
    // A wrong separator, or the end of the sample, may break a quoted cell. The rows before it count.
  }
  return rows;
}

/** The header is the first row that has a name for each column that the later rows use. */
function fit(rows: Row[]): { at: number; rowCount: number } | undefined {
  const widths = [...Map.groupBy(rows, ({ cells }) => cells.length)];
  const [width, usual] = widths.sort((a, b) => b[1].length - a[1].length || b[0] - a[0])[0] ?? [0];
  if (usual === undefined || width < 2) return undefined;
  const late = usual.slice(usual.length >> 1);
  // The first column may have no name, as in the files of pandas and R.
  const used = [...Array(width).keys()].filter((at) =>
    at > 0 && late.some(({ cells }) => cells[at])
  );
  const top = rows.slice(0, MAX_TITLE_ROWS);
  const named = top.findIndex(({ cells }) => used.every((at) => cells[at]));
  const isText = (row?: Row): boolean => row !== undefined && !row.cells.some(isNumber);
  // If that row has numbers it is data, below a header that is narrower or lacks a name.
  const isBelowHeader = named > 0 && !isText(top[named]) && isText(top[named - 1]) &&
    top[named - 1].cells.length > 1;
  const at = isBelowHeader ? named - 1 : Math.max(0, named);
  if (at > 0 && rows[at].cells.every(isNumber)) return undefined;
  return { at, rowCount: usual.length };
}

/** The names, with one made up for each column that has none. */
export function columnsOf(names: string[]): string[] {
  return names.map((name, at) => name || `column${at + 1}`);
}

/** Undefined if the file has no rows. */
export function findLayout(text: InputText): Layout | undefined {
  const sample = text.head(SAMPLE_CHARACTERS);
  const declared = /^"?sep=(.)"?\n/i.exec(sample)?.[1];
  const body = declared === undefined ? sample : sample.slice(sample.indexOf("\n"));
  const candidates = (declared ? [declared] : SEPARATORS).map((separator) => {
    const rows = sampleRows(body, separator);
    // Above a single column, a title shows only by the empty line below it.
    const hasTitle = rows[1]?.line > rows[0]?.line + 1 && !rows[1].cells.some(isNumber) &&
      rows[2]?.cells.every(isNumber);
    return { separator, rows, at: hasTitle ? 1 : 0, rowCount: 0, ...fit(rows) };
  });
  // If no separator fits, there is one column, and the first separator leaves its cells whole.
  const { separator, rows, at } = candidates.reduce((a, b) => b.rowCount > a.rowCount ? b : a);
  if (rows.length === 0 && sample.trim() !== "") throw text.error(1, "a quote is not closed");
  if (rows.length === 0) return undefined;
  const { cells, line } = rows[at];
  const names = cells.map((name) => name.normalize("NFC"));
  if (names.every((name) => name === "" || isNumber(name))) {
    throw text.error(
      line,
      "it has numbers and no names. Put a row with the columns' names above it",
    );
  }
  const columns = columnsOf(names);
  const twice = columns.find((name, at) => columns.indexOf(name) !== at);
  if (twice !== undefined) throw text.error(line, `two columns are named ${show(twice)}`);
  return { separator, headerLine: line, names, titleRows: at };
}
