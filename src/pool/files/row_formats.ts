/** How a task's input and value become a row of an output file. Pure. */
import { parse } from "csv-parse/sync";
import { stringify } from "csv-stringify/sync";
import { toJson } from "../../runtime/storage/json.ts";
import { JobFailedError, show } from "../../wire/errors.ts";
import { Examples } from "../examples.ts";
import { MAX_COLUMNS } from "../../wire/limits.ts";
import { decodeLegacyText } from "../commands/command_result.ts";
import type { JobFacts } from "../protocol.ts";
import { withLists } from "../python/packed_values.ts";
import type { Row } from "../results/job_rows.ts";
import { isNumber } from "./numbers.ts";

export interface RowFormat {
  /** How any file of this job starts, whatever its values. */
  opening(first: Pick<Row, "input"> | undefined): string;
  /** Takes over the columns of a file that starts with this text, and may be from an earlier run. */
  adopt(start: string): void;
  /** Takes note of a row's columns. Returns whether the header has them all. */
  fits(row: Row): boolean;
  /** Makes the header that of all the rows so far. */
  widen(): void;
  header(): string;
  render(rows: Row[]): string;
  /** Which cells of the rows so far do not hold the very text that their tasks gave. */
  notices(): string[];
}

export const JSON_LINES: RowFormat = {
  opening: (first) => first ? toJson({ index: 0, input: first.input }).slice(0, -1) : "",
  adopt() {},
  fits: () => true,
  widen() {},
  header: () => "",
  render: (rows) =>
    rows.map(({ index, input, value, error }) =>
      `${toJson(error === undefined ? { index, input, value } : { index, input, error })}\n`
    ).join(""),
  notices: () => [],
};

