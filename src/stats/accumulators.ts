/** What works on any accumulator. */
import { badArgument, show } from "../wire/errors.ts";
import { addToHistogram, type Histogram, mergeHistograms } from "./histogram.ts";
import { addToSummary, emptySummary, mergeSummaries, type Summary } from "./summary.ts";

export type Accumulator = Summary | Histogram;

/** A summary of `values`, or an empty one. */
export function summary(values: Iterable<number> = []): Summary {
  return add(emptySummary(), values);
}

/**
 * Adds a number, or many, to an accumulator, which it changes and returns. So `reduce: add` folds
 * tasks that each return a number.
 *
 * @throws RangeError If a value is `NaN` or infinite, since it would spoil every later figure.
 */
export function add<Kind extends Accumulator>(
  accumulator: Kind,
  value: number | Iterable<number>,
): Kind {
  if (typeof value === "object" && value !== null && Symbol.iterator in value) {
    for (const one of value) add(accumulator, one);
  } else if (!Number.isFinite(value)) throw badArgument("value", "add", "a finite number", value);
  else if (accumulator?.kind === "summary") addToSummary(accumulator, value);
  else if (accumulator?.kind === "histogram") addToHistogram(accumulator, value);
  else throw badArgument("accumulator", "add", "a summary or a histogram", accumulator);
  return accumulator;
}

/**
 * What `a` and `b` hold together. Neither is changed. They are accumulators, or objects or arrays
 * of them with the same fields, in which plain numbers are added up. So `reduce: merge` folds tasks
 * that each return accumulators, and `allreduce(own, merge)` combines those of ranks.
 *
 * @throws TypeError If the two differ in form. The message says where.
 */
export function merge<Total extends object>(a: Total, b: Total): Total {
  return mergeAt("", a, b) as Total;
}

function mergeAt(path: string, a: unknown, b: unknown): unknown {
  const [form, otherForm] = [formOf(a), formOf(b)];
  if (form === otherForm) {
    if (typeof a === "number") return a + (b as number);
    if (form === "a summary") return mergeSummaries(a as Summary, b as Summary);
    if (form === "a histogram") return mergeHistograms(a as Histogram, b as Histogram);
    if (Array.isArray(a)) {
      return a.map((item, at) => mergeAt(`${path}[${at}]`, item, (b as unknown[])[at]));
    }
    if (form === "an object") {
      const [one, other] = [a, b] as Record<string, unknown>[];
      return Object.fromEntries(
        Object.keys({ ...one, ...other }).map((key) => [
          key,
          mergeAt(`${path}.${key}`, one[key], other[key]),
        ]),
      );
    }
  }
  const hint = otherForm === "a number" && typeof a === "object" ? `. For a number, use "add"` : "";
  throw new TypeError(`Cannot merge ${form} with ${otherForm}${path && ` (at ${path})`}${hint}`);
}

function formOf(value: unknown): string {
  const kind = (value as Accumulator | undefined)?.kind;
  if (kind === "summary" || kind === "histogram") return `a ${kind}`;
  if (Array.isArray(value)) return `a list of ${value.length}`;
  return typeof value === "number" ? "a number" : show(value);
}
