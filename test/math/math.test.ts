import { describe, expect, test } from "vitest";
import { createRng } from "skein-mpi";
import * as math from "skein-mpi/math";
import { simulate } from "skein-mpi/sim";
import { exactly, normalCdf, normalDensity, Precise } from "../../scripts/precise.ts";
import { bitsOf } from "../fixtures/jobs/fast_bits.ts";
import { runJob } from "../support/installed.ts";
import { FAST_BITS, FAST_BITS_JOB, jobFile, joiner, openJob } from "../support/pools.ts";
import { lastJson } from "../support/processes.ts";
import { SLOW } from "../support/tags.ts";
import { valuesOf } from "../support/worlds.ts";

/** How far a double is from the true value, in units of that value's last place. */
function ulps(result, truth) {
  const nearest = Math.abs(truth.toNumber());
  if (nearest === Infinity) return result === truth.toNumber() ? 0 : Infinity;
  const exponent = new BigUint64Array(Float64Array.of(nearest).buffer)[0] >> 52n;
  const unit = Precise.pow(2, Math.max(Number(exponent), 1) - 1075);
  return exactly(result).minus(truth).abs().div(unit).toNumber();
}

const Long = Precise.clone({ precision: 400 });
const TURN = Long.acos(-1).times(2);
const angleOf = (x) => new Precise(new Long(exactly(x)).mod(TURN).toSignificantDigits(50));

const TRUTH = {
  exp: (x) => exactly(x).exp(),
  log: (x) => exactly(x).ln(),
  sin: (x) => angleOf(x).sin(),
  cos: (x) => angleOf(x).cos(),
  pow: (x, y) => exactly(x).ln().times(exactly(y)).exp(),
  normalCdf: (x) => normalCdf(exactly(x)),
  // One step of Newton's method from a result that is nearly right doubles its digits.
  normalQuantile(p) {
    const x = exactly(math.normalQuantile(p));
    return x.minus(normalCdf(x).minus(exactly(p)).div(normalDensity(x)));
  },
};

const rng = createRng(26);
const within = (low, high) => rng.uniform(low, high);
const ofSize = (low, high) => 2 ** within(low, high);
const signed = (x) => rng.choice([-x, x]);
const toAnyPower = (x) => [x, within(-745, 709) / Math.log(x)];
const nearZeroOf = (offset) => (Math.floor(ofSize(0, 21)) + offset) * Math.PI;

/** The whole range of each function, and the places where its method is weakest. */
const RANGES = {
  exp: [() => within(-746, 710), () => within(-4.1, 4.1), () => signed(ofSize(-60, 0))],
  log: [() => ofSize(-1074, 1024), () => within(0.99, 1.01), () => 1 + signed(ofSize(-52, -1))],
  sin: [
    () => signed(ofSize(-40, 1024)),
    () => signed(ofSize(-7, 22)),
    () => nearZeroOf(0),
    () => nearZeroOf(0) + within(-0.04, 0.04),
  ],
  cos: [() => signed(ofSize(-40, 1024)), () => within(-7, 7), () => nearZeroOf(0.5)],
  pow: [
    () => toAnyPower(ofSize(-1074, 1024)),
    () => toAnyPower(1 + signed(ofSize(-52, -1))),
    () => toAnyPower(within(0.995, 1.005)),
    () => [within(0, 10), within(-10, 10)],
  ],
  normalCdf: [() => within(-39, 9), () => within(-3, 3), () => signed(ofSize(-60, 0))],
  normalQuantile: [
    () => within(0, 1),
    () => ofSize(-1074, -1),
    () => ofSize(-30, -1),
    () => 0.5 + signed(ofSize(-53, -2)),
  ],
};

const { MAX_VALUE, MIN_VALUE } = Number;
const HARD = {
  exp: [709.782712893384, 709.7827128933841, -745.1332191019411, -708.4, 4, -4, 3.9999999999999996],
  log: [MIN_VALUE, MAX_VALUE, 2.2250738585072014e-308, 1 - 2 ** -53, 1 + 2 ** -52],
  sin: [Math.PI, 1e22, MAX_VALUE, 1.6e6, 1599999.9999999998, 2 * 45.553093477052],
  // The first is nearer to a multiple of π/2 than any other double.
  cos: [6381956970095103 * 2 ** 797, Math.PI / 2, 45.553093477052, MAX_VALUE],
  pow: [[MAX_VALUE, 1], [MIN_VALUE, 1], [MIN_VALUE, -0.5], [1 + 2 ** -52, 2 ** 61], [0.5, 1074]],
  normalCdf: [-38.4, -37.6, 8.3, MIN_VALUE],
  normalQuantile: [MIN_VALUE, 1 - 2 ** -53, 0.5 + 2 ** -53, 0.5 - 2 ** -54],
};

