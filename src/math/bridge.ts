import { badArgument } from "../wire/errors.ts";

/** Says how the point at `middle` follows from those at `left` and `right`. −1 is time 0. */
interface Halving {
  left: number;
  middle: number;
  right: number;
  /** The weight of the right point in the middle one's mean. */
  share: number;
  deviation: number;
}

const MAX_PLANS = 16;
/** By the number of steps. */
const plans = new Map<number, Halving[]>();

/** Widest gaps first, and from left to right among equals. This order decides the result's bits. */
function planFor(steps: number): Halving[] {
  const plan: Halving[] = [];
  const gaps = [[-1, steps - 1]];
  for (const [left, right] of gaps) {
    if (right - left < 2) continue;
    const middle = (left + right) >> 1;
    const share = (middle - left) / (right - left);
    const deviation = Math.sqrt(share * (right - middle) / steps);
    plan.push({ left, middle, right, share, deviation });
    gaps.push([left, middle], [middle, right]);
  }
  if (plans.size === MAX_PLANS) plans.clear();
  plans.set(steps, plan);
  return plan;
}

/**
 * Turns n standard normal numbers into a path of Brownian motion, at the times 1/n, 2/n and so on up
 * to 1. The first number decides the path's end, the second its middle, and later ones ever finer
 * detail. That suits Sobol points, whose first coordinates are the most even. For a path up to time
 * T, multiply by √T.
 *
 * @param into Gets the path, and is returned. By default it is a new array.
 * @throws TypeError If `into` is `normals` itself, or has another length.
 */
export function brownianBridge(normals: ArrayLike<number>, into?: Float64Array): Float64Array {
  const steps = normals?.length;
  if (!(steps > 0)) {
    throw badArgument("normals", "brownianBridge", "a list that is not empty", normals);
  }
  const path = into ?? new Float64Array(steps);
  if (!(path instanceof Float64Array) || path.length !== steps || path === normals) {
    throw badArgument("into", "brownianBridge", `another Float64Array of length ${steps}`, into);
  }
  const plan = plans.get(steps) ?? planFor(steps);
  path[steps - 1] = normals[0];
  for (let at = 0; at < plan.length; at++) {
    const { left, middle, right, share, deviation } = plan[at];
    const start = left < 0 ? 0 : path[left];
    path[middle] = start + share * (path[right] - start) + deviation * normals[at + 1];
  }
  return path;
}
