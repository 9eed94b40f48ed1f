import fc from "fast-check";
import { expect, test } from "vitest";
import { createRng } from "skein-mpi";
import { add, histogram, merge, quantile, summary } from "skein-mpi/stats";
import { formatEstimate } from "../../src/stats/estimates.ts";
import { statisticsOf } from "../../src/stats/statistics.ts";
import { clone } from "../../src/wire/codec.ts";
import { runJob } from "../support/installed.ts";
import { jobFile, joiner, openJob } from "../support/pools.ts";
import { lastJson, skein, start, WITH_PACKAGE } from "../support/processes.ts";
import { folderWith } from "../support/projects.ts";
import { SLOW } from "../support/tags.ts";

test("a summary has the textbook figures, and is plain data", () => {
  const made = summary([2, 4, 4, 4, 5, 5, 7, 9]);
  expect(made).toMatchObject({ count: 8, mean: 5, min: 2, max: 9 });
  expect([made.variance, made.standardError]).toEqual(
    [32 / 7, Math.sqrt(4 / 7)].map((x) => expect.closeTo(x, 14)),
  );
  expect(clone(made)).toStrictEqual(made);
});

test("with fewer than two numbers there is no error, so an until cannot hold by mistake", () => {
  expect(
    [summary(), summary([3]), merge(summary(), summary([3]))].map(({ standardError }) =>
      standardError
    ),
  ).toEqual([NaN, NaN, NaN]);
});

test("merging any parts gives the summary of the whole, even far from zero, and changes neither", () => {
  const part = fc.array(fc.integer({ min: -1000, max: 1000 }));
  fc.assert(
    fc.property(fc.array(part, { minLength: 1 }), (parts) => {
      const all = parts.flat();
      fc.pre(new Set(all).size > 1);
      const summaries = parts.map((values) =>
        Object.freeze(summary(values.map((value) => value + 1e9)))
      );
      const merged = summaries.reduce(merge);
      const mean = all.reduce((a, b) => a + b) / all.length;
      const variance = all.reduce((sum, value) => sum + (value - mean) ** 2, 0) / (all.length - 1);
      expect(merged).toMatchObject({
        count: all.length,
        min: 1e9 + Math.min(...all),
        max: 1e9 + Math.max(...all),
      });
      expect(merged.mean - 1e9).toBeCloseTo(mean, 5);
      expect(merged.variance / variance).toBeCloseTo(1, 5);
    }),
    { seed: 13 },
  );
});

test("a histogram counts both ends in, and what lies outside apart", () => {
  const made = add(histogram(0, 4, 4), [-1, 0, 0.5, 1, 3.9, 4, 4.1, 9]);
  expect(made).toMatchObject({
    counts: [2, 1, 0, 2],
    below: 1,
    above: 2,
    count: 8,
    min: -1,
    max: 9,
  });
  expect([0, 1].map((q) => quantile(made, q))).toEqual([-1, 9]);
  expect(quantile(histogram(0, 1), 0.5)).toBeNaN();
  expect(quantile(add(histogram(0, 1, 2), [0.3, 0.3]), 0.9)).toBe(0.3);
});

test("a quantile beyond a histogram's range is NaN, with one warning", async () => {
  const cwd = folderWith({
    "main.ts": `import { add, histogram, quantile } from "skein-mpi/stats";
      const made = add(histogram(0, 8, 8), [-5, 1, 2, 3, 4, 5, 6, 7, 9, 100]);
      console.log([0, 0.05, 0.1, 0.5, 0.8, 0.85, 0.99, 1].map((q) => quantile(made, q)).join());`,
  });
  const { stdout, stderr } = await start([...WITH_PACKAGE, "main.ts"], { cwd }).ended;
  expect(stdout).toBe("-5,NaN,NaN,5,8,NaN,NaN,100\n");
  expect(stderr).toMatch(/^skein: warning: .* Of 10 values, 1 lie below that and 2 above.*\n$/);
});

test("the quantiles of merged histograms are within a bin of those of the numbers", () => {
  const parts = [0, 1, 2].map((stream) => createRng(1, stream).fillNormal(new Float64Array(5000)));
  const merged = parts.map((part) => add(histogram(-3, 3, 600), part)).reduce(merge);
  const sorted = Float64Array.from(parts.flatMap((part) => [...part])).sort();
  for (const q of [0.01, 0.25, 0.5, 0.9, 0.99]) {
    expect(Math.abs(quantile(merged, q) - sorted[15_000 * q - 1])).toBeLessThan(0.01);
  }
});

