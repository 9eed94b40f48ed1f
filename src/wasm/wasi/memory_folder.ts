/** A program's folder in memory, for where there is no disk: a tab, or a sandbox. Pure. */
import { NO_BYTES } from "../../wire/bytes.ts";
import { WasiError } from "./errno.ts";
import type { FileAnswer, FileRequest, FileStatus, OpenMode } from "./file_requests.ts";

/** What the program calls its folder. */
export const MEMORY_FOLDER = "/skein/job";
/** What a file or a folder is taken to cost beside its bytes. */
const ENTRY_BYTES = 4096;

interface Entry {
  kind: "file" | "folder";
  inode: number;
  modifiedMs: number;
  size: number;
  /** It may have room beyond `size`, which holds zeros. */
  bytes: Uint8Array;
  /** While it has the bytes of this given file, which must not be changed. */
  givenAs?: string;
}

/** By their paths from the folder. An entry with `givenAs` has no bytes here. Snapshots store it. */
export type SavedFolder = Map<string, Entry>;

const parentOf = (path: string): string => path.slice(0, Math.max(0, path.lastIndexOf("/")));

export class MemoryFolder {
  /** By their paths from the folder, which itself is "". */
  private readonly entries = new Map<string, Entry>();
  private readonly open = new Map<number, { entry: Entry; appends: boolean }>();
  private lastNumber = 0;
  private freeBytes: number;

  /** `given` has the files that it starts with, and undefined for empty folders. `room` is for the rest. */
  constructor(
    private readonly given: ReadonlyMap<string, Uint8Array | undefined>,
    private readonly room: number,
    private readonly nowMs: () => number,
    saved?: SavedFolder,
  ) {
    this.freeBytes = room;
    if (saved !== undefined) this.restore(saved);
    else {for (const [path, bytes] of [["", undefined] as const, ...given]) {
        this.addGiven(path, bytes);
      }}
  }

  /** The room that the program's own files take. */
  get madeBytes(): number {
    return this.room - this.freeBytes;
  }

  serve(request: FileRequest): FileAnswer {
    try {
      return this.carryOut(request) ?? {};
    } catch (error) {
      if (!(error instanceof WasiError)) throw error;
      return { error: error.code, notice: error.notice };
    }
  }

  /** The files that the program has made or changed. */
  made(): Map<string, Uint8Array> {
    const made = [...this.entries].filter(([path, { kind, givenAs }]) =>
      kind === "file" && givenAs !== path
    );
    return new Map(made.map(([path, { bytes, size }]) => [path, bytes.subarray(0, size)]));
  }

  /** Its bytes are views. */
  save(): SavedFolder {
    return new Map(Array.from(this.entries, ([path, entry]) => {
      const bytes = entry.givenAs === undefined ? entry.bytes.subarray(0, entry.size) : NO_BYTES;
      return [path, { ...entry, bytes }];
    }));
  }

  private restore(saved: SavedFolder): void {
    for (const [path, entry] of saved) {
      if (entry.givenAs === undefined) this.freeBytes -= entry.size;
      else entry.bytes = this.given.get(entry.givenAs)!;
      this.lastNumber = Math.max(this.lastNumber, entry.inode);
      this.entries.set(path, entry);
    }
  }

  private addGiven(path: string, bytes: Uint8Array | undefined): void {
    if (!this.entries.has(parentOf(path)) && path !== "") this.addGiven(parentOf(path), undefined);
    const contents = bytes
      ? { kind: "file", bytes, size: bytes.length, givenAs: path } as const
      : {};
    this.entries.set(path, { ...this.newEntry("folder"), ...contents });
  }

  private newEntry(kind: Entry["kind"]): Entry {
    return { kind, inode: ++this.lastNumber, modifiedMs: this.nowMs(), size: 0, bytes: NO_BYTES };
  }

  private carryOut(request: FileRequest): FileAnswer | void {
    if ("file" in request) return this.useOpen(request);
    if (request.type === "input") return { bytes: NO_BYTES };
    const isLook = request.type === "status" || request.type === "linkStatus";
    if (isLook && /^\/(skein\/?)?$/.test(request.path)) return { status: statusOf(this.at("")) };
    const path = inside(request.path);
    switch (request.type) {
      case "open":
        return this.openFile(path, request.mode);
      case "status":
      case "linkStatus":
        return { status: statusOf(this.at(path)) };
      case "list":
        if (this.at(path).kind !== "folder") throw new WasiError("ENOTDIR");
        return {
          entries: this.below(path).filter((one) => parentOf(one) === path).sort()
            .map((one) => [one.slice(one.lastIndexOf("/") + 1), this.at(one).kind]),
        };
      case "makeFolder":
        return void this.create(path, "folder");
      case "removeFolder":
      case "remove":
        return this.remove(path, request.type === "remove" ? "file" : "folder");
      case "rename":
        return this.rename(path, inside(request.to));
    }
  }

