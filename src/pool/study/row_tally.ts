/** The means of one row's repeats, which are added in order, and whether they are exact enough. Pure. */
import { addToSummary, emptySummary, type Summary } from "../../stats/summary.ts";
import { show } from "../../wire/errors.ts";
import { MAX_STUDY_FIELDS } from "../../wire/limits.ts";
import { holds, mayBeZero, type Study, type Target, targetFor } from "./study.ts";

/** Snapshots, and so journals, store it. */
export interface RowTally {
  repeats: number;
  /** The numeric fields, in the order in which they came up. */
  numbers: Map<string, Summary>;
  /** The other fields: the text that all repeats have given, or else null. */
  others: Map<string, string | null>;
}

/** A row's value: `repeats`, `targetMet`, and `NAME.mean` and `NAME.standardError` for each field. */
export type RowValue = Record<string, number | boolean | string | null>;

/** A field with no value in this repeat is undefined. One that is neither number nor text is null. */
type Field = [name: string, value: number | string | null | undefined];

/** The name of the only field of a value that is not an object. */
const PLAIN_NAME = "value";

export function emptyTally(): RowTally {
  return { repeats: 0, numbers: new Map(), others: new Map() };
}

/** Lists and objects are opened, with names such as `peak.day` and `sizes[2]`. */
function findFields(name: string, value: unknown, found: Field[]): void {
  if (found.length === MAX_STUDY_FIELDS) {
    throw new RangeError(`Its value has more than ${MAX_STUDY_FIELDS} fields`);
  }
  const own = name || PLAIN_NAME;
  if (value === null || value === undefined) found.push([own, undefined]);
  else if (typeof value === "string") found.push([own, value]);
  else if (typeof value !== "object") found.push([own, Number(value)]);
  else if (Array.isArray(value) || (ArrayBuffer.isView(value) && "length" in value)) {
    const list = value as ArrayLike<unknown>;
    for (let at = 0; at < list.length; at++) findFields(`${own}[${at}]`, list[at], found);
  } else {
    const { kind, mean, count } = value as { kind?: string; mean?: number; count?: number };
    const isAccumulator = typeof kind === "string" && typeof count === "number";
    if (isAccumulator && typeof mean === "number") found.push([own, count > 0 ? mean : undefined]);
    else if (
      Object.getPrototypeOf(value) !== Object.prototype ||
      /^(sketch|histogram|covariance|chains)$/.test(kind!)
    ) {
      found.push([own, null]);
    } else {
      for (const [key, field] of Object.entries(value)) {
        findFields(name === "" ? key : `${name}.${key}`, field, found);
      }
    }
  }
}

/** Throws if the value cannot be averaged, and then leaves the tally as it was. */
export function addRepeat(tally: RowTally, value: unknown): void {
  const { numbers, others } = tally;
  const fields: Field[] = [];
  findFields("", value, fields);
  if (
    value === undefined || fields.every(([, field]) => field === null || typeof field === "string")
  ) {
    throw new TypeError(`Its value is ${show(value)}, which has no number to average`);
  }
  if (fields.length > 1 && new Map(fields).size < fields.length) {
    const [name] = fields.find(([name], at) => fields.findIndex(([other]) => other === name) < at)!;
    throw new TypeError(`Two of its fields would both be named ${show(name)}`);
  }
  for (const [name, field] of fields) checkField(tally, name, field);
  for (const [name, field] of fields) {
    if (typeof field === "string" || field === null) {
      others.set(name, tally.repeats === 0 || others.get(name) === field ? field : null);
      numbers.delete(name);
    } else if (others.has(name)) others.set(name, null);
    else {
      if (!numbers.has(name)) numbers.set(name, emptySummary());
      if (field !== undefined) addToSummary(numbers.get(name)!, field);
    }
  }
  tally.repeats++;
}

function checkField({ numbers, others }: RowTally, name: string, field: Field[1]): void {
  if (field === undefined) return;
  if (typeof field === "number" && !Number.isFinite(field)) {
    throw new RangeError(
      `${show(name)} is ${field}. For a repeat that has no such value, give null (in Python, None)`,
    );
  }
  if (typeof field === "number" ? others.has(name) : numbers.get(name)?.count) {
    throw new TypeError(`${show(name)} is a number in some repeats, and not in others`);
  }
  if (numbers.size + others.size > MAX_STUDY_FIELDS) {
    throw new RangeError(`The row's values have more than ${MAX_STUDY_FIELDS} fields`);
  }
}

/** How many times as many values the field seems to need. Its target is met if that is at most 1. */
function shortfallOf(summary: Summary, { error, isRelative }: Target, least: number): number {
  const { count, mean, standardError } = summary;
  if (count < least) return least / count;
  if (standardError === 0) return 0;
  const ratio = standardError / (isRelative ? error * Math.abs(mean) : error);
  return ratio * ratio;
}

/** The same for the field that is furthest from its target. Without targets, it is infinite. */
export function shortfall({ numbers }: RowTally, study: Study): number {
  let largest = -1;
  for (const [name, summary] of numbers) {
    const target = targetFor(name, study);
    // A field that has had no value holds the row up only if its target names it.
    if (target === undefined || (summary.count === 0 && target.field === undefined)) continue;
    largest = Math.max(largest, shortfallOf(summary, target, study.minRepeats));
  }
  return largest < 0 ? Infinity : largest;
}

/** A field whose relative target seems out of reach, since its mean may be zero. */
export function hopelessField(tally: RowTally, study: Study): string | undefined {
  for (const [name, summary] of tally.numbers) {
    const target = targetFor(name, study);
    if (!target?.isRelative || !mayBeZero(summary)) continue;
    if (tally.repeats * shortfallOf(summary, target, study.minRepeats) > study.repeats) return name;
  }
  return undefined;
}

export function valueOfRow(tally: RowTally, study: Study): RowValue {
  const entries: [string, RowValue[string]][] = [["repeats", tally.repeats]];
  if (study.targets.length > 0) entries.push(["targetMet", shortfall(tally, study) <= 1]);
  for (const [name, { count, mean, standardError }] of tally.numbers) {
    // An object that is null in some repeats is no field itself.
    const isParent = count === 0 &&
      [...tally.numbers.keys()].some((other) => other !== name && holds(name, other));
    if (isParent) continue;
    entries.push([`${name}.mean`, count > 0 ? mean : null]);
    entries.push([`${name}.standardError`, count > 1 ? standardError : null]);
    if (count < tally.repeats) entries.push([`${name}.count`, count]);
  }
  const taken = new Set(entries.map(([name]) => name));
  for (const [name, text] of tally.others) {
    entries.push([taken.has(name) ? `result.${name}` : name, text]);
  }
  return Object.fromEntries(entries);
}
