/**
 * Diagnostics for Markov chains, after Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021). Each
 * chain is split in two, and the draws are replaced by the normal scores of their ranks.
 */
import { log } from "../math/exponential.ts";
import { normalQuantile } from "../math/normal.ts";
import { badArgument } from "../wire/errors.ts";
import { autocovariances } from "./autocovariance.ts";
import { addToSummary, emptySummary, type Summary } from "./summary.ts";

/** The draws of one quantity in several chains of the same length. It is plain data. */
export interface Chains {
  readonly kind: "chains";
  draws: Float64Array[];
}

type AnyChains = Chains | ArrayLike<ArrayLike<number>>;

/** With fewer, half a chain has no variance. */
const MIN_DRAWS = 4;

/** These chains, or none yet. `add` adds one whole chain. Skein shows their diagnostics as a job runs. */
export function chains(given: Iterable<ArrayLike<number>> = []): Chains {
  const made: Chains = { kind: "chains", draws: [] };
  for (const chain of given) addToChains(made, chain);
  return made;
}

export function addToChains({ draws }: Chains, chain: ArrayLike<number>): void {
  checkChain("value", "add", chain, draws[0]);
  draws.push(Float64Array.from(chain));
}

export function mergeChains(a: Chains, b: Chains): Chains {
  if (a.draws.length > 0 && b.draws.length > 0 && a.draws[0].length !== b.draws[0].length) {
    throw new RangeError(
      `Cannot merge chains of ${a.draws[0].length} and of ${b.draws[0].length} draws`,
    );
  }
  return { kind: "chains", draws: [...a.draws, ...b.draws] };
}

function checkChain(name: string, call: string, chain: ArrayLike<number>, first = chain): void {
  if (!(typeof chain === "object" && chain?.length >= MIN_DRAWS)) {
    throw badArgument(name, call, `a chain: a list of at least ${MIN_DRAWS} draws`, chain);
  }
  if (chain.length !== first.length) {
    throw badArgument(
      `${name}.length`,
      call,
      `${first.length}, as of the first chain`,
      chain.length,
    );
  }
  for (let at = 0; at < chain.length; at++) {
    if (Number.isFinite(chain[at])) continue;
    throw badArgument(`${name}[${at}]`, call, "a finite number", chain[at]);
  }
}

/** The two halves of each chain. A draw in the very middle is left out. */
function halvesOf(chains: AnyChains, call: string): Float64Array[] {
  const list = (chains as Chains)?.kind === "chains" ? (chains as Chains).draws : chains;
  if (!Array.isArray(list)) throw badArgument("chains", call, "a list of chains", chains);
  return list.flatMap((chain, at) => {
    checkChain(`chains[${at}]`, call, chain, list[0]);
    const draws = Float64Array.from(chain);
    const half = draws.length >> 1;
    return [draws.subarray(0, half), draws.subarray(-half)];
  });
}

/**
 * R̂, which nears 1 as the chains come to agree in both place and spread. Trust them only below 1.01.
 * It is `NaN` if there is no chain, or all draws are equal.
 */
export function rHat(chains: AnyChains): number {
  const halves = halvesOf(chains, "rHat");
  if (halves.length === 0) return NaN;
  const sorted = sortedDraws(halves);
  const median = (sorted[sorted.length / 2 - 1] + sorted[sorted.length / 2]) / 2;
  const distances = halves.map((half) => half.map((draw) => Math.abs(draw - median)));
  const [ofPlace, ofSpread] = [halves, distances].map((draws) => {
    const { within, overall } = variancesOf(normalScores(draws));
    return Math.sqrt(overall / within);
  });
  // Draws of only two values may all be equally far from their median.
  return Number.isNaN(ofSpread) ? ofPlace : Math.max(ofPlace, ofSpread);
}

/**
 * How many independent draws would tell as much of the distribution's bulk. Ask for 100 for each
 * chain. It is `NaN` if there is no chain, or all draws are equal.
 */
export function effectiveSize(chains: AnyChains): number {
  return sizeOf(normalScores(halvesOf(chains, "effectiveSize")));
}

/** The mean of all draws, with an error that allows for their correlation. */
export function meanOfChains(chains: Chains): Pick<Summary, "count" | "mean" | "standardError"> {
  const { count, mean, variance } = summaryOf(chains.draws);
  return { count, mean, standardError: Math.sqrt(variance / sizeOf(halvesOf(chains, "mean"))) };
}

function summaryOf(lists: Iterable<number>[]): Summary {
  const summary = emptySummary();
  for (const list of lists) for (const value of list) addToSummary(summary, value);
  return summary;
}

function sortedDraws(chains: Float64Array[]): Float64Array {
  const all = new Float64Array(chains.length * (chains[0]?.length ?? 0));
  chains.forEach((chain, at) => all.set(chain, at * chain.length));
  return all.sort();
}

/** Equal draws share their mean rank. */
function normalScores(chains: Float64Array[]): Float64Array[] {
  const sorted = sortedDraws(chains);
  const countBelow = (limit: number, countsEqual: boolean): number => {
    let low = 0;
    for (let high = sorted.length; low < high;) {
      const middle = (low + high) >>> 1;
      if (sorted[middle] < limit || (countsEqual && sorted[middle] === limit)) low = middle + 1;
      else high = middle;
    }
    return low;
  };
  return chains.map((chain) =>
    chain.map((draw) => {
      const rank = (countBelow(draw, false) + 1 + countBelow(draw, true)) / 2;
      return normalQuantile((rank - 3 / 8) / (sorted.length + 1 / 4));
    })
  );
}

/** The mean variance within a chain, and the variance of the whole distribution that they suggest. */
function variancesOf(chains: Float64Array[]): { within: number; overall: number } {
  const { length } = chains[0];
  const summaries = chains.map((chain) => summaryOf([chain]));
  const within = summaryOf([summaries.map(({ variance }) => variance)]).mean;
  const between = summaryOf([summaries.map(({ mean }) => mean)]).variance;
  return { within, overall: within * (length - 1) / length + between };
}

/** Sums correlations in pairs, while those are positive and do not grow (Geyer, 1992). */
function sizeOf(chains: Float64Array[]): number {
  if (chains.length === 0) return NaN;
  const { within, overall } = variancesOf(chains);
  if (!(overall > 0)) return NaN;
  const covariances = autocovariances(chains);
  const correlation = (lag: number): number =>
    lag === 0 ? 1 : 1 - (within - covariances[lag]) / overall;
  let sum = 0;
  let lag = 0;
  for (let least = Infinity; lag < covariances.length - 4; lag += 2) {
    const pair = correlation(lag) + correlation(lag + 1);
    if (pair <= 0) break;
    least = Math.min(least, pair);
    sum += least;
  }
  const count = chains.length * chains[0].length;
  const drawsForOne = 2 * sum - 1 + Math.max(0, correlation(lag));
  // As in Stan, the size of chains that alternate is capped, since its estimate is unsteady.
  return count / Math.max(drawsForOne, Math.LN10 / log(count));
}
