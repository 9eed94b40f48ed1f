/** What a pool costs as hosts are added: real ones, and many more simulated ones. */
import { deno } from "../commands.ts";
import { type Group, row } from "../row.ts";

const LIMIT_MS = 300_000;
const hosts = (line: string): Group["sides"] => ({
  Skein: () => deno(`bench/many_hosts.ts ${line}`, LIMIT_MS),
});
const simulated = (size: number) => () => deno(`bench/simulated_hosts.ts ${size}`, LIMIT_MS);
const LOGARITHMIC = { against: "at 20", atMost: Math.log(2000) / Math.log(20) };

export const LARGE_POOLS: Group[] = [
  {
    name: "48 hosts join one by one",
    sides: hosts("serial 48"),
    rows: [
      row("connections for each host", "connections", undefined, { atMost: 8 }),
      row("most at a host without the master", "most", undefined, { atMost: 8 }),
      row("CPU for the last join (s)", "last", "Skein:fourth", { against: "fourth", atMost: 2 }),
    ],
  },
  {
    name: "40 hosts join at once",
    sides: hosts("burst 40"),
    rows: [
      row("until tasks finish (s)", "first", undefined, { atMost: 15 }),
      row("until each has finished one (s)", "all"),
      row("nodes lost", "lost", undefined, { atMost: 0 }),
    ],
  },
  {
    name: "32 hosts keep a master busy",
    sides: hosts("master 32"),
    rows: [row("its host's CPU for a batch (µs)", "batch")],
  },
  {
    name: "2,000 simulated hosts",
    sides: { Skein: simulated(2000), small: simulated(20) },
    rows: [
      row("an idle host's messages a second", "idle", "small", LOGARITHMIC),
      row("a host's messages for a join or death", "messages", "small", LOGARITHMIC),
      row("a host's bytes for a join or death", "bytes", "small", LOGARITHMIC),
      row("the busiest host's messages in 15 s", "busiest", "small", LOGARITHMIC),
      row("until all know of a join (ms)", "spread", "small", LOGARITHMIC),
    ],
  },
];
