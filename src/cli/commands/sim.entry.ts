/** The entry point of the process in which `skein sim` simulates. */
import { writeFileSync } from "node:fs";
import { markJobThread } from "../../runtime/threads/job_thread.ts";
import { Parent } from "../../runtime/process/parent.ts";
import { seededRandom } from "../../sim/clock.ts";
import { type Fault, rankAt } from "../../sim/faults.ts";
import { type SimOptions, type SimRun, SimulationError } from "../../sim/options.ts";
import { killFlag, replayHint } from "../../sim/replay.ts";
import { Series } from "../../sim/series.ts";
import { Simulation } from "../../sim/simulation.ts";
import { JobFailedError, messageOf } from "../../wire/errors.ts";
import type { SimRequest } from "./sim.ts";
import { complain } from "../terminal.ts";

markJobThread();
const supervisor = new Parent<SimRequest, number>(serve);

async function serve(request: SimRequest): Promise<void> {
  const status = await Series.of(request.program, (series) => run(series, request)).catch(
    (error) => {
      complain(messageOf(error));
      if (error instanceof SimulationError) saveTrace(error.run, request.flags.trace);
      return error instanceof JobFailedError ? error.exitCode : 1;
    },
  );
  supervisor.send(status);
}

async function run(series: Series, { program, options, flags }: SimRequest): Promise<number> {
  const { seeds = 1, kills = 0, compare = false } = flags;
  const counts = { runs: 0, unfinished: 0, faults: 0, struck: 0 };
  for (let seed = options.seed ?? 0, end = seed + seeds; seed < end; seed++) {
    const seeded = { ...options, seed, quiet: seeds > 1 || flags.explore === true };
    const faults = [...options.faults ?? [], ...await randomKills(series, seeded, kills)];
    const given = { ...seeded, faults };
    const count = (run: SimRun): void => {
      counts.runs++;
      counts.unfinished += Number(run.outcomes.every(({ status }) => status === "lost"));
      counts.faults += run.faults.length;
      counts.struck += run.struck.length;
    };
    if (flags.explore) {
      await series.explore({ ...given, compare, check: count }, compare);
      continue;
    }
    const checkResults = compare ? await series.comparer(seeded) : undefined;
    const { run, error, incompleteReason } = await series.attempt(given, compare);
    if (error !== undefined) throw error;
    checkResults?.(run, given);
    count(run);
    if (seeds > 1 && seed + 1 < end) continue;
    if (!saveTrace(run, flags.trace)) return 1;
    if (seeds > 1) break;
    summarize(run);
    if (incompleteReason === undefined) return 0;
    complain(`${incompleteReason}\n${replayHint(program, given)}`);
    return 3;
  }
  const { runs, unfinished, faults, struck } = counts;
  if (struck < faults) complain(`${faults - struck} of ${faults} kills never struck`);
  if (unfinished > 0) complain(`in ${unfinished} runs no rank finished`);
  complain(`${runs} runs: no deadlock and no exception${compare ? ", and the same results" : ""}`);
  return 0;
}

/**
 * Picks `count` distinct ranks to crash, each at a random one of the steps that it takes in a trial
 * run without these crashes.
 */
async function randomKills(series: Series, options: SimOptions, count: number): Promise<Fault[]> {
  if (count === 0) return [];
  const { length } = new Simulation(options).world.actors;
  const { steps } = (await series.attempt({ ...options, quiet: true }, false)).run;
  const random = seededRandom(options.seed!, 2 ** 20);
  const ranks = [...steps.keys()];
  return Array.from({ length: count }, () => {
    const [rank] = ranks.splice(Math.floor(random() * ranks.length), 1);
    return {
      type: "crash",
      rank: rankAt(rank, length),
      at: { step: Math.floor(random() * steps[rank]) },
    };
  });
}

function summarize(run: SimRun): void {
  const { outcomes, faults, struck, timeMs, counts: { messages, steps, crossings } } = run;
  for (const fault of faults) {
    complain(`${killFlag(fault)} ${struck.includes(fault) ? "struck" : "never struck"}`);
  }
  for (const outcome of outcomes) {
    if (outcome.status === "lost") complain(`rank ${outcome.rank} was lost: ${outcome.reason}`);
  }
  complain(
    `${timeMs.toFixed(3)} ms of virtual time; ${messages} messages in ${steps} steps, ` +
      `${crossings.node} between nodes and ${crossings.zone} between zones`,
  );
}

function saveTrace({ trace }: SimRun, path: string | undefined): boolean {
  try {
    if (path !== undefined) writeFileSync(path, JSON.stringify(trace));
    return true;
  } catch (error) {
    complain(`Cannot write the trace: ${messageOf(error)}`);
    return false;
  }
}
