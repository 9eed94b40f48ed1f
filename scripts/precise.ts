/** Slow functions with 50 digits. The tables of src/math are made from them, and tested against them. */
import { Decimal } from "decimal.js";

export const Precise: typeof Decimal = Decimal.clone({ precision: 50 });
export type Precise = Decimal;

const ROOT_TWO_PI = Precise.acos(-1).times(2).sqrt();

/** A double with all its digits. `new Precise(x)` would take only those that `String(x)` shows. */
export function exactly(x: number): Precise {
  return new Precise(Number.isInteger(x) ? BigInt(x).toString() : x.toPrecision(100));
}

export function normalDensity(x: Precise): Precise {
  return x.times(x).div(-2).exp().div(ROOT_TWO_PI);
}

/** By a power series near 0, and by Laplace's continued fraction in the tails. */
export function normalCdf(x: Precise): Precise {
  if (x.gt(0)) return normalCdf(x.neg()).neg().plus(1);
  if (x.gt(-6)) {
    let sum = new Precise(0);
    for (let term = x, odd = 3; !sum.plus(term).eq(sum); odd += 2) {
      sum = sum.plus(term);
      term = term.times(x).times(x).div(odd);
    }
    return normalDensity(x).times(sum).plus(0.5);
  }
  let fraction = x.neg();
  for (let depth = 120; depth > 0; depth--) fraction = Precise.div(depth, fraction).minus(x);
  return normalDensity(x).div(fraction);
}

/** By Newton's method on the logarithm of `normalCdf`, which is concave, so that it converges. */
export function normalQuantile(p: Precise): Precise {
  if (p.gt(0.5)) return normalQuantile(p.neg().plus(1)).neg();
  const target = p.ln();
  let x = target.times(-2).sqrt().neg();
  while (true) {
    const share = normalCdf(x);
    const step = share.ln().minus(target).times(share).div(normalDensity(x));
    x = x.minus(step);
    if (step.abs().lt(1e-22)) return x;
  }
}
