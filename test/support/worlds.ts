// Runs one module of test programs on the simulator, on threads and on processes.
import { describe, expect } from "vitest";
import { launch } from "./installed.ts";
import { simulate } from "skein-mpi/sim";
import { SLOW } from "./tags.ts";

export const programUrl = (name) => new URL(`../fixtures/programs/${name}.ts`, import.meta.url);

export async function inSimulator(name, options) {
  const { default: program } = await import(`../fixtures/programs/${name}.ts`);
  return (await simulate(program, options)).outcomes;
}

export const forReal = (name, options) =>
  launch(programUrl(name), { signal: AbortSignal.timeout(110_000), ...options });

const withOptions = (run, more) => (name, options) => run(name, { ...options, ...more });
const withLanes = (mode) => (name, options) =>
  forReal(name, { ...options, env: { ...options?.env, SKEIN_LANES: mode } });

/** With `apart`, each rank has a node of its own. */
const WORLDS = [
  { where: "in the simulator, in one node", run: inSimulator, apart: false },
  { where: "in the simulator, between nodes", run: inSimulator, apart: true },
  {
    where: "in the simulator, over lanes",
    run: withOptions(inSimulator, { lanes: true }),
    apart: true,
  },
  { where: "on threads", run: forReal, apart: false, isReal: true },
  { where: "on processes, over links", run: withLanes("off"), apart: true, isReal: true, ...SLOW },
  {
    where: "on processes, over lanes",
    run: withLanes("always"),
    apart: true,
    isReal: true,
    ...SLOW,
  },
];

/** Defines the same tests in each of those. */
export function inEveryWorld(define) {
  for (const world of WORLDS) {
    describe(world.where, { tags: world.tags ?? [] }, () => define(world));
  }
}

/** What each rank returned, with "lost" for those that did not. */
export const valuesOf = (outcomes) =>
  outcomes.map((outcome) => outcome.status === "lost" ? "lost" : outcome.value);

export function expectEnding(outcomes, lost = []) {
  expect(valuesOf(outcomes)).toEqual(
    outcomes.map(({ rank }) => lost.includes(rank) ? "lost" : "ok"),
  );
}
