// Kills programs that know nothing of failures at every step, in the simulator.
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import process from "node:process";
import { afterEach, describe, expect, onTestFinished, test, vi } from "vitest";
import { explore, simulate, SimulationError } from "skein-mpi/sim";
import { Cut } from "../../src/wasm/snapshot/cut.ts";
import { compiled } from "../support/compiled.ts";
import { temporaryFolder } from "../support/processes.ts";

const unaware = () => compiled("unaware.c");
const optionsOf = (args, checkpointIntervalMs) => ({
  ranks: 3,
  nodes: 3,
  args: args.split(" "),
  checkpointIntervalMs,
  // Messages between ranks 1 and 2 outlast the rounds of a snapshot, which go through rank 0.
  latencyMs: (from, to) => from > 0 && to > 0 ? 3 : 0.05,
  quiet: true,
});
const PROGRAMS = {
  stencil: optionsOf("stencil 4", 2),
  master: optionsOf("master 6", 2),
  overlap: optionsOf("overlap 4", 3),
  variety: optionsOf("variety 1", 2),
};

/** Every run must print, whole and once, what a run without snapshots and failures prints. */
async function exploreAll(options, kill) {
  const { stdout } = await simulate(unaware(), {
    ...options,
    faults: [],
    checkpointIntervalMs: 1e9,
  });
  expect(stdout).toMatch(/total \d+\n$/);
  const check = (run) => expect(run.stdout).toBe(stdout);
  return await explore(unaware(), { ...options, kill, compare: true, check });
}

afterEach(() => vi.restoreAllMocks());

describe.each(Object.entries(PROGRAMS))("%s", (_, options) => {
  test("survives a kill at every step of its snapshots", async () => {
    const { runs, unfinished } = await exploreAll(options, "node");
    expect(runs).toBeGreaterThan(100);
    expect(unfinished).toBe(0);
  });

  test("survives another at every step of a recovery", async () => {
    const { steps } = await simulate(unaware(), options);
    const faults = [{ type: "crash", rank: 1, at: { step: Math.floor(0.6 * steps[1]) } }];
    const { struck } = await simulate(unaware(), { ...options, faults });
    expect(struck).toEqual(faults);
    expect((await exploreAll({ ...options, faults }, "rank")).unfinished).toBe(0);
  });
});

test("four ranks survive over rings and lanes", async () => {
  const options = { ...PROGRAMS.overlap, ranks: 4, nodes: 2, sharedMemory: true, lanes: true };
  expect((await exploreAll(options, "node")).unfinished).toBe(0);
});

test("without draining, messages under way are lost", async () => {
  vi.spyOn(Cut.prototype, "isDrained").mockReturnValue(true);
  await expect(exploreAll(PROGRAMS.stencil, "node")).rejects.toThrow(SimulationError);
});

test("without counting, ranks are saved in different collectives", async () => {
  vi.spyOn(Cut.prototype, "goalsOf").mockImplementation((tallies) => ({
    goals: tallies.map(() => new Map()),
    distance: 0,
  }));
  await expect(exploreAll(PROGRAMS.overlap, "node")).rejects.toThrow(SimulationError);
});

test("files are changed once, whenever the kill comes", async () => {
  const program = unaware();
  const [before, folder] = [process.cwd(), temporaryFolder()];
  process.chdir(folder);
  onTestFinished(() => process.chdir(before));
  writeFileSync(join(folder, "table"), new Uint8Array(200_000).fill(7));
  const endings = new Set();
  const check = ({ stdout }) => {
    const files = ["log", "latest", "table"].map((name) => readFileSync(name, "base64"));
    endings.add([stdout, ...files].join());
  };
  const { runs } = await explore(program, { ...optionsOf("files 4", 4), kill: "node", check });
  expect(runs).toBeGreaterThan(100);
  expect(endings.size).toBe(1);
  expect(readFileSync("log", "utf8").match(/step \d/g)).toHaveLength(4);
});
