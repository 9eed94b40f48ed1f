/** What is measured, what it is compared with, and the targets. */
import { resolve } from "node:path";
import { installedCommand } from "../scripts/install.ts";
import { deno, type Figures, figuresOf, inC, mpirun, python, skein } from "./commands.ts";
import { MONTE_CARLO } from "./monte_carlo.ts";
import { LARGE_POOLS } from "./large_pools.ts";
import { type Group, row } from "./row.ts";
import { SWEEPS } from "./sweeps.ts";
import { openMpiInZones, skeinInZones } from "./zones.ts";

const [LATENCY, BULK] = ["8 bytes, one way (µs)", "1 MiB messages (MB/s)"];
const [ALLREDUCE, LARGE] = ["allreduce of one double (µs)", "allreduce of 1 MiB (µs)"];
const [RECOVERY, TASKS] = ["to an allreduce after shrink (ms)", "empty tasks a second"];
const OWN_ALLREDUCE = { against: "Skein's allreduce" };

function messages(ranks: number, apart: boolean, both: string, own: string): Group["sides"] {
  return {
    Skein: () =>
      skein(`run -n ${ranks} --nodes ${apart ? ranks : 1} bench/messages.ts ${both} ${own}`.trim()),
    "Open MPI": () => inC("messages", mpirun(ranks, apart), both.split(" ")),
  };
}

/** Open MPI sometimes hangs on exit after a kill, by which time it has printed its figure. */
const ulfm = (overTcp: boolean) => () =>
  inC("recovery", [...mpirun(8, overTcp), "--with-ft", "ulfm"], [], 5000);

function growth(name: string, small: number, large: number, run: (size: number) => Figures): Group {
  const rest = { against: `at ${small.toLocaleString("en-US")}`, atMost: large / small };
  return {
    name: name.replace("#", large.toLocaleString("en-US")),
    sides: { Skein: () => run(large), small: () => run(small) },
    rows: [row("time (ms)", "time", "small", rest), row("memory (MiB)", "memory", "small", rest)],
  };
}

function failover(name: string, signal: string): Group {
  return {
    name,
    sides: { Skein: () => deno(`bench/failover.ts ${signal}`) },
    rows: [
      row("until work goes on (ms)", "failover"),
      row("finished work repeated (ms)", "repeated"),
    ],
  };
}

/** 4 ranks of 25 MB that checkpoint every 5 s, against the same with only copies in memory. */
function stencil(nodes: number): Group {
  const run = (args: string) => skein(`run -n 4 --nodes ${nodes} bench/stencil.ts ${args}`);
  const withGrowth = (): Figures => {
    const [full, empty] = [run("25 1500 5000"), run("0 1500 5000")];
    return { ...full, growth: (full.peak - empty.peak) / (25 * 4 / nodes) };
  };
  return {
    name: `A stencil on ${nodes} ${nodes === 1 ? "node" : "nodes"}`,
    sides: { Skein: withGrowth, memory: () => run("25 1500 5000 memory") },
    rows: [
      row("with the default store (s)", "loop", "memory", { against: "copies only", atMost: 1.05 }),
      row("a node's peak memory (MB)", "peak", "memory", { against: "copies only" }),
      row("that, above an empty node's, in states", "growth", undefined, { atMost: 5 }),
    ],
  };
}

