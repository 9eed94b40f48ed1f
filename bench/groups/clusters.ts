/** What a cluster's hosts cost, and how soon they answer. */
import { deno } from "../commands.ts";
import { type Group, row } from "../row.ts";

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
  ...[["on one host", "together"], ["between two hosts", "apart"]].map(([where, mode]) => ({
    name: `Sandboxed ranks ${where}`,
    sides: { Skein: () => deno(`bench/cluster.ts ${mode}`, 180_000) },
    rows: [row("8 bytes, one way (µs)", "latency"), row("1 MiB messages (MB/s)", "bandwidth")],
  })),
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
