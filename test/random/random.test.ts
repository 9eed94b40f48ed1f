import { readFileSync } from "node:fs";
import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { createRng, resilient } from "skein-mpi";
import { simulate } from "skein-mpi/sim";
import { WITH_SIMD, WITHOUT_SIMD } from "../../src/random/kernel_code.ts";
import { randomStream } from "../../src/random/random.ts";
import { sha256 } from "../../src/runtime/storage/sha256.ts";
import { clone, fromBytes } from "../../src/wire/codec.ts";
import { drawAll } from "../fixtures/jobs/draw_all.ts";
import { runJob } from "../support/installed.ts";
import { DRAWS, DRAWS_JOB, jobFile, joiner, openJob } from "../support/pools.ts";
import { lastJson, skein } from "../support/processes.ts";
import { philox, xoshiro, xoshiroBlock } from "../support/reference_random.ts";
import { valuesOf } from "../support/worlds.ts";
import { SLOW } from "../support/tags.ts";

const hashOf = (numbers) => sha256(new Uint8Array(Float64Array.from(numbers).buffer));
const sample = (name) => JSON.parse(readFileSync(`test/fixtures/samples/${name}.json`, "utf8"));

describe("the reference generators", () => {
  test.each([
    [[0, 0, 0, 0], [0, 0], [0x6627e8d5, 0xe169c58d, 0xbc57ac4c, 0x9b00dbd8]],
    [[-1, -1, -1, -1], [-1, -1], [0x408f276d, 0x41c83b0e, 0xa20bc7c6, 0x6d5451fd]],
    [
      [0x243f6a88, 0x85a308d3, 0x13198a2e, 0x03707344],
      [0xa4093822, 0x299f31d0],
      [0xd16cfe09, 0x94fdcceb, 0x5001e420, 0x24126ea1],
    ],
  ])("Philox4x32-10 gives Random123's known answer (%#)", (counter, key, expected) => {
    expect(philox(counter, key)).toEqual(expected);
  });

  test("xoshiro256+ and xoshiro256++ give their known answers", () => {
    const state = [1n, 2n, 3n, 4n];
    const outputs = [0, 1, 2].map(() => xoshiro(state));
    expect(outputs.map(({ plus }) => plus)).toEqual([5n, 211106232532999n, 211106635186183n]);
    expect(outputs.map(({ plusPlus }) => plusPlus)).toEqual([
      41943041n,
      58720359n,
      3588806011781223n,
    ]);
  });
});

describe.each([["with", WITH_SIMD], ["without", WITHOUT_SIMD]])(
  "the kernels %s SIMD",
  (_, code) => {
    const { exports } = new WebAssembly.Instance(
      new WebAssembly.Module(Uint8Array.fromBase64(code)),
    );
    const run = (name, ...args) => {
      exports[name](...args, 1024);
      return [...new Float64Array(exports.memory.buffer, exports.output.value, 1024)];
    };
    // The last block is past the point where Philox's position needs its upper word.
    const [seed, stream, block] = [2 ** 53 - 5, 2 ** 40 + 3, 2 ** 31 + 1];

    test("give Philox's numbers for random", () => {
      const expected = Array.from({ length: 512 }, (_, at) => {
        const [a, b, c, d] = philox([at + 512, 256, 3, 256], [-5, 2 ** 21 - 1]);
        return [[a, b], [c, d]].map(([high, low]) =>
          ((high >>> 5) * 2 ** 26 + (low >>> 6)) / 2 ** 53
        );
      });
      expect(run("philoxUniforms", seed, stream, block)).toEqual(expected.flat());
    });

    test("give xoshiro256+'s numbers for uniform", () => {
      expect(run("uniforms", seed, stream, block)).toEqual(
        xoshiroBlock(seed, stream, block, 1).map(({ plus }) => Number(plus >> 12n) / 2 ** 52),
      );
    });

    test("take a normal's layer and its place in it from different bits of xoshiro256++", () => {
      const widths = [0, 4.038849846109504];
      const density = (x) => Math.exp(-x * x / 2);
      widths[0] = 0.001226324646353088 / density(widths[1]);
      while (widths.length < 1024) {
        widths.push(
          Math.sqrt(-2 * Math.log(0.001226324646353088 / widths.at(-1) + density(widths.at(-1)))),
        );
      }
      const normals = run("normals", seed, stream, block);
      const inner = xoshiroBlock(seed, stream, block, 2).flatMap(({ plusPlus: word }, at) => {
        const layer = Number(word & 1023n);
        const x = (Number(word >> 12n) / 2 ** 51 - 1) * widths[layer];
        return Math.abs(x) < widths[layer + 1] ? [Math.abs(normals[at] - x)] : [];
      });
      expect(inner.length).toBeGreaterThan(1010);
      expect(Math.max(...inner)).toBeLessThan(1e-10);
    });
  },
);

