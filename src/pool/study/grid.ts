/** `--grid`: the table of all combinations of some parameters' values. */
import { unwrapped } from "../../transport/pasted.ts";
import { JobFailedError, show } from "../../wire/errors.ts";
import { MAX_STUDY_ROWS } from "../../wire/limits.ts";
import type { RunJobOptions } from "../api.ts";
import type { InputWriter } from "../blobs/blob_writer.ts";
import { numberOf, spellNumber } from "../files/numbers.ts";

export interface Grid {
  axes: [name: string, values: readonly unknown[]][];
  /** Doubts about how the values were read. */
  warnings: string[];
  /** The axes in which some number is written with a decimal point. */
  fractions: string[];
}

/** With `keepsSpelling`, a number that would be printed in another way, such as 1.50, stays text. */
export function gridOf(given: NonNullable<RunJobOptions["grid"]>, keepsSpelling: boolean): Grid {
  if (typeof given !== "object" || Array.isArray(given) || Object.keys(given ?? {}).length === 0) {
    throw new TypeError(`"grid" must be an object such as { beta: [1, 2] }, not ${show(given)}`);
  }
  const grid: Grid = { axes: [], warnings: [], fractions: [] };
  for (const [name, values] of Object.entries(given)) {
    const warn = (text: string): unknown => grid.warnings.push(`in --grid ${show(name)}, ${text}`);
    try {
      const list = typeof values === "string" ? readValues(values, keepsSpelling, warn) : values;
      if (!(list?.length > 0)) throw new Error("it must be a list of values");
      grid.axes.push([name, Array.from(list)]);
      if (typeof values === "string" && /\.\d/.test(values)) grid.fractions.push(name);
    } catch (error) {
      throw new TypeError(`Cannot use --grid ${show(name)}: ${(error as Error).message}`);
    }
  }
  const rows = grid.axes.reduce((count, [, values]) => count * values.length, 1);
  if (rows <= MAX_STUDY_ROWS) return grid;
  throw new RangeError(`The grid has ${rows} rows, and the limit is ${MAX_STUDY_ROWS}`);
}

/** As in a table's column, the values are numbers only if all of them are. */
function readValues(text: string, keepsSpelling: boolean, warn: (text: string) => void): unknown[] {
  if (/^[-+−\d\s.,e]*:[-+−\d\s.,e:]*$/i.test(text)) {
    const range = readRange(text);
    const [from, to] = text.split(":").map(Number);
    if (range.length === 1 && from !== to) {
      warn(`${show(text)} has one value. A range is FROM:TO:STEP`);
    }
    return range;
  }
  const cells = text.split(",").map(unwrapped);
  if (cells.includes("")) throw new Error(`${show(text)} has an empty value`);
  if (new Set(cells).size < cells.length) {
    const twice = cells.find((cell, at) => cells.indexOf(cell) !== at);
    warn(`${show(twice)} stands twice. Commas part the values, so write decimals with a point`);
  }
  // As text, "false" would be true in a job's condition.
  if (!keepsSpelling && cells.every((cell) => /^(true|false)$/i.test(cell))) {
    return cells.map((cell) => cell.toLowerCase() === "true");
  }
  const spelled = cells.map((cell) => spellNumber(cell, "plain"));
  const odd = cells.find((_, at) => spelled[at] === undefined);
  if (odd !== undefined) {
    if (/^\W*\d/.test(cells[0]) || spelled.some((number) => number !== undefined)) {
      warn(`${show(odd)} is not a number, so all values are text`);
    }
    return cells;
  }
  return spelled.map((digits) =>
    keepsSpelling && String(numberOf(digits!)) !== digits ? digits : numberOf(digits!)
  );
}

/** Counts in decimal, so that 0.1:0.3:0.1 ends at 0.3, and not before it or at 0.30000000000000004. */
function readRange(text: string): number[] {
  const decimals = text.split(":").map((part) => {
    const number = numberOf(spellNumber(part.trim(), "plain") ?? "NaN");
    const [, whole, fraction = "", power] =
      /^(-?\d)(?:\.(\d+))?e(.+)$/.exec(number.toExponential()) ??
        [];
    return whole && { digits: BigInt(whole + fraction), power: Number(power) - fraction.length };
  });
  if (decimals.length !== 3 || !decimals.every((decimal) => typeof decimal === "object")) {
    throw new Error(`a range is FROM:TO:STEP, such as 0.1:0.5:0.1, and not ${show(text)}`);
  }
  const power = Math.min(...decimals.map(({ power }) => power));
  const [from, to, step] = decimals.map((one) => one.digits * 10n ** BigInt(one.power - power));
  if (step === 0n || (to - from) * step < 0n) {
    throw new Error(`the step of ${show(text)} never leads to its end. A range is FROM:TO:STEP`);
  }
  const length = Number((to - from) / step) + 1;
  if (length > MAX_STUDY_ROWS) {
    throw new Error(`it has ${length} values, and the limit is ${MAX_STUDY_ROWS}`);
  }
  return Array.from({ length }, (_, at) => Number(`${from + BigInt(at) * step}e${power}`));
}

/** The last axis changes fastest. */
function* combinations(axes: Grid["axes"], row: object): Generator<object> {
  if (axes.length === 0) return yield row;
  const [[name, values], ...rest] = axes;
  for (const value of values) yield* combinations(rest, { ...row, [name]: value });
}

/** A writer that turns each input into one for each of the grid's combinations. */
export function crossedWith({ axes }: Grid, writer: InputWriter): InputWriter {
  const refuse = (cause: string): Error =>
    new JobFailedError(`Cannot combine --grid with the input: ${cause}`, 2);
  return {
    beginParts: (name) => writer.beginParts(name),
    endParts: () => writer.endParts(),
    addInput(input): void {
      if (typeof input !== "object" || input === null || Array.isArray(input)) {
        throw refuse(`${show(input)} is not a row with named columns`);
      }
      const shared = axes.find(([name]) => Object.hasOwn(input, name));
      if (shared !== undefined) throw refuse(`both have ${show(shared[0])}`);
      for (const row of combinations(axes, input)) writer.addInput(row);
    },
  };
}
