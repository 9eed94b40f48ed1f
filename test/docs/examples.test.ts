import { readdirSync } from "node:fs";
import { join } from "node:path";
import process from "node:process";
import { expect, test } from "vitest";
import { explore, simulate } from "skein-mpi/sim";
import { installedProject } from "../../scripts/install.ts";
import masterWorker from "../../examples/master_worker.ts";
import solver from "../../examples/solver.ts";
import tokenRing from "../../examples/token_ring.ts";
import { seededRandom } from "../../src/sim/clock.ts";
import { DENO, start } from "../support/processes.ts";
import { valuesOf } from "../support/worlds.ts";
import { SLOW } from "../support/tags.ts";

const OUTPUTS = [
  ["hello", /The ranks add up to 6/],
  ["ping_pong", /1048576 bytes: [\d.]+ µs/],
  ["master_worker", /Worker 2 died[^]*78498 primes/],
  ["option", /Monte Carlo: +8\.0[12]\d\d ± 0\.0050[^]*Black-Scholes: 8\.0214/],
  ["asian", /The price is 5\.8[1-5]\d\d ± 0\.0100/],
  ["asian_sobol", /The price is 5\.8[23]\d{3} ± 0\.000[345]\d/],
  ["tail_risk", /Value at risk: 4\d{4}, and with 95%[^]*Expected shortfall: [56]\d{4}/],
  ["epidemic", /R0 1\.5 among 500: 0\.4[^]*R0 3 among 5000: 0\.93\d ± 0\.00[12] /],
  ["ising", /2\.00 +0\.91\d\d ± 0\.000\d +0\.9113[^]*VERIFIED/],
  ["markov_chain", /x² is 0\.83[23]\d ± 0\.000\d\. Quadrature gives 0\.8327/],
  ["ep", /VERIFIED: 13176389 pairs/],
  ["pi", /π ≈ 3\.14159265358/],
  ["halo", /2 × 2 ranks, the mean is 10\.931949/],
  ["sample_sort", /^Sorted/],
  ["solver", /Going on with 3 ranks[^]*sum is 1998\.76085/],
  ["token_ring", /(Rank [123] saw laps 0, 1, 2, 3, 4\n){3}/],
  ["cg", /^VERIFIED: zeta is 8\.597/],
  ["heat", /on 2 × 2 ranks\nFrom step 200 on 3 × 1 ranks\nThe mean is 24\.2527/],
  ["checksum_qr", /rebuilt its columns at step 3[^]*within \de-1[56]/],
  ["libraries", /After 1 recoveries the peaks are 124,994,547,813,988,777/],
  ["ensemble", /pair of rank 1 is lost[^]*6 tasks add up to 146954503500/],
  ["try_blocks", /raised "diverged"[^]*rank 2 died[^]*add up to 29\.249004/],
  ["hosts", /Rank 0 is on/],
  ["spawn", /Workers 0, 1, 2 gave[^]*4 ranks again/],
  ["window", /40 tasks were each taken once/],
  ["file", /The file has 4000 numbers that add up to 7998000/],
];

test("no example is left out", () => {
  expect([...OUTPUTS.map(([name]) => `${name}.ts`), "c", "sweep", "worker", "outbreak.py"].sort())
    .toEqual(
      readdirSync("examples").sort(),
    );
});

for (const [name, output] of OUTPUTS) {
  const isSlow = [
    "asian",
    "asian_sobol",
    "tail_risk",
    "epidemic",
    "cg",
    "checksum_qr",
    "ensemble",
    "ep",
    "heat",
    "ising",
    "libraries",
    "markov_chain",
  ].includes(name);
  test(`examples/${name}.ts runs as it stands`, isSlow ? SLOW : {}, async () => {
    const { status, stdout } = await start([...DENO, `examples/${name}.ts`], {
      cwd: installedProject(),
    }).ended;
    expect([status, stdout]).toEqual([0, expect.stringMatching(output)]);
  });
}

test("examples/sweep runs as it stands, and its waits are near the theory's", async () => {
  const { status, stdout } = await start(["./run.sh"], {
    cwd: join(installedProject(), "examples/sweep"),
    env: { PATH: `${join(installedProject(), "node_modules/.bin")}:${process.env.PATH}` },
  }).ended;
  const [header, ...rows] = stdout.trim().split("\n").map((line) => line.split(","));
  expect([status, header.join(), rows.length]).toEqual([
    0,
    "name,load,customers,wait,theory,error",
    4,
  ]);
  for (const [, , , wait, theory] of rows) expect(Math.abs(wait / theory - 1)).toBeLessThan(0.1);
});

const survivorsOf = ({ outcomes }) => valuesOf(outcomes).filter((value) => value !== "lost");
const LAPS = [0, 1, 2, 3, 4];

test.each(["rank", "node"])(
  "the token ring neither loses nor repeats a lap, whichever %s dies when",
  async (kill) => {
    const check = (run) => {
      expect(survivorsOf(run).length).toBeGreaterThanOrEqual(3);
      for (const laps of survivorsOf(run)) expect(laps).toEqual(LAPS);
    };
    expect((await explore(tokenRing, { ranks: 5, nodes: 3, kill, check })).runs).toBeGreaterThan(
      50,
    );
  },
);

test("the token ring survives all but one of its ranks", SLOW, async () => {
  for (let seed = 0; seed < 500; seed++) {
    const random = seededRandom(seed, 0);
    const faults = [0, 1, 2, 3, 4].filter((rank) => rank !== seed % 5 && random() < 0.8).map((
      rank,
    ) =>
      random() < 0.5
        ? { type: "crash", rank, at: { step: Math.floor(13 * random()) } }
        : { type: "kill", node: rank, at: 6 * random() }
    );
    const survivors = survivorsOf(
      await simulate(tokenRing, { ranks: 5, nodes: 5, seed, faults, quiet: true }),
    );
    expect(new Set(survivors.map(String))).toEqual(new Set([`${LAPS}`]));
  }
});

test("the solver gives the same bits whoever dies when", SLOW, async () => {
  const sums = new Set();
  await explore(solver, {
    ranks: 3,
    nodes: 2,
    check: (run) => survivorsOf(run).forEach((sum) => sums.add(sum)),
  });
  expect([...sums]).toEqual([1998.7608547343034]);
});

test("the hand-written master counts the same with a second worker lost", async () => {
  const faults = [{ type: "crash", rank: 3, at: { step: 5 } }];
  const { outcomes } = await simulate(masterWorker, { faults, quiet: true });
  expect([outcomes[0].value, outcomes[2].status, outcomes[3].status]).toEqual([
    78_498,
    "lost",
    "lost",
  ]);
});
