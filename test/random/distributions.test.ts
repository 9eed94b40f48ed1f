// Pearson's test of each distribution against its exact law. Each test also plants a small bias in
// the same draws and must catch it, which shows that it has the power to fail.
import { expect, test } from "vitest";
import { createRng } from "skein-mpi";
import { randomStream } from "../../src/random/random.ts";

const DRAWS = 1_000_000;
/** In standard deviations of the statistic. */
const LIMIT = 4;

/** Wilson and Hilferty's normal score of χ², for counts against their probabilities. */
function score(counts, probabilities) {
  const total = counts.reduce((a, b) => a + b);
  const chi = probabilities.reduce(
    (sum, p, at) => sum + (counts[at] - total * p) ** 2 / (total * p),
    0,
  );
  const spread = 2 / (9 * (counts.length - 1));
  return (Math.cbrt(chi / (counts.length - 1)) - 1 + spread) / Math.sqrt(spread);
}

/** Bin i holds the values up to `edges[i]`, and the last holds the rest. */
function fit(values, { edges, cdf }) {
  const counts = Array(edges.length + 1).fill(0);
  for (const value of values) {
    let [low, high] = [0, edges.length];
    while (low < high) {
      value <= edges[low + high >> 1] ? high = low + high >> 1 : low = (low + high >> 1) + 1;
    }
    counts[low]++;
  }
  const sums = [0, ...edges.map(cdf), 1];
  return score(counts, counts.map((_, at) => sums[at + 1] - sums[at]));
}

const steps = (from, to, count) =>
  Array.from({ length: count + 1 }, (_, at) => from + (to - from) * at / count);

/** By Simpson's rule. */
function integral(f, from, to, count = 4000) {
  return steps(from, to, count).reduce(
    (sum, x, at) => sum + f(x) * (at % count === 0 ? 1 : at % 2 ? 4 : 2),
    0,
  ) *
    (to - from) / count / 3;
}

/** The law of a density that is known up to a factor, as a function of t where x = `toX(t)`. */
function law(density, [from, to], edges, toX = (t) => t) {
  const total = integral(density, from, to);
  const sums = new Map(edges.map((t) => [toX(t), integral(density, from, t) / total]));
  return { edges: [...sums.keys()], cdf: (x) => sums.get(x) };
}

const normal = (edges, from = -12) => law((x) => Math.exp(-x * x / 2), [from, 12], edges);
const uniform = (low, high) => ({
  edges: steps(low, high, 100).slice(1, -1),
  cdf: (x) => (x - low) / (high - low),
});
/** Over the logarithm, where the density is smooth for every shape. */
const gamma = (shape, edges, scale = 1) =>
  law(
    (t) => Math.exp(shape * t - Math.exp(t)),
    [-40 / shape, 6],
    edges,
    (t) => scale * Math.exp(t),
  );
/** Over the logit, likewise. */
const beta = (a, b, edges) =>
  law(
    (t) => Math.exp(a * t) / (1 + Math.exp(t)) ** (a + b),
    [-80, 80],
    edges,
    (t) => 1 / (1 + Math.exp(-t)),
  );

/** A law on whole numbers near `mean`, from the ratio of each probability to the one before. */
function discrete(mean, sd, ratio) {
  const first = Math.max(0, Math.floor(mean - 9 * sd));
  const sums = [1];
  for (let k = first + 1, weight = 1; k < mean + 9 * sd + 20; k++) {
    sums.push(sums.at(-1) + (weight *= Math.max(0, ratio(k))));
  }
  const cdf = (k) => sums[k - first] / sums.at(-1);
  const edges = [...new Set(steps(mean - 5 * sd, mean + 5 * sd, 60).map(Math.floor))];
  return { edges: edges.filter((k) => cdf(k) > 2e-5 && cdf(k) < 1 - 2e-5), cdf };
}
const poisson = (mean) => discrete(mean, Math.sqrt(mean), (k) => mean / k);
const binomial = (n, p) =>
  discrete(n * p, Math.sqrt(n * p * (1 - p)), (k) => (n - k + 1) / k * p / (1 - p));
