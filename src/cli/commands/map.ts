/** `skein map`: a job whose tasks are commands. */
import { isatty } from "node:tty";
import {
  checkProgram,
  missingFileHints,
  readShippedFiles,
} from "../../pool/commands/shipped_files.ts";
import { namesColumn, placeholdersIn, takesInput } from "../../pool/commands/template.ts";
import { starterSettings } from "../../pool/supervisor/settings.ts";
import { poolHosts } from "../hosts.ts";
import { complain } from "../terminal.ts";
import { jobOptions, type PoolFlags, superviseJob } from "./pool.ts";

export interface MapFlags extends PoolFlags {
  tasks?: number;
  file?: string[];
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

export async function prepareMap(words: string[], flags: MapFlags): Promise<() => Promise<number>> {
  const {
    file = [],
    collect = [],
    collectInto,
    parseJson: parsesJson = false,
    onError = "skip",
  } = flags;
  const isStudy = (flags.repeat ?? flags.targetError) !== undefined;
  if (isStudy && collect.length > 0) {
    throw new TypeError(
      "--collect does not go with --repeat or --target-error, which keep only means",
    );
  }
  const { tasks, input, isInputOptional } = sourceOfTasks(words, flags, isStudy);
  const isTable = /\.([ct]sv|jsonl?|ndjson)$/i.test(input ?? "") || namesColumn(words, isStudy) ||
    flags.grid !== undefined;
  const files = readShippedFiles(file, words[0]);
  const patterns = collect.map((pattern) => pattern.replace(/^\.\/|\/$/g, ""));
  const subject = {
    collect: patterns,
    parsesJson,
    onError,
    appendsInput: tasks === undefined,
    files,
    tasks,
    isLines: !isTable,
    isInputOptional,
  };
  for (const hint of missingFileHints(words.slice(1), files)) complain(`warning: ${hint}`);
  const isSeeded = placeholdersIn(words).some((name) => name === "seed" || name === "repeat");
  if ((isStudy || flags.commonRandom) && !isSeeded) {
    complain("warning: the command has no {seed}, so Skein cannot decide its random numbers");
  }
  if (flags.cluster !== undefined || flags.detach) {
    return (await import("./submit.ts")).prepareSubmitJob(subject, words, { ...flags, input });
  }
  const settings = starterSettings(subject, { ...jobOptions(words, flags), input }, {
    entries: poolHosts(flags).entries,
  });
  if (settings.workers.some((count) => count > 0)) checkProgram(words[0], files);
  return superviseJob({ ...settings, collectInto }, flags);
}