test("objects and lists of accumulators merge field by field, and numbers add up", () => {
  const tally = (value) => ({
    paths: 1,
    byStep: [summary([value]), summary()],
    all: add(histogram(0, 4, 2), value),
  });
  expect(merge(tally(1), tally(3))).toMatchObject({
    paths: 2,
    byStep: [{ mean: 2 }, { count: 0 }],
    all: { counts: [1, 1] },
  });
});

test.each([
  [() => add(summary(), NaN), '"value" of add() must be a finite number, not NaN'],
  [() => add(summary(), undefined), "not undefined"],
  [() => add(0, 1), '"accumulator" of add() must be a summary or another accumulator'],
  [() => merge(summary(), 1), 'Cannot merge a summary with a number. For a number, use "add"'],
  [
    () => merge({ a: [summary()] }, { a: [histogram(0, 1)] }),
    "a summary with a histogram (at .a[0])",
  ],
  [() => merge({ a: 1 }, { a: 1, b: 1 }), "undefined with a number (at .b)"],
  [
    () => merge(histogram(0, 1), histogram(0, 2)),
    "bins differ: 50 from 0 to 1, and 50 from 0 to 2",
  ],
  [() => histogram(1, 1), '"high" of histogram()'],
  [() => histogram(0, 1, 0), '"bins" of histogram()'],
  [() => quantile(histogram(0, 1), 95), '"q" of quantile() must be a number from 0 to 1, not 95'],
  [() => quantile(summary(), 0.5), '"accumulator" of quantile()'],
])("a mistake is named: %s", (call, message) => expect(call).toThrow(message));

test.each([
  [5.83351, 0.00561, "5.8335 ± 0.0056"],
  [5.83351, 0.00996, "5.834 ± 0.010"],
  [-1234.5, 120, "-1235 ± 120"],
  [3.21e-12, 4.5e-14, "3.210e-12 ± 4.5e-14"],
  [1, 0, "1 ± 0"],
])("%d with the error %d is shown as %s", (mean, standardError, text) => {
  expect(formatEstimate({ mean, standardError })).toBe(text);
});

test("accumulators are found anywhere near the top of a total, even one with a cycle", () => {
  const total = {
    a: { b: [summary([1, 3])] },
    wide: add(histogram(0, 1, 1000), 0.5),
    fake: { kind: "summary" },
  };
  total.self = total;
  const { estimates, histogram: drawn } = statisticsOf(total);
  expect(estimates.at(0)).toEqual({ name: "a.b[0]", count: 2, mean: 2, standardError: 1 });
  expect([drawn.name, drawn.counts.length, drawn.counts[100]]).toEqual(["wide", 200, 1]);
});

const ENDLESS = `{
  tasks: Infinity,
  run: (_, { rng }) => new Promise((go) => setTimeout(go, 5, { price: summary([rng.normal(5)]) })),
  initial: { price: summary() }, reduce: merge,
  until: ({ price }, _, [error]) => price.count > 50 && price.standardError < Number(error),
}`;
const IMPORTS = `import { merge, summary } from "skein-mpi/stats";`;

test(
  "the progress line and the status show the estimate of shipped code, with its error",
  SLOW,
  async () => {
    const { pool, inviteFile } = await openJob(
      ["--workers", "0"],
      ["0"],
      jobFile(ENDLESS, IMPORTS),
    );
    const line = /^skein: price [45]\.\d+ ± 0\.\d+, [\d,]+ tasks, /;
    await Promise.all([joiner(inviteFile).until(line), pool.until(line)]);
    const status = (...flags) => skein(["status", ...flags, "--invite-file", inviteFile]).ended;
    expect((await status()).stdout).toMatch(
      /So far: { price: [\d.]+ ± [\d.]+ }\n {2}price [\d.]+ ± [\d.]+, from [\d,]+ values/,
    );
    expect(lastJson(await status("--json")).estimates).toEqual([
      {
        name: "price",
        count: expect.any(Number),
        mean: expect.closeTo(5, 0),
        standardError: expect.any(Number),
      },
    ]);
  },
);

test("until stops at the target error, and onProgress is given the estimate", async () => {
  const seen = [];
  const { result: { price } } = await runJob(jobFile(ENDLESS, IMPORTS), {
    args: ["0.06"],
    workers: 2,
    onProgress: ({ estimates = [] }) => seen.push(...estimates),
  });
  expect(price.standardError).toSatisfy((error) => error < 0.06 && error > 0.059);
  expect(seen.at(-1)).toMatchObject({ name: "price", mean: expect.closeTo(5, 0) });
});