const categories = (weights) => ({
  edges: [...weights.keys()].slice(0, -1),
  cdf: (k) => weights.slice(0, k + 1).reduce((a, b) => a + b) / weights.reduce((a, b) => a + b),
});

const BELL = normal(steps(-4, 4, 80));
const ORDERS = ["012", "021", "102", "120", "201", "210"];
const old = randomStream(5, 0);

/** Two numbers in [0, 1) as one, which is uniform only if they are independent. */
const paired = (a, b) => (Math.floor(10 * a) + b) / 10;

const COVARIANCE = [[4, 1.5, -1], [1.5, 2, 0.5], [-1, 0.5, 2]];

function sobolPair(points) {
  points.next();
  return paired(...points.next());
}

test.each([
  ["uniform", (rng) => rng.uniform(), uniform(0, 1)],
  ["uniform in an interval", (rng) => rng.uniform(-2, 5), uniform(-2, 5)],
  ["uniform's lowest bits", (rng) => rng.uniform() * 2 ** 40 % 1, uniform(0, 1)],
  ["pairs of uniforms", (rng) => paired(rng.uniform(), rng.uniform()), uniform(0, 1)],
  ["32-bit uniforms", (rng) => rng.fillUniform(new Float32Array(1))[0], uniform(0, 1)],
  ["normal", (rng) => rng.normal(), BELL],
  ["normal with a mean and sd", (rng) => (rng.normal(3, 2) - 3) / 2, BELL],
  [
    "sums of normals",
    (rng) => (rng.normal() + rng.normal() + rng.normal() + rng.normal()) / 2,
    BELL,
  ],
  ["random", () => old(), uniform(0, 1)],
  ["random.normal", () => old.normal(), BELL],
  ["tasks' first uniforms", (_, at) => createRng(0, at).uniform(), uniform(0, 1)],
  ["tasks' first normals", (_, at) => createRng(0, at).normal(), BELL],
  ["seeds' first normals", (_, at) => createRng(at, 0).normal(), BELL],
  [
    "neighbouring tasks' first uniforms",
    (_, at) => paired(createRng(1, 2 * at).uniform(), createRng(1, 2 * at + 1).uniform()),
    uniform(0, 1),
  ],
  [
    "a task's first uniform beside that of random",
    (_, at) => paired(createRng(1, at).uniform(), randomStream(1, at)()),
    uniform(0, 1),
  ],
  ["exponential", (rng) => rng.exponential(3), gamma(1, steps(-6, 2.2, 60), 3)],
  ["gamma(0.2)", (rng) => rng.gamma(0.2), gamma(0.2, steps(-30, 1.5, 60))],
  ["gamma(1)", (rng) => rng.gamma(1), gamma(1, steps(-6, 2.2, 60))],
  ["gamma(7.5, 2)", (rng) => rng.gamma(7.5, 2), gamma(7.5, steps(0.3, 3, 60), 2)],
  ["beta(0.4, 0.7)", (rng) => rng.beta(0.4, 0.7), beta(0.4, 0.7, steps(-15, 9, 60))],
  ["beta(0.5, 4)", (rng) => rng.beta(0.5, 4), beta(0.5, 4, steps(-12, 1.5, 60))],
  ["beta(3, 2)", (rng) => rng.beta(3, 2), beta(3, 2, steps(-3, 4, 60))],
  ["chiSquared(5)", (rng) => rng.chiSquared(5), gamma(2.5, steps(-2, 2.4, 60), 2)],
  [
    "studentT(3)",
    (rng) => rng.studentT(3),
    law(
      (t) => Math.cos(t) ** 2,
      [-Math.PI / 2, Math.PI / 2],
      steps(-1.4, 1.4, 60),
      (t) => Math.sqrt(3) * Math.tan(t),
    ),
  ],
  ["logNormal(1, 2)", (rng) => (Math.log(rng.logNormal(1, 2)) - 1) / 2, BELL],
  [
    "weibull(0.7, 2)",
    (rng) => rng.weibull(0.7, 2),
    { edges: steps(0.01, 25, 60), cdf: (x) => 1 - Math.exp(-((x / 2) ** 0.7)) },
  ],
  [
    "dirichlet's share",
    (rng) => rng.dirichlet([1.5, 0.5, 2.5])[1],
    beta(0.5, 4, steps(-12, 1.5, 60)),
  ],
  ["multinomial's count", (rng) => rng.multinomial(40, [4, 0, 3, 3])[2], binomial(40, 0.3)],
  ["multinomial's last count", (rng) => rng.multinomial(40, [4, 3, 3, 0])[2], binomial(40, 0.3)],
  [
    "a combination of multivariateNormal's numbers",
    (rng) => {
      const [x, y, z] = rng.multivariateNormal([1, 2, 3], COVARIANCE);
      return (x + y - z) / Math.sqrt(12);
    },
    BELL,
  ],
  ["a Sobol point across scrambles", (rng) => sobolPair(rng.sobol(2)), uniform(0, 1)],
  ["a normal Sobol point across scrambles", (rng) => rng.sobol(1).nextNormal()[0], BELL],
  ...[0.3, 9.9, 10, 47.5, 1e7].map((
    mean,
  ) => [`poisson(${mean})`, (rng) => rng.poisson(mean), poisson(mean)]),
  ...[[5, 0.3], [1e9, 2e-9], [20, 0.5], [40, 0.3], [100, 0.85], [1e8, 0.4]].map((
    [n, p],
  ) => [`binomial(${n}, ${p})`, (rng) => rng.binomial(n, p), binomial(n, p)]),
  ["integer", (rng) => rng.integer(-3, 4) + 3, categories(Array(7).fill(1))],
  ["wide integers", (rng) => rng.integer(0, 3 * 2 ** 50), uniform(0, 3 * 2 ** 50)],
  ["the widest integers", (rng) => rng.integer(0, 3 * 2 ** 51), uniform(0, 3 * 2 ** 51)],
  ["choice", (rng) => rng.choice([0, 1, 2]), categories([1, 1, 1])],
  [
    "choice with weights",
    (rng) => rng.choice([9, 0, 1, 9, 2, 9], [0, 1, 6, 0, 0.5, 0]),
    categories([1, 6, 0.5]),
  ],
  [
    "shuffle",
    (rng) => ORDERS.indexOf(rng.shuffle([0, 1, 2]).join("")),
    categories(Array(6).fill(1)),
  ],
])("%s fits its law, and would not with a bias", (_, draw, expected) => {
  const rng = createRng(2024);
  const values = new Float64Array(DRAWS).map((_, at) => draw(rng, at));
  expect(fit(values, expected)).toBeLessThan(LIMIT);
  // One draw in 25 is the larger of two, which moves no probability by more than 0.01.
  const biased = values.map((value, at) => at % 25 === 1 ? Math.max(value, values[at - 1]) : value);
  expect(fit(biased, expected)).toBeGreaterThan(LIMIT);
});

test("the normal's tails have the right weight and shape on both sides", () => {
  const [rng, block, tails] = [createRng(7), new Float64Array(1e5), []];
  const [start, total] = [3, 2e8];
  for (let drawn = 0; drawn < total; drawn += block.length) {
    rng.fillNormal(block);
    for (let at = 0; at < block.length; at++) {
      if (Math.abs(block[at]) > start) tails.push(block[at]);
    }
  }
  const share = 1 - normal([start]).cdf(start);
  const shape = normal(steps(3.05, 5.2, 43), start);
  for (const sign of [1, -1]) {
    const side = tails.map((x) => sign * x).filter((x) => x > 0);
    const weightScore = (count) => score([count, total - count], [share, 1 - share]);
    expect(Math.max(weightScore(side.length), fit(side, shape))).toBeLessThan(LIMIT);
    expect(weightScore(0.98 * side.length)).toBeGreaterThan(LIMIT);
    // The ziggurat hands over to the tail's own method at 4.039. A fifth too steep must show.
    expect(fit(side.map((x) => x > 4.039 ? 4.039 + 0.8 * (x - 4.039) : x), shape)).toBeGreaterThan(
      LIMIT,
    );
  }
});
