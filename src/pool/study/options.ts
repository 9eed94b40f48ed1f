/** Checks the options that make a job a study. */
import { unwrapped } from "../../transport/pasted.ts";
import { checkInteger, show } from "../../wire/errors.ts";
import {
  DEFAULT_MIN_REPEATS,
  DEFAULT_MOST_REPEATS,
  MAX_REPEATS_OF_ROW,
} from "../../wire/limits.ts";
import type { RunJobOptions } from "../api.ts";
import type { Study, Target } from "./study.ts";

export function studyOf({ repeat, targetError, minRepeats }: RunJobOptions): Study | undefined {
  if (targetError === undefined && minRepeats !== undefined) {
    throw new TypeError(`--min-repeats ("minRepeats") needs a --target-error`);
  }
  if (repeat === undefined && targetError === undefined) return undefined;
  const targets = targetError === undefined ? [] : targetsOf(targetError);
  const repeats = checkInteger(
    `--repeat ("repeat")`,
    repeat ?? DEFAULT_MOST_REPEATS,
    // One value has no standard error.
    targets.length > 0 ? 2 : 1,
    MAX_REPEATS_OF_ROW,
  );
  return {
    repeats,
    minRepeats: minRepeats === undefined
      ? Math.min(DEFAULT_MIN_REPEATS, repeats)
      : checkInteger(`--min-repeats ("minRepeats")`, minRepeats, 2, repeats),
    targets,
  };
}

function targetsOf(given: NonNullable<RunJobOptions["targetError"]>): Target[] {
  const targets = Array.isArray(given)
    ? given.map((one) => targetOf(one))
    : typeof given === "object" && given !== null
    ? Object.entries(given).map(([field, error]) => ({ ...targetOf(error), field }))
    : [targetOf(given)];
  if (targets.length === 0) throw new TypeError(`"targetError" is empty`);
  for (const [field, same] of Map.groupBy(targets, ({ field }) => field)) {
    if (same.length === 1) continue;
    const which = field === undefined ? "all fields" : show(field);
    throw new TypeError(`--target-error is given twice for ${which}`);
  }
  return targets;
}

/** `0.01`, `1%`, or either after `NAME=`. */
function targetOf(given: unknown): Target {
  const text = typeof given === "number" || typeof given === "string" ? String(given) : "";
  const [, field, amount, percent] =
    /^(?:(.+?)\s*=\s*)?(\d*[.,]?\d+(?:e[+-]?\d+)?)\s*(%?)$/is.exec(unwrapped(text)) ?? [];
  // 1,000 may be one or a thousand.
  const error = /^[1-9]\d{0,2},\d{3}$/.test(amount) ? NaN : Number(amount?.replace(",", "."));
  if (!(error > 0 && error < Infinity)) {
    throw new RangeError(
      `--target-error ("targetError") must be a number above 0, such as 0.01, 1% or NAME=0.01, not ${
        show(given)
      }`,
    );
  }
  if (/=[\d.]+%?\s*,/.test(field ?? "")) {
    throw new TypeError(
      `For several fields, give --target-error once for each, not ${show(given)}`,
    );
  }
  const isRelative = percent !== "";
  return { ...field && { field }, error: isRelative ? error / 100 : error, isRelative };
}
