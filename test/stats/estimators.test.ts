import fc from "fast-check";
import { expect, test } from "vitest";
import { createRng } from "skein-mpi";
import {
  add,
  chains,
  controlled,
  covariance,
  effectiveSize,
  merge,
  quantile,
  quantileInterval,
  rHat,
  sketch,
  summary,
  tailMean,
} from "skein-mpi/stats";
import { describeStatistics } from "../../src/stats/estimates.ts";
import { statisticsOf } from "../../src/stats/statistics.ts";
import { clone } from "../../src/wire/codec.ts";
import { jobFile } from "../support/pools.ts";
import { onTerminal, skein } from "../support/processes.ts";

const upTo = (count) => Array.from({ length: count }, (_, at) => at + 1);

test("merged sketches give every quantile of any numbers to 0.1%, and change neither part", () => {
  const number = fc.double({ noNaN: true, noDefaultInfinity: true })
    .filter((x) => x === 0 || Math.abs(x) > 1e-300);
  const part = fc.array(fc.oneof(number, fc.integer({ min: -3, max: 3 })), { minLength: 1 });
  fc.assert(
    fc.property(part, part, fc.double({ min: 0, max: 1, noNaN: true }), (one, other, q) => {
      const parts = [sketch(one), sketch(other)];
      const all = add(clone(merge(...parts)), 1);
      add(merge(...parts), [...one, ...other]);
      const sorted = [...one, ...other, 1].sort((a, b) => a - b);
      const exact = sorted[Math.floor(q * (sorted.length - 1))];
      expect(Math.abs(quantile(all, q) - exact)).toBeLessThanOrEqual(0.001 * Math.abs(exact));
      expect(parts).toEqual([sketch(one), sketch(other)]);
    }),
    { seed: 1, numRuns: 200 },
  );
});

test.each([
  [100, 0.5, 40, 61],
  [10_000, 0.999, 9983, 9997],
  [1000, 0.999, 997, Infinity],
  [10, 0.01, -Infinity, 2],
])(
  "of %d numbers, the interval of quantile %d has SciPy's binomial ranks",
  (count, q, low, high) => {
    // Each number is 1% above the last, so that its rank can be read from it.
    const numbers = sketch(upTo(count).map((rank) => 1.01 ** rank));
    const rankOf = (x) => Number.isFinite(x) ? Math.round(Math.log(x) / Math.log(1.01)) : x;
    expect(quantileInterval(numbers, q).map(rankOf)).toEqual([low, high]);
  },
);

test("a tail mean counts a part of the number at its edge", () => {
  const numbers = sketch([-50, 0, 100, 200]);
  const means = [0, 0.5, 0.625, 0.9].map((q) => tailMean(numbers, q));
  expect(means).toEqual([62.5, 150, 250 / 1.5, 200].map((mean) => expect.closeTo(mean, 0)));
  expect([tailMean(sketch(), 0.5), quantile(sketch(), 0.5)]).toEqual([NaN, NaN]);
});

const covarianceOf = (vectors, ...options) => vectors.reduce(add, covariance(...options));
const closeTo = (value, digits) =>
  Array.isArray(value) ? value.map((one) => closeTo(one, digits)) : expect.closeTo(value, digits);

test("a covariance has the textbook figures however it is split, even far from zero", () => {
  const vectors = [[1, 2], [2, 1], [4, 7], [5, 6]].map(([x, y]) => [1e9 + x, y]);
  for (let cut = 0; cut <= 4; cut++) {
    const parts = [vectors.slice(0, cut), vectors.slice(cut)].map((part) => covarianceOf(part, 2));
    expect(merge(...parts)).toMatchObject({
      count: 4,
      mean: closeTo([1e9 + 3, 4], 5),
      matrix: closeTo([[10 / 3, 14 / 3], [14 / 3, 26 / 3]], 5),
    });
  }
});

test("a controlled mean is the regression's value at the known mean, whatever controls add nothing", () => {
  const pairs = [[2, 1], [1, 2], [7, 4], [6, 5]];
  // The line is y = 4 + 1.4 (x − 3), and leaves a sum of squares of 6.4 on 2 degrees of freedom.
  const expected = { mean: closeTo(2.6, 12), standardError: closeTo(Math.sqrt(3.2 * 0.35), 12) };
  expect(controlled(covarianceOf(pairs, 2), [2])).toMatchObject(expected);
  expect(controlled(covarianceOf(pairs.map(([y, x]) => [y, 0, x]), 3, [0, 2]))).toMatchObject(
    expected,
  );
  expect(controlled(covarianceOf(pairs.map(([y, x]) => [y, x, 3 * x]), 3), [2, 6])).toMatchObject(
    expected,
  );
  expect(controlled(covarianceOf(pairs.slice(2), 2), [2]).standardError).toBe(NaN);
});

