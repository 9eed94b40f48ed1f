/** What a cluster's hosts cost, and how soon they answer. */
import { installedCommand } from "../../scripts/install.ts";
import { deno, type Figures, figuresOf, skein } from "../commands.ts";
import { type Group, row } from "../row.ts";

const MESSAGES = "-n 2 bench/messages.ts latency bandwidth allreduce";
const STENCIL = "-n 2 bench/stencil.ts 50 300 1000";
const [LATENCY, BULK] = ["8 bytes, one way (µs)", "1 MiB messages (MB/s)"];
const ALLREDUCE = "allreduce of one double (µs)";

const onCluster = (line: string) => (): Figures => deno(`bench/on_cluster.ts ${line}`, 180_000);

export const CLUSTERS: Group[] = [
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
    name: "Sandboxed ranks on one host",
    sides: {
      Skein: onCluster(`1 -- run ${MESSAGES}`),
      "skein run": () => skein(`run ${MESSAGES}`),
    },
    rows: [
      row(LATENCY, "latency", "skein run", {
        atMost: 3,
        headline: "**A message on a cluster's host**, in the sandbox: 8 bytes (µs)",
      }),
      row(ALLREDUCE, "allreduce", "skein run", { atMost: 3 }),
      row(BULK, "bandwidth", "skein run"),
    ],
  },
  {
    name: "Sandboxed ranks between two hosts",
    sides: {
      Skein: onCluster(`2 -- run ${MESSAGES}`),
      "lanes off": () =>
        figuresOf([
          "env",
          "SKEIN_LANES=off",
          installedCommand(),
          ...`run --nodes 2 ${MESSAGES}`.split(" "),
        ]),
    },
    rows: [
      row(LATENCY, "latency", "lanes off", { atMost: 1.5 }),
      row(BULK, "bandwidth", "lanes off", { atLeast: 1 / 1.5 }),
    ],
  },
  {
    name: "Two hosts with --allow-all",
    sides: {
      Skein: onCluster(`2 --allow-all -- run ${MESSAGES}`),
      "skein run": () => skein(`run --nodes 2 ${MESSAGES}`),
    },
    rows: [
      row(LATENCY, "latency", "skein run", { atMost: 1.3 }),
      row(BULK, "bandwidth", "skein run", { atLeast: 1 / 1.3 }),
    ],
  },
  {
    name: "Memory on a cluster",
    sides: {
      Skein: onCluster(`2 memory -- run ${STENCIL}`),
      "skein run": onCluster(`0 memory -- run --nodes 2 ${STENCIL}`),
      pool: onCluster("1 memory -- pool bench/jobs/asian.ts"),
    },
    rows: [
      row("two hosts, whose ranks checkpoint 50 MB each (MB)", "peakMb", "skein run", {
        atMost: 1.3,
      }),
      row("a host with a pool of 2 workers (MB)", "pool:peakMb", undefined, { atMost: 360 }),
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
];
