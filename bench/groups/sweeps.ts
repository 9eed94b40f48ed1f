/** The benchmarks of sweeps: commands as tasks, tables in and out, and a long task that is interrupted. */
import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import process from "node:process";
import { createInterface } from "node:readline";
import { installedCommand, installedProject } from "../../scripts/install.ts";
import { type Figures, figuresOf, inFolder, PYTHON } from "../commands.ts";
import { measure, pool } from "./monte_carlo.ts";
import { type Group, row } from "../row.ts";

const COMMANDS = 10_000;
const [STEPS, STEP_SECONDS, STEPS_ON_A_HOST, INTERRUPTIONS] = [600, 0.1, 90, 5];

const fed = (...command: string[]) => (): Figures =>
  figuresOf(["sh", "-c", `seq ${COMMANDS} | "$@"`, "sh", ...command], 180_000);

const rows = (count: number) => (): Promise<Figures> =>
  inFolder((folder) => {
    const lines = Array.from({ length: count }, (_, id) => `${id},${id / 8},run ${id}\n`);
    writeFileSync(join(folder, "in.csv"), `id,beta,name\n${lines.join("")}`);
    return pool(`--input ${folder}/in.csv --output ${folder}/out.csv bench/jobs/rows.ts`);
  });

/** For each language: the command that starts its long task, and the end of that command. */
const LONG_TASKS = {
  TypeScript: () => ["pool", "bench/jobs/long_task.ts"],
  Python: () => ["pool", "--python", PYTHON, "bench/jobs/long_task.py"],
  C: () => {
    execFileSync("cc", ["-o", "long_task", "bench/jobs/long_task.c"], { cwd: installedProject() });
    return ["map", "--tasks", "1", "--checkpoint", "state", "./long_task"];
  },
};

/** Five joiners in turn get the signal while they run the task, and a sixth finishes it. */
const interrupted =
  (task: () => string[], signal: "SIGKILL" | "SIGTERM", ...flags: string[]) =>
  (): Promise<Figures> =>
    inFolder(async (folder) => {
      const invite = ["--invite-file", join(folder, "invite")];
      const skein = (...args: string[]) =>
        spawn(installedCommand(), args, { cwd: installedProject(), detached: true });
      const [command, ...rest] = task();
      const starter = skein(command, "--workers", "0", ...flags, ...invite, ...rest);
      await once(starter.stderr, "data");
      let [last, mostRepeated] = [0, 0];
      for (let host = 0; host <= INTERRUPTIONS; host++) {
        const joiner = skein(
          "join",
          "--workers",
          "1",
          "--allow-run",
          "--python",
          PYTHON,
          ...invite,
        );
        let steps = 0;
        for await (
          const line of createInterface(command === "map" ? joiner.stderr : joiner.stdout)
        ) {
          const step = Number(/^step (\d+)/.exec(line)?.[1]);
          if (!step) continue;
          [mostRepeated, last] = [Math.max(mostRepeated, last + 1 - step), step];
          if (++steps === STEPS_ON_A_HOST && host < INTERRUPTIONS) {
            process.kill(-joiner.pid!, signal);
          }
        }
      }
      starter.kill("SIGKILL");
      return last === STEPS ? { repeated: mostRepeated * STEP_SECONDS } : {} as Figures;
    });

export const SWEEPS: Group[] = [
  {
    name: "10,000 commands, 2 at a time",
    sides: {
      Skein: () => fed(installedCommand(), "map", "--workers", "2", "--", "true")(),
      "GNU parallel": fed("parallel", "-j2", "true"),
      xargs: fed("xargs", "-P2", "-n1", "true"),
    },
    rows: [
      row("time (s)", "seconds", "GNU parallel", {
        atMost: 1 / 3,
        headline: "**A sweep**: 10,000 commands, 2 at a time (s)",
      }),
      row("time (s)", "seconds", "xargs", { atMost: 1.5 }),
    ],
  },
  {
    name: "A million rows from CSV to CSV",
    sides: { Skein: rows(1e6), tenth: rows(1e5) },
    rows: [
      row("time (s)", "seconds", "tenth", { against: "a tenth of them", atMost: 10 }),
      row("memory (MB)", "peakMb", "tenth", { against: "a tenth of them", atMost: 1.25 }),
    ],
  },
  {
    name: "A command that prints 200 MB",
    sides: {
      Skein: () =>
        measure([installedCommand(), ..."map --tasks 1 head -c 200000000 /dev/zero".split(" ")]),
    },
    rows: [row("the largest process (MB)", "largestMb", undefined, { atMost: 200 })],
  },
  ...Object.entries(LONG_TASKS).map(([language, task]) => ({
    name: `A task of a minute in ${language} loses 5 hosts`,
    sides: {
      Skein: interrupted(task, "SIGKILL", "--checkpoint-interval", "5s"),
      told: interrupted(task, "SIGTERM"),
    },
    rows: [
      row("most repeated after SIGKILL, saving every 5 s (s)", "repeated", undefined, {
        atMost: 5,
      }),
      row("most repeated after SIGTERM (s)", "told:repeated", undefined, { atMost: STEP_SECONDS }),
    ],
  })),
];
