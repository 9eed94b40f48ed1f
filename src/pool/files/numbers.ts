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

export function isNumber(cell: string): boolean {
  return (spellNumber(cell, "point") ?? spellNumber(cell, "comma")) !== undefined;
}

/** The value of what `spellNumber` gave. */
export function numberOf(spelled: string): number {
  const value = Number(spelled);
  return Number.isNaN(value) ? Number(spelled.replace(/inf.*/i, "Infinity")) : value;
}
