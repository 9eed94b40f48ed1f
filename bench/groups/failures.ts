/** What failures cost, and what it costs to be ready for them. */
import { bareLanes, deno, type Figures, inC, mpirun, skein } from "../commands.ts";
import { type Group, row } from "../row.ts";

const RECOVERY = "to an allreduce after shrink (ms)";

/** Open MPI sometimes hangs on exit after a kill, by which time it has printed its figure. */
const ulfm = (overTcp: boolean) => () =>
  inC("recovery", [...mpirun(8, overTcp), "--with-ft", "ulfm"], [], 5000);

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

export const FAILURES: Group[] = [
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
      "bare lanes": () => bareLanes(8, "recovery"),
    },
    rows: [
      row(RECOVERY, "recovery", "Open MPI", {
        atMost: 5,
        headline: "**Recovery** from the kill of a node of 8 (ms)",
      }),
      row(RECOVERY, "recovery", "bare lanes"),
    ],
  },
  {
    name: "A node of 8 freezes",
    sides: { Skein: () => skein("run -n 8 --nodes 8 bench/recovery.ts SIGSTOP") },
    rows: [row(RECOVERY, "recovery")],
  },
  {
    name: "A host joins a pool and leaves",
    sides: { Skein: () => deno("bench/failover.ts SIGTERM") },
    rows: [row("to its first task (ms)", "join"), row("from SIGTERM to exit (ms)", "leave")],
  },
  failover("A pool's master is killed", "SIGKILL"),
  failover("A pool's master freezes", "SIGSTOP"),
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
];
