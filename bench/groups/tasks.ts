/** What a pool adds to its tasks. */
import { resolve } from "node:path";
import { deno, figuresOf, mpirun, python, skein } from "../commands.ts";
import { type Group, row } from "../row.ts";

const RATE = "empty tasks a second";

export const TASKS: Group[] = [
  {
    name: "A pool of 2 workers in a node",
    sides: {
      Skein: () => skein("pool --workers 2 bench/tasks.ts"),
      Piscina: () => figuresOf(["node", resolve("bench/peers/piscina.js")]),
    },
    rows: [row(RATE, "tasks", "Piscina", { atLeast: 5 })],
  },
  {
    name: "A pool of 2 workers on 2 nodes",
    sides: {
      Skein: () => skein("pool --workers 2 --nodes 2 bench/tasks.ts"),
      "mpi4py.futures": () => python("tasks.py", mpirun(3, true)),
      Dask: () => python("dask_tasks.py"),
    },
    rows: [
      row(RATE, "tasks", "mpi4py.futures", { atLeast: 20 }),
      row(RATE, "tasks", "Dask", { headline: "**Small tasks**: empty ones a second, on 2 nodes" }),
    ],
  },
  {
    name: "EP class A on 2 workers",
    sides: {
      Skein: () => skein("pool --workers 2 examples/ep.ts A"),
      chaos: () => skein("pool --workers 2 --nodes 2 --chaos 2s examples/ep.ts A"),
      "bare threads": () => deno("bench/peers/ep_threads.ts"),
    },
    rows: [
      row("time (s)", "seconds", "bare threads", { atMost: 1 / 0.95 }),
      row("with a node killed every 2 s", "chaos:seconds", "bare threads:seconds", {
        atMost: 1 / 0.8,
      }),
    ],
  },
];
