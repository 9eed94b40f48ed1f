/**
 * `exp`, `log` and `pow`. Like all of this folder, they use only operations that IEEE 754 defines to
 * the bit, so every engine gives the same result. Those bits are stored in users' results: neither a
 * constant nor the order of an operation may change.
 *
 * A "head" is a number with so few bits that products or sums of heads are exact, and a "rest" is
 * what it lacks of the true value.
 */
import { takeRareBranches } from "./rare_cases.ts";
import { LOGARITHMS, POWERS } from "./tables.ts";

/** Adding this and taking it away again rounds a number below 2⁵¹ to a whole one. */
export const ROUNDER = 6755399441055744;

const double = new Float64Array(1);
const words = new Int32Array(double.buffer);

/** The sign, the 11 bits of the exponent, and the first 20 bits of the fraction. */
export function highWord(x: number): number {
  double[0] = x;
  return words[1];
}

/** The first 26 bits of `x`, by Veltkamp's method. `Math.fround` is slower. */
function headOf(x: number): number {
  const scaled = x * 134217729;
  return scaled - (scaled - x);
}

/** 2ⁿ is at n + 1023, for n from −1023 to 1023. */
const TWOS = new Float64Array(2047);
for (let at = 2046, power = 8.98846567431158e307; at >= 0; at--, power /= 2) TWOS[at] = power;

/** e^(j/512) is at j + 2048, for j from −2048 to 2048. */
const NEAR_POWERS = new Float64Array(4097);
for (let at = 0; at < NEAR_POWERS.length; at++) NEAR_POWERS[at] = expOfSum((at - 2048) / 512, 0);

/** e to the power `x`. */
export function exp(x: number): number {
  if (!(Math.abs(x) < 4)) return +expOfSum(+x, 0);
  // This rounds to a multiple of 1/512. In a bundle, a named constant would be loaded at each call.
  const rounded = x + 13194139533312 - 13194139533312;
  const r = x - rounded;
  const power = NEAR_POWERS[(rounded * 512 | 0) + 2048];
  const square = r * r;
  return power + power * (r + square * (0.5 + r * (1 / 6) + square * (1 / 24)));
}

/** e^(head + rest) for a small `rest`. It is slower than `exp`, and nearly always rounded correctly. */
export function expOfSum(head: number, rest: number): number {
  if (!(Math.abs(head) < 800)) return +expAtEdge(head);
  // head = steps × log(2)/256 + r, so the result is a power of two, a table's entry and e^r.
  const steps = head * 369.3299304675746 + ROUNDER - ROUNDER;
  const r = head - steps * 0.002707606173999011 - steps * 6.327543041662719e-14 + rest;
  const whole = steps | 0;
  const at = (whole & 255) << 1;
  const square = r * r;
  const growth = r + square * (0.5 + r * (1 / 6) + square * (1 / 24 + r * (1 / 120)));
  const fraction = POWERS[at] + (POWERS[at + 1] + POWERS[at] * growth);
  // The power of two may be too large or too small for a double, and its two halves are not.
  const half = whole >> 9;
  return fraction * TWOS[half + 1023] * TWOS[(whole >> 8) - half + 1023];
}

function expAtEdge(x: number): number {
  return x > 0 ? Infinity : x < 0 ? 0 : NaN;
}

const LN2_HEAD = 0.6931471805598903;
const LN2_REST = 5.497923018708371e-14;
const SMALLEST_NORMAL = 2.2250738585072014e-308;
const TWO_64 = 18446744073709551616;

/** Each centre, 1 + j/256, and its inverse. */
const CENTRES = new Float64Array(2 * 257);
for (let step = 0; step <= 256; step++) {
  CENTRES[2 * step] = 1 + step / 256;
  CENTRES[2 * step + 1] = 1 / CENTRES[2 * step];
}

/** The natural logarithm of `x`. */
export function log(x: number): number {
  if (!(x >= SMALLEST_NORMAL && x < Infinity)) return +logAtEdge(+x);
  // x = 2^exponent × centre × (1 + r), and the table has the logarithm of the centre.
  const word = highWord(x);
  const exponent = (word >> 20) - 1023;
  const step = ((word & 0xfffff) + 0x800) >> 12;
  const centre = CENTRES[2 * step];
  const r = (x * TWOS[1023 - exponent] - centre) / centre;
  const square = r * r;
  const curve = square * (r * (1 / 3) - 0.5 + square * (r * 0.2 - 0.25 - square * (1 / 6)));
  const rest = exponent * LN2_REST + LOGARITHMS[2 * step + 1];
  return exponent * LN2_HEAD + LOGARITHMS[2 * step] + (r + (curve + rest));
}

function logAtEdge(x: number): number {
  if (x > 0 && x < Infinity) return logHead(x) + logRest[0];
  return x === 0 ? -Infinity : x > 0 ? Infinity : NaN;
}

/** Where `logHead` leaves the rest. Returning both would allocate. */
export const logRest: Float64Array = new Float64Array(1);

/** A head of 26 bits of the logarithm of a finite `x` above 0. With `logRest`, about 68 are right. */
export function logHead(x: number): number {
  const isTiny = x < SMALLEST_NORMAL;
  const normal = x * (isTiny ? TWO_64 : 1);
  const word = highWord(normal);
  const exponent = (word >> 20) - (isTiny ? 1023 + 64 : 1023);
  const step = ((word & 0xfffff) + 0x800) >> 12;
  const centre = CENTRES[2 * step];
  const inverse = CENTRES[2 * step + 1];
  const gap = normal * TWOS[2046 - (word >> 20)] - centre;
  const r = headOf(gap * inverse);
  const rRest = (gap - r * centre) * inverse;
  const square = r * r;
  const large = exponent * LN2_HEAD + LOGARITHMS[2 * step];
  const small = exponent * LN2_REST + LOGARITHMS[2 * step + 1] +
    rRest * ((1 - r) * (1 + square) - 0.5 * rRest) +
    square * r * (1 / 3 - r * 0.25 + square * (0.2 - r * (1 / 6) + square * (1 / 7 - r * 0.125)));
  const head = headOf(large + r - 0.5 * square);
  logRest[0] = large - head + r - 0.5 * square + small;
  return head;
}

/** `x` to the power `y`, with the special cases of `Math.pow`. An exact result is given exactly. */
export function pow(x: number, y: number): number {
  const square = x * x;
  if (y === 2) return square;
  if (!(x > 0 && x < Infinity && Math.abs(y) < TWO_64)) return +powAtEdge(+x, +y);
  const head = logHead(x);
  const yHead = headOf(y);
  return +expOfSum(yHead * head, (y - yHead) * head + y * logRest[0]);
}

function powAtEdge(x: number, y: number): number {
  if (y === 0) return 1;
  const size = Math.abs(x);
  if (Number.isNaN(x) || Number.isNaN(y) || (size === 1 && Math.abs(y) === Infinity)) return NaN;
  const isOrdinary = size > 0 && size < Infinity;
  if (x < 0 && isOrdinary && Math.floor(y) !== y) return NaN;
  const sign = (x < 0 || Object.is(x, -0)) && Math.abs(y % 2) === 1 ? -1 : 1;
  if (size === 1) return sign;
  if (isOrdinary && Math.abs(y) < TWO_64) return sign * pow(size, y);
  return sign * ((size > 1) === (y > 0) ? Infinity : 0);
}

takeRareBranches(exp, [5.5, 900.5]);
takeRareBranches(log, [1e-320]);
takeRareBranches(pow, [-0.5]);
