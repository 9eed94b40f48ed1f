/**
 * `sin` and `cos`. An angle is a whole number of steps of π/128, whose sines are in a table, and a
 * small remainder. As exponential.ts says, their bits may never change.
 */
import { ROUNDER } from "./exponential.ts";
import { takeRareBranches } from "./rare_cases.ts";
import { INVERSE_PI, SINES } from "./tables.ts";

/** Below this an angle has fewer than 2²⁶ steps, and its remainder can be found with doubles. */
const LARGE_ANGLE = 1.6e6;
const QUARTER_TURN = 64;
/** π/128, in parts. The first three have 27 bits each, so their products with a count are exact. */
const STEP_1 = 0.024543692590668797;
const STEP_2 = 1.550146296047661e-11;
const STEP_3 = -7.779681611687359e-19;
const STEP_4 = -2.974201503155198e-27;

/** The sine of `x` radians. */
export function sin(x: number): number {
  // This also keeps the sign of zero.
  return Math.abs(x) < 1e-9 ? +x : shiftedSine(x, 0);
}

/** The cosine of `x` radians. */
export function cos(x: number): number {
  return shiftedSine(x, QUARTER_TURN);
}

/** The sine of `x` plus `shift` steps. */
function shiftedSine(x: number, shift: number): number {
  if (!(Math.abs(x) < LARGE_ANGLE)) return +sineOfLarge(+x, shift);
  const steps = x * 40.74366543152521 + ROUNDER - ROUNDER;
  const exact = x - steps * STEP_1 - steps * STEP_2;
  const third = steps * STEP_3;
  const r = exact - third;
  return sineNear((steps | 0) + shift, r, exact - r - third - steps * STEP_4);
}

/** The sine of a number of steps plus `r` plus `rest`, by the formula for a sum of angles. */
function sineNear(steps: number, r: number, rest: number): number {
  const at = (steps & 255) << 1;
  const sine = SINES[at];
  const cosine = SINES[(at + 2 * QUARTER_TURN) & 511];
  const square = r * r;
  const sinLessR = r * square * (square * (1 / 120 - square * (1 / 5040)) - 1 / 6);
  const cosLessOne = square * (square * (1 / 24 - square * (1 / 720)) - 0.5);
  return sine + (cosine * r + (SINES[at + 1] + cosine * (rest + sinLessR) + sine * cosLessOne));
}

/** Counts the steps in whole numbers, with 160 bits after the point. Whole turns drop out. */
function sineOfLarge(x: number, shift: number): number {
  if (!Number.isFinite(x)) return NaN;
  // An angle this large has at most 32 bits after the point.
  const angle = Number.isInteger(x) ? BigInt(x) << 32n : BigInt(x * 4294967296);
  const scaled = BigInt.asUintN(168, angle * INVERSE_PI >> 1065n);
  const steps = (scaled + (1n << 159n)) >> 160n;
  // Now in radians: the constant is π × 2⁶⁴.
  const remainder = (scaled - (steps << 160n)) * 0x3243f6a8885a308d3n;
  const head = Number(remainder);
  const unit = Number(1n << 231n);
  return sineNear(Number(steps) + shift, head / unit, Number(remainder - BigInt(head)) / unit);
}

takeRareBranches(sin, [1e-10, 1e7 + 0.5]);
