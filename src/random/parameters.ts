/** Checks of the parameters of `rng`. Each throws an error that names the call and the parameter. */
import { badArgument } from "../wire/errors.ts";

export function finite(name: string, call: string, value: unknown): number {
  if (Number.isFinite(value)) return value as number;
  throw badArgument(name, call, "a finite number", value);
}

export function notNegative(name: string, call: string, value: number): number {
  if (Number.isFinite(value) && value >= 0) return value;
  throw badArgument(name, call, "a finite number that is not negative", value);
}

export function positive(name: string, call: string, value: number): number {
  if (Number.isFinite(value) && value > 0) return value;
  throw badArgument(name, call, "a finite number above 0", value);
}

export function natural(name: string, call: string, value: number): number {
  if (Number.isSafeInteger(value) && value >= 0) return value;
  throw badArgument(name, call, "a whole number from 0 to 2⁵³ − 1", value);
}

export function checkInterval(call: string, low: unknown, high: unknown): void {
  const start = finite("low", call, low);
  const width = finite("high", call, high) - start;
  if (width >= 0 && width < Infinity) return;
  throw badArgument("high", call, `at least ${low}, and a finite distance from it`, high);
}

export function checkFillable(call: string, array: unknown): void {
  if (array instanceof Float64Array || array instanceof Float32Array) return;
  if (Array.isArray(array)) return;
  throw badArgument("array", call, "a Float64Array, a Float32Array or an array", array);
}

export function sumOfWeights(call: string, weights: ArrayLike<number>): number {
  let sum = 0;
  for (let at = 0; at < weights.length; at++) {
    const weight = weights[at];
    sum += Number.isFinite(weight) && weight >= 0
      ? weight
      : notNegative(`weights[${at}]`, call, weight);
  }
  if (sum > 0 && sum < Infinity) return sum;
  throw badArgument("weights", call, "numbers whose sum is finite and above 0", sum);
}