export const GROUPS: Group[] = [
  ...MONTE_CARLO,
  ...SWEEPS,
  {
    name: "A cluster of 2 hosts",
    sides: { Skein: () => deno("bench/cluster.ts small", 180_000) },
    rows: [
      row("a small job, from submission to result (s)", "submitted", undefined, { atMost: 1 }),
      row("the same with the whole command (s)", "command"),
      row("an idle host (% of a core)", "idle", undefined, { atMost: 1 }),
    ],
  },
  {
    name: "A host after 200 jobs, against 120",
    sides: { Skein: () => deno("bench/cluster.ts many", 900_000) },
    rows: [
      row("memory (MiB)", "memory", "Skein:memoryBefore", { against: "after 120", atMost: 1.1 }),
      row("descriptors", "descriptors", "Skein:descriptorsBefore", {
        against: "after 120",
        atMost: 1,
      }),
      row("disk (KiB)", "disk", "Skein:diskBefore", { against: "after 120", atMost: 1.1 }),
    ],
  },
  {
    name: "2 ranks in a node",
    sides: {
      ...messages(2, false, "latency bandwidth allreduce", "object shared"),
      mpi4py: () => python("messages.py", mpirun(2, false), ["latency", "object"]),
    },
    rows: [
      row(LATENCY, "latency", "mpi4py", { atMost: 1 }),
      row(LATENCY, "latency", "Open MPI"),
      row("a small object, one way (µs)", "object", "mpi4py", { atMost: 1 }),
      row(BULK, "bandwidth", "Open MPI", { atLeast: 0.5 }),
      row("1 MiB in shared arrays (MB/s)", "shared", "Open MPI:bandwidth", { atLeast: 1 }),
      row(ALLREDUCE, "allreduce", "Open MPI", { atMost: 3 }),
    ],
  },
  {
    name: "8 ranks in a node",
    sides: messages(8, false, "allreduce allreduceLarge", "agree"),
    rows: [
      row(ALLREDUCE, "allreduce", "Open MPI", { atMost: 1.5 }),
      row(LARGE, "allreduceLarge", "Open MPI", { atMost: 1 }),
      row("agree (µs)", "agree", "Skein:allreduce", OWN_ALLREDUCE),
    ],
  },
  {
    name: "2 nodes",
    sides: {
      ...messages(2, true, "latency bandwidth rate allreduce", "agree"),
      "lanes off": () =>
        figuresOf([
          "env",
          "SKEIN_LANES=off",
          installedCommand(),
          ..."run -n 2 --nodes 2 bench/messages.ts latency bandwidth".split(" "),
        ]),
      "bare libp2p": () => deno("bench/peers/streams.ts libp2p"),
      "raw TCP": () => deno("bench/peers/streams.ts tcp"),
    },
    rows: [
      row(LATENCY, "latency", "Open MPI", { atMost: 2.5 }),
      row(ALLREDUCE, "allreduce", "Open MPI", { atMost: 3 }),
      row(BULK, "bandwidth", "bare libp2p", { atLeast: 2 }),
      row(BULK, "bandwidth", "raw TCP"),
      row(BULK, "bandwidth", "Open MPI"),
      row("8-byte messages a second", "rate", "Open MPI", { atLeast: 3 }),
      row("agree (µs)", "agree", "Skein:allreduce", { ...OWN_ALLREDUCE, atMost: 2.5 }),
      row(`without lanes, ${LATENCY}`, "lanes off:latency", "bare libp2p:latency", { atMost: 1 }),
      row(`without lanes, ${BULK}`, "lanes off:bandwidth", "bare libp2p:bandwidth", {
        atLeast: 0.9,
      }),
    ],
  },
  {
    name: "8 nodes",
    sides: messages(8, true, "allreduce allreduceLarge", "agree"),
    rows: [
      row(ALLREDUCE, "allreduce", "Open MPI", { atMost: 3 }),
      row(LARGE, "allreduceLarge", "Open MPI", { atMost: 5 }),
      row("agree (µs)", "agree", "Skein:allreduce", { ...OWN_ALLREDUCE, atMost: 2.5 }),
    ],
  },
  ...[false, true].map((isInterleaved) => ({
    name: `8 ranks in 2 zones, ${isInterleaved ? "interleaved" : "in blocks"}`,
    sides: {
      Skein: () => skeinInZones(isInterleaved),
      "Open MPI": () => openMpiInZones(isInterleaved),
    },
    rows: [row(ALLREDUCE, "allreduce", "Open MPI", { atMost: 1 })],
  })),
  {
    name: "A rank of 8 crashes",
    sides: { Skein: () => skein("run -n 8 bench/recovery.ts crash"), "Open MPI": ulfm(false) },
    rows: [row(RECOVERY, "recovery", "Open MPI", { atMost: 2 })],
  },
  {
    name: "A node of 8 is killed",
    sides: {
      Skein: () => skein("run -n 8 --nodes 8 bench/recovery.ts SIGKILL"),
      "Open MPI": ulfm(true),
    },
    rows: [row(RECOVERY, "recovery", "Open MPI", { atMost: 5 })],
  },
  {
    name: "A node of 8 freezes",
    sides: { Skein: () => skein("run -n 8 --nodes 8 bench/recovery.ts SIGSTOP") },
    rows: [row(RECOVERY, "recovery")],
  },
  {
    name: "Start 4 ranks, barrier, exit",
    sides: {
      Skein: () => skein("run -n 4 bench/start.ts"),
      mpi4py: () => python("start.py", mpirun(4, false)),
    },
    rows: [row("time (s)", "seconds", "mpi4py", { atMost: 1 })],
  },
  {
    name: "A pool of 2 workers in a node",
    sides: {
      Skein: () => skein("pool --workers 2 bench/tasks.ts"),
      Piscina: () => figuresOf(["node", resolve("bench/peers/piscina.js")]),
    },
    rows: [row(TASKS, "tasks", "Piscina", { atLeast: 5 })],
  },
  {
    name: "A pool of 2 workers on 2 nodes",
    sides: {
      Skein: () => skein("pool --workers 2 --nodes 2 bench/tasks.ts"),
      "mpi4py.futures": () => python("tasks.py", mpirun(3, true)),
      Dask: () => python("dask_tasks.py"),
    },
    rows: [row(TASKS, "tasks", "mpi4py.futures", { atLeast: 20 }), row(TASKS, "tasks", "Dask")],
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
  {
    name: "CG class A on 2 nodes",
    sides: {
      Skein: () => skein("run -n 2 --nodes 2 bench/cg.ts"),
      "Open MPI": () => inC("cg", mpirun(2, true)),
    },
    rows: [row("15 rounds (ms)", "rounds", "Open MPI", { atMost: 1.5 })],
  },
  {
    name: "A round of CG class A on 4 nodes",
    sides: { Skein: () => skein("run -n 4 --nodes 4 bench/rollback.ts") },
    rows: [
      row("under global rollback (ms)", "global", "Skein:plain", {
        against: "plain",
        atMost: 1.03,
      }),
      row("with logging (ms)", "local", "Skein:plain", { against: "plain", atMost: 1.1 }),
    ],
  },
  {
    name: "CG loses a node",
    sides: {
      Skein: () => skein("run -n 4 --nodes 4 bench/rollback.ts local"),
      global: () => skein("run -n 4 --nodes 4 bench/rollback.ts global"),
    },
    rows: [
      row("time lost, local rollback (ms)", "time", "global"),
      row("time lost, global rollback (ms)", "global:time", "global:restartTime", {
        against: "restart",
      }),
      row("a survivor's CPU, local (ms)", "survivor", "global", { atMost: 0.1 }),
      row("a survivor's CPU, global (ms)", "global:survivor", "global:restartCpu", {
        against: "restart",
      }),
      row("the replacement's CPU, local (ms)", "replacement", "global"),
    ],
  },
  stencil(1),
  stencil(4),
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
    name: "An idle job",
    sides: { Skein: () => skein("run -n 6 --nodes 3 bench/idle.ts") },
    rows: [row("6 ranks on 3 nodes (% of a core)", "idle")],
  },
  {
    name: "A host joins a pool and leaves",
    sides: { Skein: () => deno("bench/failover.ts SIGTERM") },
    rows: [row("to its first task (ms)", "join"), row("from SIGTERM to exit (ms)", "leave")],
  },
  failover("A pool's master is killed", "SIGKILL"),
  failover("A pool's master freezes", "SIGSTOP"),
  ...LARGE_POOLS,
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
