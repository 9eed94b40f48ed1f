/**
 * All that a program has changed outside its ranks, as bytes for its snapshot. With it a supervisor
 * on another host of a cluster can take over. Snapshots store it, so a change needs a new version.
 */
import * as fs from "node:fs";
import { dirname, join, relative } from "node:path";
import type { FileAccess } from "../../wasm/wasi/file_access.ts";
import { realPath } from "../../wasm/wasi/file_access.ts";
import type { ChangeWatcher, Quota } from "../../wasm/wasi/file_server.ts";
import { fromBytes, toBytes } from "../../wire/codec.ts";
import { MAX_FOLDER_COPY_BYTES } from "../../wire/limits.ts";
import type { NumberedLines } from "./line_counts.ts";
import { headOf } from "./prior_state.ts";

interface FolderCopy {
  /** By their paths from the folder, shallower ones first. A file has its bytes. */
  entries: [path: string, contents: Uint8Array | "folder" | "none"][];
  output: NumberedLines[];
}

/** Returns why not, if there can be no copy. */
export function copyFolder(
  root: string,
  changed: string[],
  output: NumberedLines[],
): Uint8Array | string {
  const heads = changed.map(headOf);
  if (heads.reduce((sum, { size }) => sum + size, 0) > MAX_FOLDER_COPY_BYTES) {
    return `its files have more than ${MAX_FOLDER_COPY_BYTES / 2 ** 20} MiB`;
  }
  const entries: FolderCopy["entries"] = [];
  for (const { path, kind } of heads) {
    if (!path.startsWith(join(root, "/")) || kind === "link") return "it writes outside its folder";
    entries.push([
      relative(root, path),
      kind === "file" ? new Uint8Array(fs.readFileSync(path)) : kind,
    ]);
  }
  return toBytes({ entries, output } satisfies FolderCopy);
}

/** Makes the changes in a folder that is as it was shipped. Returns the output. */
export function applyCopy(
  bytes: Uint8Array,
  access: FileAccess,
  watcher: ChangeWatcher,
  quota: Quota,
): NumberedLines[] {
  const { entries, output } = fromBytes(bytes) as FolderCopy;
  // The copy has come from another host, and gets no further than the program could.
  const folder = { ...access, writable: [] };
  const placed = entries.map(([name, contents]) =>
    [realPath(folder, `${access.name}/${name}`, "write", false), contents] as const
  );
  for (const [path, contents] of placed.toReversed()) {
    const { kind, size } = headOf(path);
    watcher.willChange(path, 0, Infinity);
    quota.freeBytes += size;
    if (kind !== "folder" || contents !== "folder") {
      fs.rmSync(path, { recursive: true, force: true });
    }
  }
  for (const [path, contents] of placed) {
    if (contents === "none") continue;
    fs.mkdirSync(contents === "folder" ? path : dirname(path), { recursive: true });
    if (contents === "folder") continue;
    fs.writeFileSync(path, contents);
    quota.freeBytes -= contents.length;
  }
  return output;
}
