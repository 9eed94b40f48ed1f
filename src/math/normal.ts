/** The standard normal distribution. As exponential.ts says, these functions' bits may never change. */
import { expOfSum, highWord, logHead, logRest } from "./exponential.ts";
import { CDF_PIECES, QUANTILE_PIECES } from "./normal_tables.ts";
import { takeRareBranches } from "./rare_cases.ts";

/**
 * Where the piece for `t`, from 0, starts in a table. Each doubling of t + ½ has 8 pieces. A piece is
 * its centre, a head of 24 bits, and 11 terms of a polynomial in the distance from the centre.
 */
function pieceOf(t: number): number {
  return 13 * ((highWord(t + 0.5) >> 17) - 8 * 1022);
}

/** What the piece's polynomial adds to its head. */
function restOf(table: Float64Array, at: number, distance: number): number {
  const square = distance * distance;
  const fourth = square * square;
  const low = table[at + 3] + distance * table[at + 4] +
    square * (table[at + 5] + distance * table[at + 6]);
  const middle = table[at + 7] + distance * table[at + 8] +
    square * (table[at + 9] + distance * table[at + 10]);
  const high = table[at + 11] + distance * table[at + 12];
  return table[at + 2] + distance * (low + fourth * (middle + fourth * high));
}

/** The probability that a standard normal number is at most `x`. */
export function normalCdf(x: number): number {
  const t = Math.abs(x);
  if (!(t < 39)) return +cdfAtEdge(x);
  // The tail is e to the power of the table's value less t²/2, and that exponent needs 62 bits.
  const at = pieceOf(t);
  const tHead = Math.round(t * 65536) / 65536;
  const large = CDF_PIECES[at + 1] - 0.5 * tHead * tHead;
  const small = restOf(CDF_PIECES, at, t - CDF_PIECES[at]) - 0.5 * (t - tHead) * (t + tHead);
  const head = large + small;
  const tail = expOfSum(head, large - head + small);
  return x > 0 ? 1 - tail : tail;
}

function cdfAtEdge(x: number): number {
  return x > 0 ? 1 : x < 0 ? 0 : NaN;
}

/** The `x` for which `normalCdf(x)` is `p`. It is infinite for 0 and 1, and `NaN` outside them. */
export function normalQuantile(p: number): number {
  const twiceTail = 2 * Math.min(p, 1 - p);
  if (!(twiceTail > 0)) return +quantileAtEdge(p);
  // The result is t times the table's value, where t is minus the logarithm of twice the tail.
  const tHead = 0 - logHead(twiceTail);
  const tRest = -logRest[0];
  const at = pieceOf(tHead);
  const head = QUANTILE_PIECES[at + 1];
  const rest = restOf(QUANTILE_PIECES, at, tHead - QUANTILE_PIECES[at] + tRest);
  const size = tHead * head + (tHead * rest + tRest * (head + rest));
  // A branch on the sign would be mispredicted for half of all random numbers.
  return (2 * Number(p >= 0.5) - 1) * Math.abs(size);
}

function quantileAtEdge(p: number): number {
  return p === 0 ? -Infinity : p === 1 ? Infinity : NaN;
}

takeRareBranches(normalCdf, [40.5]);
takeRareBranches(normalQuantile, [1.5]);