/** Autoregressive chains from Lehmer's generator. With `shift`, each has another place and spread. */
function chainsOf(count, length, memory, shift, isRounded) {
  let state = 1;
  return Array.from({ length: count }, (_, chain) => {
    let x = 0;
    return Array.from({ length }, () => {
      state = state * 16807 % 2147483647;
      x = memory * x + state / 2147483647 - 0.5;
      const draw = x * (1 + shift * chain) + shift * chain;
      return isRounded ? Math.floor(4 * draw) : draw;
    });
  });
}

test.each([
  [[4, 1000, 0, 0], 1.0003944493162829, 4009.49822744949],
  [[4, 1000, 0.9, 0], 1.020132481826019, 206.51456064897246],
  [[4, 1000, 0.9, 0.3], 1.0970130360780546, 40.96543633619696],
  [[3, 501, -0.7, 0], 1.001287568403875, 4764.136888583522],
  [[2, 200, 0.5, 0, true], 1.0027257459010974, 149.14808713966272],
  [[4, 20, 0.99, 1], 1.884500180869508, 9.04363113839689],
])("the chains %j have ArviZ's R-hat and effective size", (recipe, ...expected) => {
  const draws = chainsOf(...recipe);
  const merged = draws.map((chain) => add(chains(), chain)).reduce(merge);
  for (const form of [draws, merged, chains(draws)]) {
    expect([rHat(form), effectiveSize(form)]).toEqual(closeTo(expected, 6));
  }
});

test("chains that never move have no diagnostics, so an until cannot hold by mistake", () => {
  for (const draws of [[], [[1, 1, 1, 1], [1, 1, 1, 1]]]) {
    expect([rHat(draws), effectiveSize(draws)]).toEqual([NaN, NaN]);
  }
  expect(rHat([[1, 1, 1, 1], [2, 2, 2, 2]])).toBe(Infinity);
});

test.each([
  [() => add(sketch(), Infinity), '"value" of add() must be a finite number'],
  [
    () => quantileInterval(sketch(), 0.5, 95),
    '"level" of quantileInterval() must be a number between 0 and 1, not 95',
  ],
  [() => tailMean(summary(), 0.5), '"sketch" of tailMean()'],
  [() => covariance(0), '"dimensions" of covariance()'],
  [() => add(covariance(2), [1]), '"value" of add() must be a list of 2, not a list of 1'],
  [() => add(covariance(2), [1, NaN]), '"value[1]" of add()'],
  [() => merge(covariance(2), covariance(3)), "covariances of 2 and of 3 dimensions"],
  [() => merge(covariance(2, [1]), covariance(2, [2])), "known means differ: 1, and 2"],
  [() => controlled(covariance(3), [1]), '"knownMeans" of controlled() must be a list of 2'],
  [() => rHat([1, 2, 3, 4]), '"chains[0]" of rHat() must be a chain'],
  [() => effectiveSize([upTo(4), upTo(5)]), '"chains[1].length" of effectiveSize() must be 4'],
  [() => merge(sketch(), chains()), "Cannot merge a sketch with chains"],
])("a mistake is named: %s", (call, message) => expect(call).toThrow(message));

test("every kind of accumulator in a total is shown", () => {
  const pairs = [[2, 1], [1, 2], [7, 4], [6, 5]];
  const rng = createRng(0);
  const statistics = statisticsOf({
    both: covarianceOf(pairs, 2),
    price: covarianceOf(pairs, 2, [2]),
    stored: controlled(covarianceOf(pairs, 2), [3]),
    x: chainsOf(4, 1000, 0.9, 0).reduce(add, chains()),
    loss: sketch(upTo(100_000).map(() => rng.uniform(1000, 1100))),
    fake: { kind: "sketch", count: 3 },
  });
  expect(describeStatistics(statistics).map(({ text }) => text)).toEqual([
    "both[0] 4.0 ± 1.5",
    "both[1] 3.00 ± 0.91",
    "price 2.6 ± 1.1",
    "stored 4.00 ± 0.89",
    expect.stringMatching(/^x -?0\.\d{3} ± 0\.04\d \(R-hat 1\.020, effective size 207\)$/),
    expect.stringMatching(/^loss \(median 10(49|51), 99% 1099, 99\.9% 1099\)$/),
  ]);
  // The sketch's bins are wider than those that are drawn, and must not show as a comb.
  const inner = statistics.histogram.counts.slice(1, -1);
  expect(Math.min(...inner) / Math.max(...inner)).toBeGreaterThan(0.85);
});

test("a terminal gets a result's estimates in short, and a pipe gets all their fields", async () => {
  const job = jobFile(
    `{ tasks: 1, run: () => ({ price: summary([9.703, 9.777]), n: 2, loss: [sketch([5])] }), reduce: merge }`,
    `import { merge, sketch, summary } from "skein-mpi/stats";`,
  );
  expect((await onTerminal(["pool", job]).ended).stdout).toContain(
    "{ price: 9.740 ± 0.037, n: 2, loss: [ median 5 ] }",
  );
  expect((await skein(["pool", job]).ended).stdout).toMatch(
    /price: {\s+kind: 'summary',\s+count: 2,\s+mean: 9\.7[34]/,
  );
});
