/** The benchmarks of programs: messages and collectives, in a node and between nodes. */
import { installedCommand } from "../../scripts/install.ts";
import { bareLanes, deno, figuresOf, inC, mpirun, python, skein } from "../commands.ts";
import { type Group, row } from "../row.ts";
import { openMpiInZones, skeinInZones } from "../zones.ts";

const [LATENCY, BULK] = ["8 bytes, one way (µs)", "1 MiB messages (MB/s)"];
const [ALLREDUCE, LARGE] = ["allreduce of one double (µs)", "allreduce of 1 MiB (µs)"];
const OWN_ALLREDUCE = { against: "Skein's allreduce" };

function messages(ranks: number, apart: boolean, both: string, own: string): Group["sides"] {
  return {
    Skein: () =>
      skein(`run -n ${ranks} --nodes ${apart ? ranks : 1} bench/messages.ts ${both} ${own}`.trim()),
    "Open MPI": () => inC("messages", mpirun(ranks, apart), both.split(" ")),
  };
}

export const MESSAGES: Group[] = [
  {
    name: "2 ranks in a node",
    sides: {
      ...messages(2, false, "latency bandwidth allreduce", "object shared"),
      mpi4py: () => python("messages.py", mpirun(2, false), ["latency", "object"]),
    },
    rows: [
      row(LATENCY, "latency", "mpi4py", {
        atMost: 1,
        headline: "**A message in a node**: 8 bytes (µs)",
      }),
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
      "bare lanes": () => bareLanes(2, "allreduce"),
      "bare libp2p": () => deno("bench/peers/streams.ts libp2p"),
      "raw TCP": () => deno("bench/peers/streams.ts tcp"),
    },
    rows: [
      row(LATENCY, "latency", "Open MPI", {
        atMost: 2.5,
        headline: "**A message between nodes**: 8 bytes (µs)",
      }),
      row(ALLREDUCE, "allreduce", "Open MPI", { atMost: 3 }),
      row(ALLREDUCE, "allreduce", "bare lanes"),
      row(BULK, "bandwidth", "bare libp2p", { atLeast: 2 }),
      row(BULK, "bandwidth", "raw TCP"),
      row(BULK, "bandwidth", "Open MPI", { headline: "**Bulk data between nodes** (MB/s)" }),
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
    sides: {
      ...messages(8, true, "allreduce allreduceLarge", "agree"),
      "bare lanes": () => bareLanes(8, "allreduce allreduceLarge"),
    },
    rows: [
      row(ALLREDUCE, "allreduce", "Open MPI", { atMost: 3 }),
      row(ALLREDUCE, "allreduce", "bare lanes"),
      row(LARGE, "allreduceLarge", "Open MPI", { atMost: 5 }),
      row(LARGE, "allreduceLarge", "bare lanes"),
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
    name: "CG class A on 2 nodes",
    sides: {
      Skein: () => skein("run -n 2 --nodes 2 bench/cg.ts"),
      "Open MPI": () => inC("cg", mpirun(2, true)),
      "bare lanes": () => bareLanes(2, "rounds"),
    },
    rows: [
      row("15 rounds (ms)", "rounds", "Open MPI", {
        atMost: 1.5,
        headline: "**A solver**: NAS CG class A on 2 nodes (ms)",
      }),
      row("15 rounds (ms)", "rounds", "bare lanes"),
    ],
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
    name: "An idle job",
    sides: { Skein: () => skein("run -n 6 --nodes 3 bench/idle.ts") },
    rows: [row("6 ranks on 3 nodes (% of a core)", "idle")],
  },
];