test.each(sample("random_466a98c"))(
  "random keeps its released bits for the seed $seed",
  (known) => {
    const random = randomStream(known.seed, known.index);
    const { normal } = random;
    const draws = Array.from({ length: 5000 }, (_, at) => at % 3 ? normal() : random());
    expect([draws.slice(0, 4), draws.at(-1), hashOf(draws)]).toEqual([
      known.first,
      known.last,
      known.sha256,
    ]);
  },
);

test.each(sample("rng_v1").streams)("rng keeps its bits for the seed $seed", (known) => {
  const draws = drawAll(createRng(known.seed, known.stream));
  expect([draws.slice(0, 4), hashOf(draws)]).toEqual([known.first, known.sha256]);
});

test("an rng that was stored goes on where it was", () => {
  const { base64, next } = sample("rng_v1").stored;
  const { rng } = fromBytes(Uint8Array.fromBase64(base64));
  expect([rng.uniform(), rng.normal()]).toEqual(next);
});

test("the numbers do not depend on how they are drawn, or on a copy in between", () => {
  const step = fc.tuple(
    fc.constantFrom("one", "fill", "list", "copy"),
    fc.oneof(fc.nat(20), fc.constantFrom(1024, 2048), fc.nat(3000)),
  );
  fc.assert(
    fc.property(fc.constantFrom("Uniform", "Normal"), fc.array(step), (kind, steps) => {
      let rng = createRng(3, 4);
      const drawn = steps.flatMap(([how, count]) => {
        if (how === "copy") return rng = clone({ rng }).rng, [];
        if (how === "one") return Array.from({ length: count }, () => rng[kind.toLowerCase()]());
        return [...rng[`fill${kind}`](how === "list" ? Array(count) : new Float64Array(count))];
      });
      const other = createRng(3, 4);
      expect(hashOf(drawn)).toBe(hashOf(drawn.map(() => other[kind.toLowerCase()]())));
    }),
    { seed: 13 },
  );
});

test("an rng in a checkpoint gives a simulated program the same bits after a crash", async () => {
  const program = resilient(async (comm, run) => {
    const state = run.restored ?? { step: 0, sum: 0, rng: createRng(1, comm.rank) };
    while (state.step < 6) {
      state.sum += await comm.allreduce(state.rng.normal() + state.rng.gamma(2), "sum");
      state.step++;
      await run.checkpoint(state);
    }
    return state.sum;
  });
  const options = { ranks: 3, nodes: 3, quiet: true };
  const [calm, struck] = [
    await simulate(program, options),
    await simulate(program, { ...options, faults: [{ type: "crash", rank: 1, at: { step: 25 } }] }),
  ];
  expect(struck.timeMs).toBeGreaterThan(calm.timeMs);
  expect(valuesOf(struck.outcomes)).toEqual(valuesOf(calm.outcomes));
});

describe.each(["simd", "plain"])("a job's draws (%s) have the known bits", (engine) => {
  test("on threads under chaos", SLOW, async () => {
    const flags = ["--json", "--workers", "2", "--nodes", "2", "--chaos", "300ms"];
    const ending = await skein(["pool", ...flags, DRAWS_JOB, engine, "100"]).ended;
    expect(ending.stderr).toContain("killed by SIGKILL");
    expect(lastJson(ending).result).toMatchObject(DRAWS);
  });

  test("in a sandbox", SLOW, async () => {
    const { inviteFile } = await openJob(["--workers", "0"], [engine], DRAWS_JOB);
    expect(lastJson(await joiner(inviteFile).ended).result).toMatchObject(DRAWS);
  });
});

test("a task's rng is the stream of the seed and its index", async () => {
  const { result } = await runJob(jobFile(`{ tasks: 3, run: (_, { rng }) => rng.normal() }`), {
    seed: 9,
  });
  expect(result).toEqual([0, 1, 2].map((index) => createRng(9, index).normal()));
});

