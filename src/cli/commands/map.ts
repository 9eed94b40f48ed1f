/** `skein map`: a job whose tasks are commands. */
import { resolve } from "node:path";
import process from "node:process";
import { isatty } from "node:tty";
import { pathToFileURL } from "node:url";
import {
  checkProgram,
  isInEnvironment,
  isOwnProgram,
  missingFileHints,
  readShippedFiles,
  shippedPathOf,
} from "../../pool/commands/shipped_files.ts";
import { isInside } from "../../pool/commands/command_result.ts";
import { onPath } from "../../pool/commands/locate.ts";
import { namesColumn, placeholdersIn, takesInput } from "../../pool/commands/template.ts";
import { starterSettings } from "../../pool/supervisor/settings.ts";
import { PROGRAMS_NEED } from "../../runtime/sandbox/permissions.ts";
import { sha256 } from "../../runtime/storage/sha256.ts";
import { readCompiled } from "../../wasm/module/compiled_file.ts";
import { poolHosts } from "../hosts.ts";
import { complain } from "../terminal.ts";
import { jobOptions, type PoolFlags, superviseJob, takesTabs } from "./pool.ts";

export interface MapFlags extends PoolFlags {
  tasks?: number;
  persistent?: boolean;
  checkpoint?: string[];
  collect?: string[];
  collectInto?: string;
  parseJson?: boolean;
  onError?: "fail" | "skip";
}

/** Unless a flag says otherwise, the tasks are on standard input. A study that gets none has one row. */
function sourceOfTasks(
  words: string[],
  { tasks, input, grid }: MapFlags,
  isStudy: boolean,
): { tasks?: number; input?: string; isInputOptional?: boolean } {
  if ((tasks ?? input ?? grid) !== undefined) return { tasks, input };
  const needsInput = !isStudy || namesColumn(words, true) || placeholdersIn(words).includes("");
  if (!needsInput && (isatty(0) || !takesInput(words))) return { tasks: 1 };
  if (!isatty(0)) return { input: "-", isInputOptional: !needsInput };
  throw new TypeError(
    "Give the tasks: --input FILE, --grid NAME=VALUES, --tasks COUNT, or lines on standard input",
  );
}

/** A persistent program is started before any task, and all its tasks share its folder. */
function checkPersistent(words: string[], { collect, checkpoint, parseJson }: MapFlags): void {
  const other = collect ? "--collect" : checkpoint ? "--checkpoint" : parseJson && "--parse-json";
  if (other) throw new TypeError(`${other} does not go with --persistent`);
  const filled = words.find((word) =>
    /(?<![$\{])\{(|index|repeat|seed)\}/.test(word) && !/\s/.test(word)
  );
  if (filled === undefined) return;
  throw new TypeError(
    `With --persistent, ${
      JSON.stringify(filled)
    } cannot be filled in. The program reads its tasks as lines of JSON`,
  );
}

/** Where the program is, and its hash, if `skein cc` has built it. */
function findCompiled(program: string): { source: string; hash: string } | undefined {
  const source = program.includes("/") ? program : onPath(program)[0];
  const bytes = source === undefined ? undefined : readCompiled(pathToFileURL(source).href);
  return bytes && { source, hash: sha256(bytes) };
}

function checkCompiled({ persistent, checkpoint }: MapFlags): void {
  if (!persistent && !checkpoint) return;
  const cause = persistent ? "it runs inside the workers" : "its snapshots hold its files too";
  const flag = persistent ? "--persistent" : "--checkpoint";
  throw new TypeError(`${flag} is not for a program that "skein cc" has built: ${cause}`);
}

/** The variables of this shell that the command reads, apart from those that every host has. */
function variablesLeftBehind(words: string[], { x = {} }: MapFlags): string[] {
  const names = words.flatMap((word) =>
    Array.from(word.matchAll(/\$\{?([A-Z_][A-Z\d_]+)/g), ([, name]) => name)
  );
  return [...new Set(names)].filter((name) =>
    name in process.env && !(name in x) && name !== "PWD" && !PROGRAMS_NEED.includes(name)
  );
}

const patternOf = (given: string): string => given.replace(/^\.\/|\/$/g, "");

function statePatternOf(given: string): string {
  if (isInside(patternOf(given))) return patternOf(given);
  throw new TypeError(`--checkpoint ${JSON.stringify(given)} must lie in the task's own folder`);
}

export async function prepareMap(given: string[], flags: MapFlags): Promise<() => Promise<number>> {
  const {
    file = [],
    collect = [],
    collectInto,
    parseJson: parsesJson = false,
    onError = "skip",
    persistent: isPersistent = false,
    checkpoint,
  } = flags;
  const [program, ...args] = given;
  const words = [isInEnvironment(program) ? resolve(program) : program, ...args];
  const module = findCompiled(program);
  if (module !== undefined) checkCompiled(flags);
  if (isPersistent) checkPersistent(words, flags);
  if (flags.checkpointIntervalMs !== undefined && (checkpoint ?? module) === undefined) {
    throw new TypeError("--checkpoint-interval needs --checkpoint, which names the files to save");
  }
  // Nothing is filled into the words of a persistent program.
  const template = isPersistent ? [] : words;
  const isStudy = (flags.repeat ?? flags.targetError) !== undefined;
  if (isStudy && collect.length > 0) {
    throw new TypeError(
      "--collect does not go with --repeat or --target-error, which keep only means",
    );
  }
  const { tasks, input, isInputOptional } = sourceOfTasks(template, flags, isStudy);
  const isTable = /\.([ct]sv|jsonl?|ndjson)$/i.test(input ?? "") ||
    namesColumn(template, isStudy) ||
    flags.grid !== undefined;
  const own = module?.source ?? (isOwnProgram(words[0]) ? words[0] : undefined);
  const shipment = readShippedFiles(own === undefined ? file : [...file, own]);
  const { files } = shipment;
  const subject = {
    collect: collect.map(patternOf),
    ...checkpoint && { checkpoint: checkpoint.map(statePatternOf) },
    ...module && { compiled: { path: shippedPathOf(module.source), hash: module.hash } },
    isPersistent,
    parsesJson,
    onError,
    appendsInput: tasks === undefined,
    shipment,
    tasks,
    isLines: !isTable,
    isInputOptional,
  };
  for (const hint of missingFileHints(words.slice(1), files)) complain(`warning: ${hint}`);
  const isSeeded = placeholdersIn(words).some((name) => name === "seed" || name === "repeat");
  if ((isStudy || flags.commonRandom) && !isSeeded && !isPersistent) {
    complain("warning: the command has no {seed}, so Skein cannot decide its random numbers");
  }
  if (flags.cluster !== undefined || flags.detach) {
    for (const name of variablesLeftBehind(words, flags)) {
      complain(
        `warning: $${name} is set here, and does not reach the cluster. To pass it, give -x ${name}`,
      );
    }
    return (await import("./submit.ts")).prepareSubmitJob(subject, words, { ...flags, input });
  }
  const settings = starterSettings(subject, { ...jobOptions(words, flags), input }, {
    takesTabs: takesTabs(flags),
    entries: poolHosts(flags).entries,
  });
  if (module === undefined && settings.workers.some((count) => count > 0)) {
    checkProgram(words[0], files);
  }
  return superviseJob({ ...settings, collectInto }, flags);
}
