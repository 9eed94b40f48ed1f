/** Decides which columns of a table hold numbers, and with which decimal mark. Pure. */
import { show } from "../../wire/errors.ts";
import { type DecimalMark, isNumber, spellNumber } from "./numbers.ts";

/** A column without a name and without values is left out. */
export type ColumnType = DecimalMark | "text" | "left out";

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
}

export interface Doubt {
  line: number;
  cause: string;
}

const REMEDY =
  "Give --decimal point or --decimal comma, or --decimal plain to keep cells with commas as text";

export class ColumnTypes {
  private readonly columns: Evidence[];
  private first: { cells: string[]; line: number } | undefined;
  private last: { cells: string[]; line: number } | undefined;

  /** `names` has "" for a column without a name. `mark` is the user's choice, if any. */
  constructor(
    private readonly names: string[],
    private readonly separator: string,
    private readonly mark?: DecimalMark,
  ) {
    this.columns = names.map(() => ({ numbers: 0, texts: 0, sum: 0 }));
  }

  add(cells: string[], line: number): void {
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
      if (point === comma || this.mark !== undefined) return;
      if (point !== undefined && /^[^.]*,[^.]*$/.test(cell)) column.grouped ??= { cell, line };
      column[point === undefined ? "comma" : comma === undefined ? "point" : "either"] ??= {
        cell,
        line,
      };
    });
  }

  /** The types by the rows so far, and what is ambiguous about them. */
  decide(): { types: ColumnType[]; doubt?: Doubt } {
    const numeric = this.columns.filter(({ texts }) => texts === 0);
    const [point, comma] = (["point", "comma"] as const).map((kind) =>
      numeric.find((column) => column[kind])?.[kind]
    );
    // 1.234 is a thousand only where semicolons and decimal commas both suggest so, and it is a
    // fraction only where neither does.
    const isDotUnclear = !point && (this.separator === ";") !== (comma !== undefined);
    const unclear = numeric.map(({ either, grouped }) =>
      comma === undefined && grouped ||
      (isDotUnclear && either?.cell.includes(".") ? either : undefined)
    ).find(Boolean);
    const mark = this.mark ?? (comma ? "comma" : "point");
    const types = this.columns.map(({ texts, numbers }, at) =>
      texts > 0 ? "text" : numbers === 0 && this.names[at] === "" ? "left out" : mark
    );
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
    const { comma } = this.columns.find(({ comma, texts }) => comma && texts === 0) ?? {};
    // Between commas, such a cell is as likely to be a list.
    const lists = comma && this.separator === ","
      ? [
        `${
          show(comma.cell)
        } in line ${comma.line} is read as a number. If it is text, give --decimal plain`,
      ]
      : [];
    return lists.concat(
      this.columns.flatMap(({ numbers, texts, text }, at) =>
        text && numbers >= texts && !/^0\d+$/.test(text.cell)
          ? [
            `the column ${show(this.names[at])} is read as text, since line ${text.line} has ${
              show(text.cell)
            }`,
          ]
          : []
      ),
    );
  }

  /** Finds a row of units below the header, or of totals at the end, which must not become a task. */
  private strayRow(): Doubt | undefined {
    const { cells: top = [], line: topLine = 0 } = this.first ?? {};
    const strays = this.columns.filter(({ numbers, texts, text }) =>
      numbers >= 2 && texts === 1 && text!.line === topLine
    );
    if (strays.length >= Math.min(2, this.columns.length) && !top.some(isNumber)) {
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