test.each([
  [(rng) => rng.uniform(1), TypeError, '"high" of rng.uniform()'],
  [(rng) => rng.uniform(2, 1), RangeError, '"high" of rng.uniform() must be at least 2'],
  [(rng) => rng.normal(NaN), RangeError, '"mean" of rng.normal()'],
  [
    (rng) => rng.normal(0, -1),
    RangeError,
    '"sd" of rng.normal() must be a finite number that is not negative, not -1',
  ],
  [(rng) => rng.normal("1", 1), TypeError, 'not "1"'],
  [(rng) => rng.exponential(-1), RangeError, '"scale" of rng.exponential()'],
  [(rng) => rng.gamma(0), RangeError, '"shape" of rng.gamma()'],
  [(rng) => rng.gamma(1, -2), RangeError, '"scale" of rng.gamma()'],
  [(rng) => rng.beta(1), TypeError, '"b" of rng.beta()'],
  [(rng) => rng.poisson(-1), RangeError, '"mean" of rng.poisson()'],
  [(rng) => rng.poisson(1e300), RangeError, "at most 1e15"],
  [(rng) => rng.binomial(1.5, 0.5), RangeError, '"n" of rng.binomial()'],
  [(rng) => rng.binomial(10, 1.5), RangeError, '"p" of rng.binomial()'],
  [
    (rng) => rng.integer(3, 3),
    RangeError,
    '"high" of rng.integer() must be a whole number above 3',
  ],
  [(rng) => rng.integer(0.5, 3), RangeError, '"low" of rng.integer()'],
  [(rng) => rng.choice([]), TypeError, '"items" of rng.choice() must be a list that is not empty'],
  [(rng) => rng.choice([1, 2], [1]), TypeError, '"weights" of rng.choice() must be a list of 2'],
  [(rng) => rng.choice([1, 2], [1, -1]), RangeError, '"weights[1]" of rng.choice()'],
  [(rng) => rng.choice([1, 2], [0, 0]), RangeError, "sum is finite and above 0"],
  [(rng) => rng.shuffle("abc"), TypeError, '"array" of rng.shuffle()'],
  [(rng) => rng.fillUniform(new Int32Array(3)), TypeError, "not an Int32Array"],
  [(rng) => rng.fillNormal(100), RangeError, '"array" of rng.fillNormal()'],
  [(rng) => rng.studentT(0), RangeError, '"df" of rng.studentT()'],
  [(rng) => rng.chiSquared(), TypeError, '"df" of rng.chiSquared()'],
  [(rng) => rng.logNormal(0, -1), RangeError, '"sd" of rng.logNormal()'],
  [(rng) => rng.weibull(0), RangeError, '"shape" of rng.weibull()'],
  [(rng) => rng.dirichlet([1, 0]), RangeError, '"alphas[1]" of rng.dirichlet()'],
  [(rng) => rng.multinomial(3, [1, -1]), RangeError, '"weights[1]" of rng.multinomial()'],
  [(rng) => rng.multivariateNormal([0, 0], [[1]]), TypeError, "a list of 2 rows"],
  [(rng) => rng.multivariateNormal([0, 0], [[1, 0], [0.5, 1]]), RangeError, "must be symmetric"],
  [
    (rng) => {
      const covariance = [[1, 0.5], [0.5, 1]];
      rng.multivariateNormal([0, 0], covariance);
      covariance[1][1] = 0.2;
      rng.multivariateNormal([0, 0], covariance);
    },
    RangeError,
    '"covariance" of rng.multivariateNormal() must be positive definite, and fails at row 1',
  ],
  [(rng) => rng.sobol(4097), RangeError, '"dimensions" of rng.sobol()'],
  [(rng) => rng.sobol(2).next(new Float64Array(3)), TypeError, "a Float64Array of length 2"],
  [() => createRng(-1), RangeError, '"seed" of createRng()'],
  [() => createRng(1, 0.5), RangeError, '"stream" of createRng()'],
])("a wrong parameter is named: %s", (call, kind, message) => {
  expect(() => call(createRng(0))).toThrow(kind);
  expect(() => call(createRng(0))).toThrow(message);
});

test("parameters at the edges give the values that they must", () => {
  const rng = createRng(0);
  expect([rng.uniform(2, 2), rng.normal(3, 0), rng.exponential(0), rng.poisson(0)]).toEqual([
    2,
    3,
    0,
    0,
  ]);
  expect([rng.binomial(0, 0.5), rng.binomial(7, 0), rng.binomial(7, 1), rng.integer(4, 5)]).toEqual(
    [0, 0, 7, 4],
  );
  expect([0, 1]).toContain(rng.beta(5e-324, 5e-324));
  expect(rng.binomial(2 ** 53 - 1, 1e-18)).toBeLessThan(4);
  expect(new Set(rng.fillUniform(Array(100), 1, 1 + 2 ** -52))).toEqual(new Set([1]));
});