const FORMULA = /^(\s*[=+\-@\uff1d\uff0b\uff0d\uff20]|[\t\r])/;
const NUMBER = /^[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?$/i;

function looksLikeFormula(text: string): boolean {
  return FORMULA.test(text) && !NUMBER.test(text.trim()) && !isNumber(text.trim());
}

/** A spreadsheet shows text that starts with an apostrophe as text, and never evaluates it. */
const escaped = (text: string): string => looksLikeFormula(text) ? `'${text}` : text;

/** The task's value. What a command has printed is text, if it can be read as that. */
function valueIn({ value, command }: Row): unknown {
  if (command === undefined || !(value instanceof Uint8Array)) return value;
  return decodeLegacyText(value)?.replace(/\r?\n$/, "") ?? value;
}

function cellOf(value: unknown): string {
  if (typeof value === "string") return escaped(value);
  if (value === undefined || value === null) return "";
  if (typeof value !== "object") return String(value);
  if (value instanceof Date) return value.toJSON() ?? "";
  return toJson(
    ArrayBuffer.isView(value) && Symbol.iterator in value ? [...value as Float64Array] : value,
  );
}

/** An object's fields. Any other value has the one field `name`. */
function fieldsOf(value: unknown, name: string): [name: string, field: unknown][] {
  if (value === undefined) return [];
  const isRecord = value !== null && Object.getPrototypeOf(value) === Object.prototype;
  return isRecord ? Object.entries(value) : [[name, value]];
}

/** Those fields as cells, by their columns. */
function cellsOf(value: unknown, name: string): Map<string, string> {
  return new Map(fieldsOf(value, name).map(([key, field]) => [escaped(key), cellOf(field)]));
}

/** A row's cells, and the column for a value's field, which must not be that of an input's. */
function cellsIn(row: Row) {
  const [input, value] = [cellsOf(row.input, "input"), cellsOf(valueIn(row), "value")];
  const has = (name: string): boolean => input.has(name) || value.has(name);
  const ownColumn = (name: string) => input.has(name) ? unused(name, "result.", { has }) : name;
  return { input, value, ownColumn };
}

/** The name, with the prefix as often as it takes to differ from those in `taken`. */
function unused(name: string, prefix: string, taken: { has(name: string): boolean }): string {
  return taken.has(name) ? unused(prefix + name, prefix, taken) : name;
}

/** The same format, with every array as a plain list, however deep it lies. That is what Python's users read. */
export function withPlainLists(format: RowFormat): RowFormat {
  const plain = <Some extends Partial<Row>>(row: Some): Some => (
    { ...row, input: withLists(row.input), value: withLists(row.value) }
  );
  return {
    opening: (first) => format.opening(first && plain(first)),
    adopt: (start) => format.adopt(start),
    fits: (row) => format.fits(plain(row)),
    widen: () => format.widen(),
    header: () => format.header(),
    render: (rows) => format.render(rows.map(plain)),
    notices: () => format.notices(),
  };
}

/**
 * A table has the input's columns, then the value's, then one for errors if failed tasks are
 * skipped. A value's field that differs from the input's of the same name becomes `result.NAME`.
 */
export class Table implements RowFormat {
  private readonly inputColumns: Set<string>;
  private readonly valueColumns = new Set<string>();
  /** The place of each column in the header. */
  private places = new Map<string, number>();
  private readonly formulas = new Examples(
    "these cells start with an apostrophe, so that no spreadsheet runs them as formulas:",
  );
  private readonly undecoded = new Examples("what these tasks printed is not UTF-8:");
  /** The first task whose cells have not been looked at for those two. */
  private unseen = 0;

  constructor(
    private readonly delimiter: string,
    private readonly facts: Pick<JobFacts, "columns" | "skipsFailures">,
  ) {
    this.inputColumns = new Set(facts.columns?.map(escaped));
  }

  opening(first: Pick<Row, "input"> | undefined): string {
    const own = cellsOf(first?.input, "input").keys();
    return this.lines([[...new Set([...this.inputColumns, ...own])]]).slice(0, -1);
  }

  adopt(start: string): void {
    try {
      const [names = []] = parse(start.slice(0, start.lastIndexOf("\n") + 1), {
        delimiter: this.delimiter,
        to: 1,
      });
      this.setHeader(names);
    } catch {
      // The file is not a table. That shows when its bytes are compared with the first row's.
    }
  }

  fits(row: Row): boolean {
    if (row.index >= this.unseen) this.noteChanges(row);
    const before = this.inputColumns.size + this.valueColumns.size;
    const { input, value, ownColumn } = cellsIn(row);
    for (const column of input.keys()) this.inputColumns.add(column);
    for (const [column, cell] of value) {
      if (input.get(column) !== cell) this.valueColumns.add(ownColumn(column));
    }
    const count = this.inputColumns.size + this.valueColumns.size;
    if (count > MAX_COLUMNS) {
      throw new JobFailedError(
        `The output would have more than ${MAX_COLUMNS} columns. Write it as .jsonl`,
      );
    }
    return (count === before && this.places.size > 0) ||
      this.columns().every((column) => this.places.has(column));
  }

  widen(): void {
    this.setHeader(this.columns());
  }

  header(): string {
    return this.places.size === 0 ? "" : this.lines([[...this.places.keys()]]);
  }

  render(rows: Row[]): string {
    const { places } = this;
    return this.lines(rows.map((row) => {
      const cells = new Array<string>(places.size).fill("");
      const { input, value, ownColumn } = cellsIn(row);
      for (const [column, cell] of input) cells[places.get(column)!] = cell;
      for (const [column, cell] of value) {
        cells[places.get(ownColumn(column)) ?? places.get(column)!] = cell;
      }
      if (row.error !== undefined) cells[places.size - 1] = escaped(row.error);
      return cells;
    }));
  }

  notices(): string[] {
    return [...this.formulas.notices(), ...this.undecoded.notices()];
  }

  private noteChanges(row: Row): void {
    const { index, input, command } = row;
    const value = valueIn(row);
    this.unseen = index + 1;
    if (command !== undefined && row.value instanceof Uint8Array) {
      const form = value === row.value ? "written as a list of bytes" : `read as ${show(value)}`;
      this.undecoded.add(() => `task ${index} (${form})`);
    }
    for (const [name, field] of [...fieldsOf(input, "input"), ...fieldsOf(value, "value")]) {
      if (typeof field !== "string" || !looksLikeFormula(field)) continue;
      this.formulas.add(() => `${show(field)} (${show(name)} of task ${index})`);
    }
  }

  private columns(): string[] {
    const own = new Set([...this.inputColumns, ...this.valueColumns]);
    return [...own, ...this.facts.skipsFailures ? [unused("error", "task_", own)] : []];
  }

  private setHeader(columns: string[]): void {
    this.places = new Map(columns.map((column, at) => [column, at]));
  }

  /** Cells with another separator are quoted too, since a spreadsheet may split at any of them. */
  private lines(rows: string[][]): string {
    return stringify(rows, {
      delimiter: this.delimiter,
      record_delimiter: "\n",
      quoted_match: /[,;\t\r]/,
    });
  }
}
