/** What the snapshots of a C program cost, and how much work they save. */
import { type ChildProcess, spawn } from "node:child_process";
import { once } from "node:events";
import { readdirSync } from "node:fs";
import { homedir } from "node:os";
import { basename, join } from "node:path";
import process from "node:process";
import { text } from "node:stream/consumers";
import { setTimeout as sleep } from "node:timers/promises";
import { installedCommand, installedProject } from "../../scripts/install.ts";
import { orUndefined } from "../../src/wire/errors.ts";
import { compiledForSkein, type Figures, inFolder, skein } from "../commands.ts";
import { type Group, row } from "../row.ts";
import { measure } from "./monte_carlo.ts";

/** Deno keeps its compiled code here, also when Skein is given another cache. */
const DENO_DIR = process.env.DENO_DIR ??
  join(process.env.XDG_CACHE_HOME ?? join(homedir(), ".cache"), "deno");
const MEGABYTES = 100;
const TENFOLD = { against: "50 MB", atMost: 10 };
const [INTERRUPTIONS, MS_ON_A_HOST, INTERVAL_SECONDS] = [5, 9000, 5];

function largeState(nodes: number, flags: string, megabytes: number, steps: number): string {
  const program = compiledForSkein("large_state");
  return `run -n 2 --nodes ${nodes} ${flags} ${program} ${megabytes} ${steps}`;
}

function overhead(nodes: number): Group {
  const time = (flags: string) => (): Figures => skein(largeState(nodes, flags, MEGABYTES, 4000));
  const peakMb = async (megabytes: number): Promise<number> => {
    const line = largeState(nodes, "--checkpoint-interval 1s", megabytes, 40_000 / megabytes);
    return (await measure([installedCommand(), ...line.split(" ")])).largestMb;
  };
  const memory = async (): Promise<Figures> => {
    const [full, empty] = [await peakMb(MEGABYTES), await peakMb(1)];
    const ranksMb = MEGABYTES * 2 / nodes;
    return { times: full / ranksMb, growth: (full - empty) / ranksMb };
  };
  const target = { against: "--no-recovery", atMost: 1.05 };
  return {
    name: `Snapshots of 100 MB a rank, on ${nodes} ${nodes === 1 ? "node" : "nodes"}`,
    sides: { Skein: time("--checkpoint-interval 10s"), plain: time("--no-recovery"), memory },
    rows: [
      row("with one every 10 s (s)", "seconds", "plain", target),
      row("a node's peak memory, in its ranks' memories", "memory:times", undefined, { atMost: 4 }),
      row("that, above an empty node's", "memory:growth"),
    ],
  };
}

/** A few percent drown in a machine's noise, so this takes snapshots ten times as often. */
function costOfOne(nodes: number): Promise<Figures> {
  return inFolder(async (cache) => {
    const plain = skein(largeState(nodes, "--no-recovery", MEGABYTES, 1200));
    let count = 0;
    const timer = setInterval(() => count = Math.max(count, newestCheckpointIn(cache)), 100);
    const line = largeState(nodes, "--checkpoint-interval 1s", MEGABYTES, 1200);
    const { seconds } = await measure([installedCommand(), ...line.split(" ")], {
      XDG_CACHE_HOME: cache,
      DENO_DIR,
    });
    clearInterval(timer);
    return { [`on ${nodes}`]: 1000 * (seconds - plain.seconds) / count };
  });
}

function newestCheckpointIn(cache: string): number {
  const paths = orUndefined(() => readdirSync(cache, { recursive: true, encoding: "utf8" })) ?? [];
  const files = paths.filter((path) => path.endsWith(".checkpoint"));
  return Math.max(0, ...files.map((path) => parseInt(basename(path))));
}

/**
 * Five joiners in turn get the signal while they run the loop, and a sixth finishes it. What is lost
 * each time is the work between the last round that the program remembers, and the signal.
 */
function interrupted(command: "run" | "map", signal: string, flags: string[]): Promise<Figures> {
  return inFolder(async (folder) => {
    const invite = ["--invite-file", join(folder, "invite")];
    const start = (...args: string[]): ChildProcess =>
      spawn(installedCommand(), args, { cwd: installedProject(), detached: true });
    const lend = (): ChildProcess => start("join", "--workers", "1", ...invite);
    const size = command === "run" ? ["-n", "2"] : ["--workers", "0", "--tasks", "1"];
    const starter = start(command, ...size, ...flags, ...invite, compiledForSkein("long_loop"));
    const printed = text(starter.stdout!);
    await once(starter.stderr!, "data");
    // This host stays, and has the program's other rank.
    if (command === "run") lend();
    const signalledAtMs: number[] = [];
    for (let host = 0; host < INTERRUPTIONS; host++) {
      const joiner = lend();
      // The kills fall at different places in the interval.
      await sleep(MS_ON_A_HOST + 1000 * host);
      signalledAtMs.push(Date.now());
      process.kill(-joiner.pid!, signal);
      await once(joiner, "exit");
    }
    lend();
    const times = [...(await printed).matchAll(/^at (\d+)/gm)].map(([, ms]) => Number(ms));
    const lost = signalledAtMs.map((atMs) => atMs - times.findLast((ms) => ms <= atMs)!);
    return { lost: Math.max(...lost) / 1000 };
  });
}

function longLoop(name: string, command: "run" | "map"): Group {
  const interval = ["--checkpoint-interval", `${INTERVAL_SECONDS}s`];
  return {
    name: `Snapshots of a loop of a minute, as ${name}`,
    sides: {
      Skein: () => interrupted(command, "SIGKILL", interval),
      told: () => interrupted(command, "SIGTERM", []),
    },
    rows: [
      row("most lost after SIGKILL, saving every 5 s (s)", "lost", undefined, {
        atMost: INTERVAL_SECONDS,
      }),
      row("most lost after SIGTERM (s)", "told:lost", undefined, { atMost: 0.1 }),
    ],
  };
}

export const SNAPSHOTS: Group[] = [
  overhead(1),
  overhead(2),
  {
    name: "Snapshots: all that one of 100 MB a rank costs",
    sides: { Skein: async () => ({ ...await costOfOne(1), ...await costOfOne(2) }) },
    rows: [
      row("on 1 node (ms)", "on 1", undefined, { atMost: 500 }),
      row("on 2 nodes (ms)", "on 2", undefined, { atMost: 500 }),
    ],
  },
  {
    name: "Snapshots of 500 MB a rank, on 2 nodes",
    sides: {
      Skein: () => skein(largeState(2, "--checkpoint-interval 5s", 500, 300)),
      tenth: () => skein(largeState(2, "--checkpoint-interval 5s", 50, 3000)),
    },
    rows: [
      row("the longest pause, which is the first (ms)", "longest", "tenth", TENFOLD),
      row("the longest after that (ms)", "second", "tenth", TENFOLD),
    ],
  },
  longLoop("a program", "run"),
  longLoop("a task", "map"),
];
