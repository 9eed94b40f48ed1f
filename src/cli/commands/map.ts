/** `skein map`: a job whose tasks are commands. */
import { isatty } from "node:tty";
import {
  checkProgram,
  missingFileHints,
  readShippedFiles,
} from "../../pool/commands/shipped_files.ts";
import { namesColumn } from "../../pool/commands/template.ts";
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

export function prepareMap(words: string[], flags: MapFlags): () => Promise<number> {
  const {
    tasks,
    file = [],
    collect = [],
    collectInto,
    parseJson: parsesJson = false,
    onError = "skip",
  } = flags;
  if (tasks === undefined && flags.input === undefined && isatty(0)) {
    throw new TypeError("Give the tasks: --input FILE, --tasks COUNT, or lines on standard input");
  }
  const input = tasks === undefined ? flags.input ?? "-" : undefined;
  const isTable = /\.([ct]sv|jsonl?|ndjson)$/i.test(input ?? "") || namesColumn(words);
  const files = readShippedFiles(file, words[0]);
  const patterns = collect.map((pattern) => pattern.replace(/^\.\/|\/$/g, ""));
  const settings = starterSettings(
    {
      collect: patterns,
      parsesJson,
      onError,
      appendsInput: input !== undefined,
      files,
      tasks,
      isLines: !isTable,
    },
    { ...jobOptions(words, flags), input },
    { entries: poolHosts(flags).entries },
  );
  if (settings.workers.some((count) => count > 0)) checkProgram(words[0], files);
  for (const hint of missingFileHints(words.slice(1), files)) complain(`warning: ${hint}`);
  return superviseJob({ ...settings, collectInto }, flags);
}
