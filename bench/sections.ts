/** What is measured, under the headings of the output. */
import { CLUSTERS } from "./groups/clusters.ts";
import { COMPILED } from "./groups/compiled.ts";
import { FAILURES } from "./groups/failures.ts";
import { GROWTH } from "./groups/growth.ts";
import { LARGE_POOLS } from "./groups/large_pools.ts";
import { MESSAGES } from "./groups/messages.ts";
import { MONTE_CARLO } from "./groups/monte_carlo.ts";
import { PYTHON_JOBS } from "./groups/python.ts";
import { SNAPSHOTS } from "./groups/snapshots.ts";
import { SWEEPS } from "./groups/sweeps.ts";
import { TASKS } from "./groups/tasks.ts";
import type { Group } from "./row.ts";

export const SECTIONS: Record<string, Group[]> = {
  "Jobs": [...MONTE_CARLO, ...TASKS, ...PYTHON_JOBS],
  "Sweeps and clusters": [...SWEEPS, ...CLUSTERS],
  "Messages": MESSAGES,
  "Programs in C": [...COMPILED, ...SNAPSHOTS],
  "Failures": FAILURES,
  "Growth": [...GROWTH, ...LARGE_POOLS],
};
