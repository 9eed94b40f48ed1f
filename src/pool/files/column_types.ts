/** Decides which columns of a table hold numbers, and with which decimal mark. Pure. */
import { show } from "../../wire/errors.ts";
import { Examples } from "../examples.ts";
import { type DecimalMark, isAddress, isDotted, isNumber, spellNumber } from "./numbers.ts";
import type { Layout } from "./table_layout.ts";

/** A column without a name and without values is left out. */
export type ColumnType = DecimalMark | "text" | "left out";

export interface TableRow {
  cells: string[];
  /** The line on which it ends. */
  line: number;
  /** As it stands in the file, with its quotes and spaces, but without line ends. */
  typed: string;
}

/** A cell that shows something about its column. */
interface Example {
  cell: string;
  line: number;
}

interface Evidence {
  numbers: number;
  texts: number;
  /** The sum of the numbers, read with a point where they can be. */
  sum: number;
  text?: Example;
  /** Cells that are numbers with only one of the marks, and one that differs with the two. */
  point?: Example;
  comma?: Example;
  either?: Example;
  /** A cell such as 128,256, which with a decimal point is either a list or has its thousands marked. */
  grouped?: Example;
  /** A cell such as 1.200.300, which is a number only in a file that has decimal commas. */
  dotted?: Example;
  /** The first cell such as 10.100.200.101, and how many there are. */
  address?: Example;
  addresses: number;
}

export interface Doubt {
  line: number;
  cause: string;
}

const REMEDY =
  "Give --decimal point or --decimal comma, or --decimal plain to keep cells with commas as text";

export function mayBeComment({ typed }: TableRow): boolean {
  return /^\s*#/.test(typed);
}

export function commentCause(text: string): string {
  return `${
    show(text)
  } is a comment, which a table cannot have. Remove the line, or put its first cell in quotes if that is a value`;
}

export class ColumnTypes {
  private readonly columns: Evidence[];
  private first: { cells: string[]; line: number } | undefined;
  private last: { cells: string[]; line: number } | undefined;
  /** The rows that start with `#`, and the first of them that would otherwise start with a number. */
  private readonly comments = new Examples("these rows may be comments, and are run as tasks:");
  private commentedOut: Example | undefined;

  /** `mark` is the user's choice, if any. */
  constructor(private readonly layout: Layout, private readonly mark?: DecimalMark) {
    this.columns = layout.names.map(() => ({ numbers: 0, texts: 0, sum: 0, addresses: 0 }));
  }

