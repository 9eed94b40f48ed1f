/** What works on any accumulator. */
import { badArgument, show } from "../wire/errors.ts";
import { addToChains, type Chains, mergeChains } from "./chains.ts";
import { addToCovariance, type Covariance, mergeCovariances } from "./covariance.ts";
import {
  addToHistogram,
  type Histogram,
  mergeHistograms,
  quantileOfHistogram,
} from "./histogram.ts";
import {
  addToSketch,
  emptySketch,
  mergeSketches,
  quantileOfSketch,
  type Sketch,
} from "./sketch.ts";
import { addToSummary, emptySummary, mergeSummaries, type Summary } from "./summary.ts";

export type Accumulator = Summary | Histogram | Sketch | Covariance | Chains;

/** For each kind, what messages call it and how two are merged. */
const KINDS = new Map<unknown, { form: string; merge(a: never, b: never): Accumulator }>([
  ["summary", { form: "a summary", merge: mergeSummaries }],
  ["histogram", { form: "a histogram", merge: mergeHistograms }],
  ["sketch", { form: "a sketch", merge: mergeSketches }],
  ["covariance", { form: "a covariance", merge: mergeCovariances }],
  ["chains", { form: "chains", merge: mergeChains }],
]);

/** A summary of `values`, or an empty one. */
export function summary(values: Iterable<number> = []): Summary {
  return add(emptySummary(), values);
}

/** A sketch of `values`, or an empty one. It gives quantiles to within 0.1%, with no range to guess. */
export function sketch(values: Iterable<number> = []): Sketch {
  return add(emptySketch(), values);
}

/**
 * Adds a number, or many, to an accumulator, which it changes and returns. So `reduce: add` folds
 * tasks that each return a number. To a covariance it adds one vector, and to chains one chain.
 *
 * @throws RangeError If a value is `NaN` or infinite, since it would spoil every later figure.
 */
export function add<Kind extends Accumulator>(
  accumulator: Kind,
  value: number | Iterable<number>,
): Kind {
  if (accumulator?.kind === "covariance") addToCovariance(accumulator, value as number[]);
  else if (accumulator?.kind === "chains") addToChains(accumulator, value as number[]);
  else if (typeof value === "object" && value !== null && Symbol.iterator in value) {
    for (const one of value) add(accumulator, one);
  } else if (!Number.isFinite(value)) throw badArgument("value", "add", "a finite number", value);
  else if (accumulator?.kind === "summary") addToSummary(accumulator, value);
  else if (accumulator?.kind === "histogram") addToHistogram(accumulator, value);
  else if (accumulator?.kind === "sketch") addToSketch(accumulator, value);
  else throw badArgument("accumulator", "add", "a summary or another accumulator", accumulator);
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
    const kind = KINDS.get((a as Accumulator | undefined)?.kind);
    if (kind !== undefined) return kind.merge(a as never, b as never);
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
  const kind = KINDS.get((value as Accumulator | undefined)?.kind);
  if (kind !== undefined) return kind.form;
  if (Array.isArray(value)) return `a list of ${value.length}`;
  return typeof value === "number" ? "a number" : show(value);
}

/**
 * The value below which the share `q` of the numbers lies, or `NaN` if there are none. Of a sketch it
 * is off by 0.1% at most. Of a histogram it is off by a bin's width at most, and if it lies outside
 * the bins, the result is `NaN`, with a warning.
 *
 * @throws RangeError If `q` is not from 0 to 1.
 */
export function quantile(accumulator: Sketch | Histogram, q: number): number {
  if (accumulator?.kind !== "sketch" && accumulator?.kind !== "histogram") {
    throw badArgument("accumulator", "quantile", "a sketch or a histogram", accumulator);
  }
  if (!(typeof q === "number" && q >= 0 && q <= 1)) {
    throw badArgument("q", "quantile", "a number from 0 to 1", q);
  }
  if (accumulator.count === 0) return NaN;
  if (q === 0) return accumulator.min;
  if (q === 1) return accumulator.max;
  return accumulator.kind === "sketch"
    ? quantileOfSketch(accumulator, q)
    : quantileOfHistogram(accumulator, q);
}
