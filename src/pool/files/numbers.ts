/** Numbers as people write them in a table. Pure. */

/**
 * The decimal mark. The other one, or a space, may stand between thousands. `plain` is a point with
 * nothing between thousands, so that a cell with a comma is text.
 */
export type DecimalMark = "point" | "comma" | "plain";

const pattern = (mark: string, group: string): RegExp =>
  new RegExp(
    `^[+-]?(?:(?:0|[1-9]\\d*|[1-9]\\d{0,2}(?:[${group}]\\d{3})+)(?:[${mark}]\\d+)?|[${mark}]\\d+)(?:e[+-]?\\d+)?$`,
    "i",
  );
const PATTERNS = {
  plain: pattern(".", ""),
  point: pattern(".", ",\u00a0\u202f"),
  comma: pattern(",", ".\u00a0\u202f"),
};
/** Most cells are of this form, which needs no further work. */
const WHOLE = /^-?(?:0|[1-9]\d{0,14})$/;
const PLAIN = /^-?(?:0|[1-9]\d*)\.\d+$/;

/**
 * The cell in the spelling that programs read, or undefined if it is not a number with this mark.
 * A leading zero, as in 007, makes a cell text. So do more digits than a double can hold exactly.
 */
export function spellNumber(cell: string, mark: DecimalMark): string | undefined {
  if (WHOLE.test(cell) || (mark !== "comma" && PLAIN.test(cell))) return cell;
  if (/^(nan|[+-]?inf(inity)?)$/i.test(cell)) return cell;
  const text = cell.replace(/[\uff01-\uff5e]/g, (wide) => wide.normalize("NFKC")).replace(
    "\u2212",
    "-",
  );
  if (!PATTERNS[mark].test(text)) return undefined;
  const spelled = mark !== "comma"
    ? text.replace(/[,\s]/g, "")
    : text.replace(/[.\s]/g, "").replace(",", ".");
  return /^[+-]?\d+$/.test(spelled) && !Number.isSafeInteger(Number(spelled)) ? undefined : spelled;
}

/** Whether the cell is like 1.200.300: thousands, or else a version or an id. */
export function isDotted(cell: string): boolean {
  return /^[+-]?\d+(?:\.\d{3}){2,}$/.test(cell);
}

/** Whether such a cell is like 10.100.200.101, and so more likely an IP address than a number. */
export function isAddress(cell: string): boolean {
  return /^\d{1,3}(?:\.(?:1\d\d|2[0-4]\d|25[0-5])){3}$/.test(cell);
}

export function isNumber(cell: string): boolean {
  return (spellNumber(cell, "point") ?? spellNumber(cell, "comma")) !== undefined;
}

/** The value of what `spellNumber` gave. */
export function numberOf(spelled: string): number {
  const value = Number(spelled);
  return Number.isNaN(value) ? Number(spelled.replace(/inf.*/i, "Infinity")) : value;
}

/** A number of JSON. As in a table, an integer that a double cannot hold, such as an id, stays text. */
export function exactNumber(source: string): number | string {
  return /^-?\d{16,}$/.test(source) && !Number.isSafeInteger(Number(source))
    ? source
    : Number(source);
}

/** Text in quotes, or else NaN or an infinity as Python and C write them, which JSON lacks. */
const QUOTED_OR_NOT_FINITE = /"(?:[^"\\]+|\\.)*"|-?\b(nan|inf(?:inity)?)\b/gi;
/** A number of JSON that no program writes. It stands for NaN while the text is parsed. */
const NAN = "9e999999";

/**
 * `JSON.parse`, with `NaN` and `Infinity` as numbers. `large` is given the digits of each integer that a
 * double cannot hold, which by default stay text.
 */
export function parseExactJson(text: string, large: (digits: string) => unknown = String): unknown {
  const revive = (_: string, value: unknown, { source = "" } = {}): unknown => {
    if (typeof value !== "number") return value;
    if (source === NAN) return NaN;
    return typeof exactNumber(source) === "string" ? large(source) : value;
  };
  try {
    return /(?<![\d.])\d{16}/.test(text) ? JSON.parse(text, revive) : JSON.parse(text);
  } catch (error) {
    const finite = text.replace(QUOTED_OR_NOT_FINITE, (whole, word?: string) => {
      if (word === undefined) return whole;
      return word.toLowerCase() === "nan" ? NAN : whole.replace(word, "1e999");
    });
    if (finite === text) throw error;
    return JSON.parse(finite, revive);
  }
}