  add(row: TableRow): void {
    const { cells, line } = row;
    if (mayBeComment(row)) {
      const [cell] = cells;
      this.comments.add(() => `${show(cell)} in line ${line}`);
      const isRemark = /^#+(\s|$)/.test(cell);
      if (isRemark || isNumber(cell.replace(/^#+/, ""))) this.commentedOut ??= { cell, line };
    }
    this.first ??= { cells, line };
    this.last = { cells, line };
    this.columns.forEach((column, at) => {
      const cell = cells[at] ?? "";
      if (cell === "") return;
      const point = this.mark === "comma" ? undefined : spellNumber(cell, this.mark ?? "point");
      const needsComma = (this.mark ?? "comma") === "comma" &&
        (point === undefined || !column.point);
      const comma = needsComma ? spellNumber(cell, "comma") : undefined;
      if ((point ?? comma) === undefined) {
        column.texts++;
        return void (column.text ??= { cell, line });
      }
      column.numbers++;
      column.sum += Number(point ?? comma);
      if (point === undefined && isAddress(cell)) {
        column.address ??= { cell, line };
        column.addresses++;
        return;
      }
      if (point === comma || this.mark !== undefined) return;
      if (this.layout.separator !== ";" && isDotted(cell)) {
        column.dotted ??= { cell, line };
        return;
      }
      if (point !== undefined && /^[^.]*,[^.]*$/.test(cell)) column.grouped ??= { cell, line };
      column[point === undefined ? "comma" : comma === undefined ? "point" : "either"] ??= {
        cell,
        line,
      };
    });
  }

  /** The types by the rows so far, and what is ambiguous about them. */
  decide(): { types: ColumnType[]; doubt?: Doubt } {
    const numeric = this.columns.filter((column) => this.textIn(column) === undefined);
    const [point, comma] = (["point", "comma"] as const).map((kind) =>
      numeric.find((column) => column[kind])?.[kind]
    );
    // 1.234 is a thousand only where semicolons and decimal commas both suggest so, and it is a
    // fraction only where neither does.
    const isDotUnclear = !point && (this.layout.separator === ";") !== (comma !== undefined);
    const unclear = numeric.map(({ either, grouped }) =>
      comma === undefined && grouped ||
      (isDotUnclear && either?.cell.includes(".") ? either : undefined)
    ).find(Boolean);
    const mark = this.mark ?? (comma ? "comma" : "point");
    const types = this.columns.map((column, at) => {
      if (!numeric.includes(column)) return "text";
      return column.numbers === 0 && this.layout.names[at] === "" ? "left out" : mark;
    });
    const cause = point && comma
      ? `${show(comma.cell)} has a decimal comma, but ${
        show(point.cell)
      } in line ${point.line} has a point`
      : unclear &&
        `the mark in ${show(unclear.cell)} may be a decimal one, or stand between thousands`;
    const line = (comma ?? unclear)?.line!;
    return { types, doubt: cause ? { line, cause: `${cause}. ${REMEDY}` } : this.strayRow() };
  }

  /** What may have been misread, such as a column that is text because of only a few of its cells. */
  warnings(): string[] {
    const { columns, comments, layout: { names, headerLine } } = this;
    const warnings = columns.flatMap((column, at) => {
      const text = this.textIn(column);
      if (!text || column.numbers < column.texts || /^0\d+$/.test(text.cell)) return [];
      return `the column ${show(names[at])} is read as text, since line ${text.line} has ${
        show(text.cell)
      }`;
    });
    if (names[0].startsWith("#")) {
      warnings.push(`line ${headerLine} may be a comment, and is read as the header`);
    }
    // If all rows start with it, it is part of the values, as in a column of colours.
    if (comments.count < columns[0].texts + columns[0].numbers) {
      warnings.push(...comments.notices());
    }
    return warnings;
  }

  /** The cell that makes a column text, if any does. */
  private textIn(column: Evidence): Example | undefined {
    const { text, dotted, address } = column;
    if (text !== undefined) return text;
    // What looks like an address is an amount only among other numbers with a decimal comma.
    const hasAmounts = this.mark ? column.addresses < column.numbers : column.comma !== undefined;
    if (address !== undefined && !hasAmounts) return address;
    if (dotted === undefined) return undefined;
    return this.columns.some(({ comma, texts }) => comma && texts === 0) ? undefined : dotted;
  }

  /** Finds a comment, a row of units below the header, or one of totals at the end. None is a task. */
  private strayRow(): Doubt | undefined {
    const { commentedOut, layout: { names, headerLine }, columns: [firstColumn] } = this;
    if (commentedOut && firstColumn.numbers > 0 && firstColumn.texts === this.comments.count) {
      return { line: commentedOut.line, cause: commentCause(commentedOut.cell) };
    }
    const { cells: top = [], line: topLine = 0 } = this.first ?? {};
    const strays = this.columns.filter(({ numbers, texts, text }) =>
      numbers >= 2 && texts === 1 && text!.line === topLine
    );
    if (strays.length >= Math.min(2, this.columns.length) && !top.some(isNumber)) {
      if (names[0].startsWith("#")) return { line: headerLine, cause: commentCause(names[0]) };
      const cause = "it has text where all other rows have numbers, like a second header or units";
      return { line: topLine, cause: `${cause}. Leave one row of names above the values` };
    }
    const { cells = [], line = 0 } = this.last ?? {};
    const isSum = ({ sum, numbers }: Evidence, at: number): boolean =>
      numbers > 2 &&
      Math.abs(
          2 *
              Number(
                spellNumber(cells[at] ?? "", "point") ?? spellNumber(cells[at] ?? "", "comma"),
              ) / sum - 1,
        ) < 1e-3;
    if (
      !cells.some((cell) => /^(grand )?(totals?|sum)\b/i.test(cell)) || !this.columns.some(isSum)
    ) return undefined;
    return { line, cause: "it is a row of totals, and not a task. Remove it" };
  }
}
