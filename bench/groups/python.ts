/** Jobs in Python, from start to exit, against the same function under multiprocessing. */
import process from "node:process";
import { DENO, type Figures, figuresOf, PYTHON, python, skein } from "../commands.ts";
import { type Group, row } from "../row.ts";
import { pool } from "./monte_carlo.ts";

const JOB = "bench/jobs/python_tasks.py";
const EMPTY_TASKS = 200_000;
const ARRAYS = 200;

function calibrate(): void {
  process.env.TURNS_IN_20_MS ??= String(figuresOf([PYTHON, JOB, "calibrate", "0"]).turns);
}

/** The values go to a file, so that no list of them is built. */
const lineOf = (kind: string, count: number): string =>
  `--workers 2 --python ${PYTHON} --overwrite --output values.csv ${JOB} ${kind} ${count}`;

/** Its memory is not watched, since that would take processor time from one side only. */
function inSkein(kind: string, count: number): Figures {
  calibrate();
  const { seconds } = skein(`pool ${lineOf(kind, count)}`);
  return { seconds, tasks: count / seconds };
}

function inMultiprocessing(kind: string, count: number): Figures {
  calibrate();
  const { seconds } = figuresOf([PYTHON, JOB, kind, String(count)]);
  return { seconds, tasks: count / seconds };
}

const megabytesOf = ({ seconds }: Figures): Figures => ({ megabytes: 10 * ARRAYS / seconds });

export const PYTHON_JOBS: Group[] = [
  {
    name: "Python: 200,000 empty tasks on 2 workers",
    sides: {
      Skein: () => inSkein("empty", EMPTY_TASKS),
      multiprocessing: () => inMultiprocessing("empty", EMPTY_TASKS),
      Dask: () => python("dask_tasks.py"),
    },
    rows: [
      row("tasks a second", "tasks", "multiprocessing", {
        atLeast: 1,
        headline: "**Python**: empty tasks a second",
      }),
      row("tasks a second", "tasks", "Dask", { atLeast: 20 }),
    ],
  },
  {
    name: "Python: 1,000 tasks of 20 ms on 2 workers",
    sides: {
      Skein: () => inSkein("compute", 1000),
      multiprocessing: () => inMultiprocessing("compute", 1000),
    },
    rows: [row("time (s)", "seconds", "multiprocessing", { atMost: 1.05 })],
  },
  {
    name: "Python: 200 arrays of 10 MB",
    sides: {
      Skein: () =>
        megabytesOf(figuresOf([...DENO, "bench/jobs/python_arrays.ts", PYTHON, String(ARRAYS)])),
      multiprocessing: () => megabytesOf(inMultiprocessing("arrays", ARRAYS)),
    },
    rows: [row("MB/s", "megabytes", "multiprocessing", { atLeast: 0.5 })],
  },
  {
    name: "Python: a million empty tasks",
    sides: { Skein: () => pool(lineOf("empty", 1e6)), tenth: () => pool(lineOf("empty", 1e5)) },
    rows: [row("memory (MB)", "peakMb", "tenth", { against: "a tenth of them", atMost: 1.25 })],
  },
];
