import { readdirSync } from "node:fs";
import { describe, expect, test } from "vitest";
import { explore, simulate } from "skein-mpi/sim";
import cg, { CLASSES } from "../../examples/cg.ts";
import qr from "../../examples/checksum_qr.ts";
import ensemble from "../../examples/ensemble.ts";
import heat from "../../examples/heat.ts";
import libraries from "../../examples/libraries.ts";
import tryBlocks from "../../examples/try_blocks.ts";
import { withDeaths } from "../support/deaths.ts";
import { temporaryFolder } from "../support/processes.ts";
import { valuesOf } from "../support/worlds.ts";

const FOUR = { ranks: 4, nodes: 4, quiet: true };
// Small enough to explore. Its zeta is what a run without failures gives.
CLASSES.tiny = { n: 30, k: 3, shift: 10, rounds: 2, steps: 1, zeta: 1.5557933071943495 };
const survivorsOf = ({ outcomes }) => valuesOf(outcomes).filter((value) => value !== "lost");

function expectFactored(run) {
  expect(survivorsOf(run).length).toBeGreaterThan(1);
  for (const error of survivorsOf(run).flat()) expect(error).toBeLessThan(1e-13);
}

test.each([
  ["CG with global rollback", cg, { ranks: 3, nodes: 3, args: ["tiny", "global"] }, 0],
  ["CG with local rollback", cg, { ranks: 3, nodes: 3, args: ["tiny", "local"] }, 0],
  ["heat", heat, { args: ["2"] }, 100],
  ["libraries", libraries, {}, 100],
  ["try blocks", tryBlocks, {}, 100],
])("%s gives the same bits whoever dies when", async (_, program, own, seeds) => {
  const options = { ...FOUR, ...own };
  const [expected] = survivorsOf(await simulate(program, options));
  const check = (run) =>
    expect(new Set(survivorsOf(run).map(String))).toEqual(new Set([`${expected}`]));
  await explore(program, { ...options, check });
  await withDeaths(program, options, { seeds }, check);
});

test("the ensemble counts every task once, and a death ends only its own pair", async () => {
  const options = { ranks: 5, nodes: 5, quiet: true };
  const [expected] = survivorsOf(await simulate(ensemble, options));
  const check = ({ outcomes, faults }) => {
    const lost = outcomes.filter(({ status }) => status === "lost").map(({ rank }) => rank);
    if (!lost.includes(0)) expect(outcomes[0].value).toEqual(expected);
    const pairs = faults.map(({ rank }) => Math.ceil(rank / 2));
    expect(lost.filter((rank) => !pairs.includes(Math.ceil(rank / 2)))).toEqual([]);
  };
  await explore(ensemble, { ...options, check });
  await withDeaths(ensemble, options, { seeds: 100 }, check);
});

describe("checksum QR", () => {
  test("is repaired in place whoever dies when", async () => {
    await explore(qr, { ...FOUR, check: expectFactored });
    await withDeaths(qr, FOUR, { seeds: 100 }, expectFactored);
  });

  test.each([0, 1, 2, 3])(
    "saves only when rank %i dies, and resumes though killed again",
    async (rank) => {
      const { steps } = await simulate(qr, { ...FOUR, args: [temporaryFolder()] });
      let saves = 0;
      for (let step = 0; step < steps[rank]; step += 2) {
        const options = { ...FOUR, args: [temporaryFolder()] };
        const attempt = (...faults) =>
          simulate(qr, { ...options, faults }).catch((error) => {
            if (!error.message.includes('repair is "abort"')) throw error;
            return error;
          });
        const all = [0, 1, 2, 3].map((node) => ({ type: "kill", node, at: { rank, step } }));
        await attempt(...all);
        expect(readdirSync(options.args[0])).toEqual([]);
        const { message = "" } = await attempt({ type: "crash", rank, at: { step } });
        if (message.includes("have saved")) {
          saves += Number(
            readdirSync(options.args[0]).length === 3,
          );
        }
        await attempt(
          ...step % 4 === 0 ? all : [{ type: "crash", rank: (rank + 1) % 4, at: { step } }],
        );
        expectFactored(await simulate(qr, options));
      }
      expect(saves).toBeGreaterThan(3);
    },
  );
});
