/** Compares the results of a run with those of the run without faults. */
import { inspect, isDeepStrictEqual } from "node:util";
import type { SimRun } from "./options.ts";

const shown = (value: unknown): string =>
  inspect(value, { breakLength: Infinity, depth: 4, maxArrayLength: 20 }).slice(0, 300);

/**
 * How the results of `run` differ from those of `reference`, if they do. A rank's results are what
 * it returns and the last line that it prints; earlier lines may be repeated after a rollback.
 *
 * If the program has ended with the same ranks, each must have the same results. If it has lost or
 * gained ranks, the survivors may have other roles, so each result must be that of some rank. A
 * program that `onlyPrints` its answer, as a compiled one does, must not fall silent either.
 */
export function difference(reference: SimRun, run: SimRun, onlyPrints = false): string | undefined {
  const resultsOf = ({ outcomes, lastLines }: SimRun) =>
    outcomes.flatMap((outcome, rank) =>
      outcome.status === "returned"
        ? [{ rank, returns: outcome.value, prints: lastLines[rank] }]
        : []
    );
  const [expected, actual] = [resultsOf(reference), resultsOf(run)];
  if (actual.length === 0) return "no rank has finished";
  const [lost, given] = [expected, actual].map((all) =>
    all.find(({ prints }) => prints !== undefined)
  );
  if (onlyPrints && lost && !given) return `no rank that is left prints ${shown(lost.prints)}`;
  const isSameRanks = isDeepStrictEqual(
    ...[expected, actual].map((all) => all.map(({ rank }) => rank)) as [number[], number[]],
  );
  for (const [at, result] of actual.entries()) {
    const models = isSameRanks ? [expected[at]] : expected;
    for (const kind of ["returns", "prints"] as const) {
      if (models.some((model) => isDeepStrictEqual(model[kind], result[kind]))) continue;
      if (!isSameRanks && result[kind] === undefined) continue;
      const model = models.find(({ rank }) => rank === result.rank) ?? models[0];
      const verb = kind === "returns" ? "returns" : "ends by printing";
      return `rank ${result.rank} ${verb} ${shown(result[kind])}, and not ${shown(model?.[kind])}`;
    }
  }
}