test.each(Object.keys(TRUTH))("%s is within 2 units in the last place", SLOW, (name) => {
  const drawn = RANGES[name].flatMap((draw) => Array.from({ length: 500 }, draw));
  for (const given of [...HARD[name], ...drawn]) {
    const args = [given].flat();
    expect(ulps(math[name](...args), TRUTH[name](...args)), `at ${args}`).toBeLessThan(2);
  }
});

test("the references agree with mpmath's values, and show an error of 3 units", () => {
  expect(TRUTH.normalCdf(-5).toPrecision(25)).toBe("2.866515718791939116737523e-7");
  expect(TRUTH.normalCdf(-10).toPrecision(25)).toBe("7.619853024160526065973343e-24");
  expect(TRUTH.sin(1e22).toPrecision(20)).toBe("-0.85220084976718880177");
  expect(ulps(Math.E + 3 * 2 ** -51, TRUTH.exp(1))).toBeGreaterThan(2);
});

describe("special values", () => {
  const EDGES = [NaN, 0, -0, Infinity, -Infinity];

  test("give what the language specifies for Math", () => {
    for (const name of ["exp", "log", "sin", "cos"]) {
      for (const x of [...EDGES, undefined, null, "0"]) expect(math[name](x)).toBe(Math[name](x));
    }
    expect([1, -1, -MIN_VALUE].map(math.log)).toEqual([0, NaN, NaN]);
    expect([710, -746, 1e300, -1e300].map(math.exp)).toEqual([Infinity, 0, Infinity, 0]);
    expect(math.sin(-MIN_VALUE)).toBe(-MIN_VALUE);
    const bases = [...EDGES, 1, -1, 0.25, -0.25, 4, -4];
    const powers = [
      ...EDGES,
      1,
      -1,
      2,
      3,
      -3,
      0.5,
      -0.5,
      2001,
      -2001,
      2 ** 53 - 1,
      1e30,
      -MAX_VALUE,
    ];
    for (const x of bases) {
      for (const y of powers) expect(math.pow(x, y), `${x}, ${y}`).toBe(Math.pow(x, y));
    }
  });

  test("of the normal distribution are its limits", () => {
    expect(EDGES.map(math.normalCdf)).toEqual([NaN, 0.5, 0.5, 1, 0]);
    expect([0, 0.5, 1, -0.1, 1.1, NaN].map(math.normalQuantile))
      .toEqual([-Infinity, 0, Infinity, NaN, NaN, NaN]);
  });

  test("a power that a double can hold is exact", () => {
    for (let base = 2; base < 300; base++) {
      for (let power = 0, exact = 1; exact < 2 ** 53; power++, exact *= base) {
        expect(math.pow(base, power)).toBe(exact);
      }
      expect(math.pow(base * base, 0.5)).toBe(base);
    }
  });
});

test.each([1, 2, 7, 64])("a bridge of %d steps has the covariances of Brownian motion", (steps) => {
  // The path is linear in the normal numbers, so each unit vector gives one column of the map.
  const columns = Array.from(
    { length: steps },
    (_, one) => math.brownianBridge(new Float64Array(steps).map((_, at) => Number(at === one))),
  );
  expect(columns.map((column) => column.at(-1))).toEqual([1, ...Array(steps - 1).fill(0)]);
  for (let s = 0; s < steps; s++) {
    for (let t = s; t < steps; t++) {
      const covariance = columns.reduce((sum, column) => sum + column[s] * column[t], 0);
      expect(covariance).toBeCloseTo((s + 1) / steps, 13);
    }
  }
});

test("a bridge refuses to overwrite its normal numbers", () => {
  const normals = new Float64Array(4);
  expect(() => math.brownianBridge(normals, normals)).toThrow(/"into" .* another Float64Array/);
  expect(() => math.brownianBridge(normals, new Float64Array(5))).toThrow("of length 4");
});

describe("the fast functions, Sobol points and further distributions keep their bits", () => {
  test("on threads", async () => {
    expect((await runJob(FAST_BITS_JOB)).result).toEqual([FAST_BITS]);
  });

  test("in a sandbox", SLOW, async () => {
    const { inviteFile } = await openJob(["--workers", "0"], [], FAST_BITS_JOB);
    expect(lastJson(await joiner(inviteFile).ended).result).toEqual([FAST_BITS]);
  });

  test("in the simulator", async () => {
    const { outcomes } = await simulate(() => bitsOf(createRng(0), math), { ranks: 1 });
    expect(FAST_BITS).toMatchObject(valuesOf(outcomes)[0]);
  });
});

test.each([
  ['math: "fast",', true],
  ['["ma" + "th"]: "fast",', true],
  ['/* math: "fast" */', false],
])("all of a job with %s sees one Math", async (option, isFast) => {
  const job = jobFile(
    `{ ${option} tasks: () => [isFast()], run: (planned) => [planned, atLoad, isFast()],
       reduce() {}, until: (all) => !all.push(isFast()) }`,
    `import { exp } from "skein-mpi/math";
     const isFast = () => Math.exp === exp, atLoad = isFast();`,
  );
  expect((await runJob(job)).result).toEqual(Array(4).fill(isFast));
});
