import { expect, test } from "vitest";
import { createRng } from "skein-mpi";
import { Sobol } from "../../src/random/further/sobol.ts";
import { runJob } from "../support/installed.ts";
import { jobFile } from "../support/pools.ts";
import { SLOW } from "../support/tags.ts";

/** For some points of SciPy's `qmc.Sobol(4096, scramble=False, bits=32)`: the sum of dimension × digits. */
const SCIPY = new Map([
  [1, 18018796555993088n],
  [2, 18032869016338432n],
  [3, 18004724095647744n],
  [100, 18014189465370624n],
  [4097, 17820446891180032n],
  [40000, 18212560019652608n],
  [65535, 17641756616556544n],
  [65536, 18075915993874432n],
  [131072, 18064555051548672n],
]);

test("without a scramble, the points are SciPy's in all 4,096 dimensions", SLOW, () => {
  const points = new Sobol(4096, { read: () => 0 });
  const point = new Float64Array(4096);
  const sums = new Map();
  for (let index = 0; index <= 131072; index++) {
    points.next(point);
    if (!SCIPY.has(index)) continue;
    const term = (x, at) => BigInt(Math.floor(x * 2 ** 32)) * BigInt(at + 1);
    sums.set(index, point.reduce((sum, x, at) => sum + term(x, at), 0n));
  }
  expect(sums).toEqual(SCIPY);
});

test("a scramble keeps one of 256 points in each 256th of every axis, and of the first plane", () => {
  const points = createRng(1).sobol(1000);
  const all = Array.from({ length: 256 }, () => points.next());
  const cellsBy = (cellOf) => new Set(all.map(cellOf)).size;
  for (let at = 0; at < 1000; at++) {
    expect(cellsBy((point) => Math.floor(256 * point[at]))).toBe(256);
  }
  for (const across of [2, 16, 64]) {
    expect(cellsBy(([x, y]) => `${Math.floor(across * x)} ${Math.floor(256 / across * y)}`)).toBe(
      256,
    );
  }
});

test("each call and each task has its own scramble", () => {
  const rng = createRng(1, 0);
  const firsts = [rng, rng, createRng(1, 1)].map((one) => one.sobol(1).next()[0]);
  expect(new Set(firsts).size).toBe(3);
});

test("a job reads the further parts of rng from disk only once it uses them", async () => {
  const job = jobFile(
    `{ tasks: 1, run: (_, { rng }) => [isLoaded(), rng.gamma(2) && isLoaded(), rng.sobol(1) && isLoaded()] }`,
    `import { createRequire } from "node:module";
     const isLoaded = () => Object.keys(createRequire(import.meta.url).cache).some((path) => /rng_further/.test(path));`,
  );
  expect((await runJob(job)).result).toEqual([[false, false, true]]);
});
