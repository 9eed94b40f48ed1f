/** The folder that holds a run's history: its files' earlier contents, its input, and its count of lines. */
import * as fs from "node:fs";
import { tmpdir } from "node:os";
import { dirname, join } from "node:path";
import { orUndefined, SkeinError } from "../../wire/errors.ts";

/** It covers all files in the folder. */
const HISTORY_VERSION = 1;
const LABEL = "label.json";

/** Where a history may lie that outlasts the command. */
export interface HistoryPlaces {
  own: string;
  /** With `--resume`: those of the earlier runs of this command, the newest first. */
  earlier: string[];
}

export interface HistoryFolder {
  path: string;
  /** It stays the same when a later run takes the history over. */
  id: string;
  isTemporary: boolean;
  /** Whether an earlier run has left it. */
  isInherited: boolean;
}

function label(path: string): string {
  const id = crypto.randomUUID();
  fs.writeFileSync(join(path, LABEL), JSON.stringify({ version: HISTORY_VERSION, id }));
  return id;
}

function inherit({ own, earlier }: HistoryPlaces): HistoryFolder | undefined {
  for (const path of earlier) {
    const found = orUndefined(() => JSON.parse(fs.readFileSync(join(path, LABEL), "utf8")));
    if (found === undefined) continue;
    if (found.version > HISTORY_VERSION) {
      throw new SkeinError(
        "UNRECOVERABLE",
        "Cannot resume a run of a newer Skein. Upgrade this one",
      );
    }
    fs.mkdirSync(dirname(own), { recursive: true, mode: 0o700 });
    fs.renameSync(path, own);
    return { path: own, id: found.id, isTemporary: false, isInherited: true };
  }
}

/** Without `places`, or if the cache folder cannot be written, the history lasts as long as this process. */
export function openHistoryFolder(places: HistoryPlaces | undefined): HistoryFolder {
  const lasting = places && (inherit(places) ?? orUndefined(() => {
    fs.mkdirSync(places.own, { recursive: true, mode: 0o700 });
    return { path: places.own, id: label(places.own), isTemporary: false, isInherited: false };
  }));
  if (lasting !== undefined) return lasting;
  const path = fs.mkdtempSync(join(tmpdir(), "skein-history-"));
  return { path, id: label(path), isTemporary: true, isInherited: false };
}
