/** Measures Skein and its peers in turn, and prints a table. An argument picks groups by name. */
import { cpus } from "node:os";
import { DENO, type Figures, figuresOf, mpi4py, openMpiRecovery, skein } from "./commands.ts";

const RUNS = Number(Deno.env.get("SKEIN_BENCH_RUNS") ?? 3);

interface Group {
  name: string;
  /** For each figure that the commands print, its row's name and unit. */
  rows: Record<string, string>;
  skein(): Figures;
  peer?: [name: string, run: () => Figures];
}

const PAIR = {
  latency: "8 bytes, one way (µs)",
  object: "a small object, one way (µs)",
  bandwidth: "1 MiB messages (MB/s)",
  allreduce: "allreduce of one double (µs)",
};
const EIGHT = {
  allreduce: PAIR.allreduce,
  allreduceLarge: "allreduce of 1 MiB (µs)",
  agree: "agree (µs)",
};
const RECOVERY = { recovery: "to an allreduce after shrink (ms)" };
const FAILOVER = { failover: "until work goes on (ms)", repeated: "finished work repeated (ms)" };
const TASKS = { tasks: "empty tasks a second" };

function messages(ranks: number, apart: boolean, rows: Record<string, string>): Group {
  const names = Object.keys(rows);
  return {
    name: `${ranks} ranks ${apart ? "between nodes" : "in a node"}`,
    rows,
    skein: () =>
      skein(`run -n ${ranks} --nodes ${apart ? ranks : 1} bench/messages.ts ${names.join(" ")}`),
    peer: [
      `mpi4py, ${apart ? "TCP" : "shared memory"}`,
      () => mpi4py(ranks, apart, "messages.py", names),
    ],
  };
}

const GROUPS: Group[] = [
  messages(2, false, PAIR),
  messages(2, true, PAIR),
  messages(8, false, EIGHT),
  messages(8, true, EIGHT),
  {
    name: "A rank of 8 crashes",
    rows: RECOVERY,
    skein: () => skein("run -n 8 bench/recovery.ts crash"),
    peer: ["Open MPI, shared memory", () => openMpiRecovery(false)],
  },
  {
    name: "A node of 8 is killed",
    rows: RECOVERY,
    skein: () => skein("run -n 8 --nodes 8 bench/recovery.ts SIGKILL"),
    peer: ["Open MPI, TCP", () => openMpiRecovery(true)],
  },
  {
    name: "A node of 8 freezes, 10 s timeout",
    rows: RECOVERY,
    skein: () => skein("run -n 8 --nodes 8 bench/recovery.ts SIGSTOP"),
  },
  {
    name: "A pool of 2 workers in a node",
    rows: TASKS,
    skein: () => skein("pool --workers 2 bench/tasks.ts"),
    peer: ["mpi4py.futures", () => mpi4py(3, false, "tasks.py")],
  },
  {
    name: "A pool of 2 workers on 2 nodes",
    rows: TASKS,
    skein: () => skein("pool --workers 2 --nodes 2 bench/tasks.ts"),
    peer: ["mpi4py.futures, TCP", () => mpi4py(3, true, "tasks.py")],
  },
  {
    name: "An idle job of 4 ranks in a node",
    rows: { idle: "% of a core" },
    skein: () => skein("run -n 4 bench/idle.ts"),
  },
  {
    name: "An idle job of 6 ranks on 3 nodes",
    rows: { idle: "% of a core" },
    skein: () => skein("run -n 6 --nodes 3 bench/idle.ts"),
  },
  {
    name: "A pool that a host joins and leaves",
    rows: { join: "to its first task (ms)", leave: "from SIGTERM to exit (ms)" },
    skein: () => figuresOf([...DENO, "bench/failover.ts", "SIGTERM"]),
  },
  {
    name: "A pool's master is killed",
    rows: FAILOVER,
    skein: () => figuresOf([...DENO, "bench/failover.ts", "SIGKILL"]),
  },
  {
    name: "A pool's master freezes, 10 s timeout",
    rows: FAILOVER,
    skein: () => figuresOf([...DENO, "bench/failover.ts", "SIGSTOP"]),
  },
  {
    name: "A pool with a reducer",
    rows: {
      "heap 1": "master's live heap at 1 million tasks (MiB)",
      "heap 10": "the same at 10 million",
      "resident 1": "node's resident memory at 1 million (MiB)",
      "resident 10": "the same at 10 million",
    },
    skein: () =>
      figuresOf([
        "env",
        "DENO_V8_FLAGS=--expose-gc",
        ...DENO,
        "src/cli/main.ts",
        "pool",
        "--workers",
        "2",
        "bench/memory.ts",
      ]),
  },
  {
    name: "4,096 simulated ranks",
    rows: { seconds: "allreduce (s)", memory: "memory (MiB)" },
    skein: () => figuresOf([...DENO, "bench/simulated.ts"]),
  },
];

const brief = (value: number): string =>
  value.toLocaleString("en-US", { maximumSignificantDigits: 3 });

function summary(runs: Figures[], key: string): { median: number; text: string } | undefined {
  const values = runs.map((run) => run[key]).filter(Number.isFinite).sort((a, b) => a - b);
  if (values.length === 0) return undefined;
  const median = values[values.length >> 1];
  const lacking = values.length < runs.length ? `, ${runs.length - values.length} failed` : "";
  return {
    median,
    text: `${brief(median)} (${brief(values[0])}–${brief(values.at(-1)!)}${lacking})`,
  };
}

console.log(
  `${cpus().length} × ${
    cpus()[0].model
  }, Deno ${Deno.version.deno}. Medians of ${RUNS}, with ranges.\n`,
);
console.log("| Work | Skein | Peer | Skein ÷ peer |\n|---|---|---|---|");
for (const { name, rows, skein, peer } of GROUPS) {
  if (!name.toLowerCase().includes(Deno.args[0]?.toLowerCase() ?? "")) continue;
  const runs = Array.from({ length: RUNS }, () => [skein(), peer?.[1]() ?? {}]);
  for (const [key, row] of Object.entries(rows)) {
    const [own, other] = [0, 1].map((side) => summary(runs.map((run) => run[side]), key));
    const theirs = peer === undefined || key === "agree"
      ? ""
      : `${other?.text ?? "missing"}: ${peer[0]}`;
    const ratio = own && other ? brief(own.median / other.median) : "";
    console.log(`| ${name}: ${row} | ${own?.text ?? "failed"} | ${theirs} | ${ratio} |`);
  }
}
