/** How time and memory grow with the number of ranks, messages and tasks. */
import { installedCommand } from "../../scripts/install.ts";
import { deno, type Figures, figuresOf, skein } from "../commands.ts";
import { type Group, row } from "../row.ts";

function growth(name: string, small: number, large: number, run: (size: number) => Figures): Group {
  const rest = { against: `at ${small.toLocaleString("en-US")}`, atMost: large / small };
  return {
    name: name.replace("#", large.toLocaleString("en-US")),
    sides: { Skein: () => run(large), small: () => run(small) },
    rows: [row("time (ms)", "time", "small", rest), row("memory (MiB)", "memory", "small", rest)],
  };
}

export const GROWTH: Group[] = [
  growth(
    "An allreduce on # ranks in a node",
    8,
    80,
    (size) => skein(`run -n ${size} bench/growth.ts`),
  ),
  growth(
    "An allreduce on # nodes",
    3,
    30,
    (size) => skein(`run -n ${size} --nodes ${size} bench/growth.ts`),
  ),
  growth(
    "A queue of # messages",
    10_000,
    100_000,
    (size) => skein(`run -n 2 bench/growth.ts ${size}`),
  ),
  growth("# simulated ranks", 100, 10_000, (size) => deno(`bench/simulated.ts ${size}`)),
  growth(
    "A task scheduler with # simulated workers",
    100,
    10_000,
    (size) => deno(`bench/task_scheduler.ts ${size}`),
  ),
  {
    name: "A pool at 10 million tasks",
    sides: {
      Skein: () =>
        figuresOf([
          "env",
          "DENO_V8_FLAGS=--expose-gc",
          installedCommand(),
          ..."pool --workers 2 bench/memory.ts".split(" "),
        ]),
    },
    rows: [
      row("master's live heap (MiB)", "heap 10", "Skein:heap 1", { against: "at 1 million" }),
      row("resident memory (MiB)", "resident 10", "Skein:resident 1", { against: "at 1 million" }),
    ],
  },
];
