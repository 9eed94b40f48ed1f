/** The benchmarks of compiled programs: the same C on Skein, and with gcc on Open MPI. */
import { compiledForSkein, inC, mpirun, skein } from "../commands.ts";
import { type Group, row } from "../row.ts";

const AT_MOST = { atMost: 1.5 };

function bothWays(name: string, apart: boolean, args: string): Group["sides"] {
  return {
    "Skein": () =>
      skein(`run -n 2 --nodes ${apart ? 2 : 1} ${compiledForSkein(name)} ${args}`.trim()),
    "Open MPI": () => inC(name, mpirun(2, apart), args.split(" ").filter(Boolean)),
  };
}

export const COMPILED: Group[] = [false, true].flatMap((apart): Group[] => {
  const where = apart ? "on 2 nodes" : "in a node";
  return [
    {
      name: `C: messages ${where}`,
      sides: {
        ...bothWays("messages", apart, "latency bandwidth allreduce"),
        TypeScript: () => skein(`run -n 2 --nodes ${apart ? 2 : 1} bench/messages.ts latency`),
      },
      rows: [
        row("8 bytes, one way (µs)", "latency", "TypeScript", AT_MOST),
        row("8 bytes, one way (µs)", "latency", "Open MPI"),
        row("1 MiB messages (MB/s)", "bandwidth", "Open MPI"),
        row("allreduce of one double (µs)", "allreduce", "Open MPI"),
      ],
    },
    {
      name: `C: a stencil ${where}`,
      sides: bothWays("heat", apart, "2000 1000"),
      rows: [
        row("start to exit (s)", "seconds", "Open MPI", {
          ...AT_MOST,
          headline: apart ? undefined : "**A program in C**: a heat stencil on 2 ranks (s)",
        }),
      ],
    },
    {
      name: `C: CG class A ${where}`,
      sides: bothWays("cg", apart, ""),
      rows: [row("15 rounds (ms)", "rounds", "Open MPI", AT_MOST)],
    },
    {
      name: `C: a long CG ${where}`,
      sides: bothWays("cg", apart, "300"),
      rows: [row("300 rounds (ms)", "rounds", "Open MPI", AT_MOST)],
    },
  ];
});