  private useOpen(request: FileRequest & { file: number }): FileAnswer | void {
    const { entry, appends } = this.open.get(request.file)!;
    switch (request.type) {
      case "read": {
        const end = Math.min(entry.size, request.offset + request.length);
        return { bytes: entry.bytes.subarray(request.offset, end) };
      }
      case "write": {
        const start = appends ? entry.size : request.offset;
        const end = start + request.bytes.length;
        this.resize(entry, Math.max(entry.size, end));
        entry.bytes.set(request.bytes, start);
        return { end };
      }
      case "resize":
        return this.resize(entry, request.size);
      case "close":
        return void this.open.delete(request.file);
      case "fileStatus":
        return { status: statusOf(entry) };
      case "locate": {
        const [path] = this.entries.entries().find(([, other]) => other === entry) ?? [];
        return { path: path && `${MEMORY_FOLDER}/${path}` };
      }
    }
  }

  private at(path: string): Entry {
    const entry = this.entries.get(path);
    if (entry !== undefined) return entry;
    throw new WasiError(this.at(parentOf(path)).kind === "file" ? "ENOTDIR" : "ENOENT");
  }

  private below(folder: string): string[] {
    return [...this.entries.keys()].filter((path) =>
      folder === "" ? path !== "" : path.startsWith(`${folder}/`)
    );
  }

  private create(path: string, kind: Entry["kind"]): Entry {
    if (this.entries.has(path)) throw new WasiError("EEXIST");
    if (this.at(parentOf(path)).kind !== "folder") throw new WasiError("ENOTDIR");
    this.take(ENTRY_BYTES);
    return this.entries.set(path, this.newEntry(kind)).get(path)!;
  }

  private openFile(path: string, mode: OpenMode): FileAnswer {
    const isNew = mode.creates && (mode.isExclusive || !this.entries.has(path));
    const entry = isNew ? this.create(path, "file") : this.at(path);
    if (entry.kind === "folder") {
      if (mode.writes || mode.creates || mode.truncates) throw new WasiError("EISDIR");
      return { status: statusOf(entry) };
    }
    if (mode.truncates && mode.writes) this.resize(entry, 0);
    this.open.set(++this.lastNumber, { entry, appends: mode.appends });
    return { file: this.lastNumber, status: statusOf(entry) };
  }

  private remove(path: string, kind: Entry["kind"]): void {
    const entry = this.at(path);
    if (entry.kind !== kind) throw new WasiError(kind === "file" ? "EISDIR" : "ENOTDIR");
    if (kind === "folder" && (path === "" || this.below(path).length > 0)) {
      throw new WasiError("ENOTEMPTY");
    }
    this.entries.delete(path);
    if (entry.givenAs === undefined) this.freeBytes += ENTRY_BYTES + entry.size;
  }

  private rename(from: string, to: string): void {
    const { kind } = this.at(from);
    if (from === to) return;
    if (from === "" || to.startsWith(`${from}/`)) throw new WasiError("EINVAL");
    if (this.at(parentOf(to)).kind !== "folder") throw new WasiError("ENOTDIR");
    if (this.entries.has(to)) this.remove(to, kind);
    for (const path of [from, ...kind === "folder" ? this.below(from) : []]) {
      this.entries.set(to + path.slice(from.length), this.at(path));
      this.entries.delete(path);
    }
  }

  /** Also gives the entry bytes of its own, which may be written. */
  private resize(entry: Entry, size: number): void {
    const isOwn = entry.givenAs === undefined;
    this.take(size - (isOwn ? entry.size : 0));
    if (!isOwn || size > entry.bytes.length) {
      const larger = new Uint8Array(Math.min(this.room, Math.ceil(1.5 * size)));
      larger.set(entry.bytes.subarray(0, Math.min(size, entry.size)));
      entry.bytes = larger;
    } else entry.bytes.fill(0, size, entry.size);
    entry.givenAs = undefined;
    entry.size = size;
    entry.modifiedMs = this.nowMs();
  }

  private take(bytes: number): void {
    if (bytes > this.freeBytes) {
      throw new WasiError(
        "ENOSPC",
        `a task's own files may have ${this.room / 2 ** 20} MiB in all`,
      );
    }
    this.freeBytes -= bytes;
  }
}

/** The path from the folder, for one of the program's. */
function inside(given: string): string {
  const names: string[] = [];
  for (const name of given.split("/")) {
    if (name === "..") names.pop();
    else if (name !== "" && name !== ".") names.push(name);
  }
  const path = `/${names.join("/")}`;
  if (`${path}/`.startsWith(`${MEMORY_FOLDER}/`)) return path.slice(MEMORY_FOLDER.length + 1);
  const advice = "Ship it with --file, and use a relative path";
  throw new WasiError(
    "EACCES",
    `the program may not use ${path}, which is outside its folder. ${advice}`,
  );
}

function statusOf({ kind, inode, size, modifiedMs }: Entry): FileStatus {
  return { kind, inode, size, modifiedMs };
}
