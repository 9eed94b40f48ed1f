// A 95% interval must hold the truth for about 950 of 1,000 seeds. Chance moves that count by 7.
import { expect, test } from "vitest";
import { createRng } from "skein-mpi";
import { brownianBridge, exp, normalCdf } from "skein-mpi/math";
import { add, controlled, covariance, quantileInterval, sketch, summary } from "skein-mpi/stats";

/** An interval that is a quarter narrower must fail, which shows that the test can. */
function expectCoverage(truth, intervalOf) {
  const intervals = Array.from({ length: 1000 }, (_, seed) => intervalOf(createRng(seed)));
  const held = (scale) =>
    intervals.filter(([low, high]) =>
      Math.abs(truth - (low + high) / 2) <= scale * (high - low) / 2
    )
      .length;
  expect(held(1)).toSatisfy((count) => count >= 929 && count <= 975);
  expect(held(0.75)).toBeLessThan(929);
}

const around = ({ mean, standardError }, t) => [mean - t * standardError, mean + t * standardError];

test("the interval of a mean over Sobol scrambles holds the price of a geometric Asian option", () => {
  const steps = 8;
  const deviation = 0.2 * Math.sqrt((steps + 1) * (2 * steps + 1) / 6) / steps;
  const price = exp(deviation ** 2 / 2) * normalCdf(deviation) - 0.5;
  const [normals, path] = [0, 1].map(() => new Float64Array(steps));
  expectCoverage(price, (rng) => {
    const means = summary();
    while (means.count < 32) {
      const points = rng.sobol(steps);
      let sum = 0;
      for (let count = 0; count < 128; count++) {
        const average = brownianBridge(points.nextNormal(normals), path).reduce((a, b) => a + b) /
          steps;
        sum += Math.max(exp(0.2 * average) - 1, 0);
      }
      add(means, sum / 128);
    }
    // Plain sampling would have an error of 0.0012.
    expect(means.standardError).toBeLessThan(0.0003);
    return around(means, 2.04);
  });
});

test("the interval of a controlled mean holds the price of a call", () => {
  const price = exp(0.02) * normalCdf(0.2) - 0.5;
  expectCoverage(price, (rng) => {
    const paths = covariance(3);
    while (paths.count < 1000) {
      const normal = rng.normal();
      add(paths, [Math.max(exp(0.2 * normal) - 1, 0), exp(0.2 * normal), normal]);
    }
    const estimate = controlled(paths, [exp(0.02), 0]);
    expect(estimate.standardError).toBeLessThan(Math.sqrt(paths.matrix[0][0] / 1000) / 3);
    return around(estimate, 1.962);
  });
});

test("the interval of a 99.9% quantile holds that of a heavy tail", () => {
  expectCoverage(exp(3.090232306167813), (rng) => {
    const losses = sketch();
    while (losses.count < 100_000) add(losses, rng.logNormal());
    return quantileInterval(losses, 0.999, 0.95);
  });
});
