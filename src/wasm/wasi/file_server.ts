/** Carries out requests for files, on the host that has the program's folder. */
import * as fs from "node:fs";
import { join, sep } from "node:path";
import { orUndefined } from "../../wire/errors.ts";
import { MAX_OPEN_FILES } from "../../wire/limits.ts";
import { type FileAccess, givenPath, realPath, Refusal, type Use } from "./file_access.ts";
import type { FileAnswer, FileRequest, FileStatus, OpenMode } from "./file_requests.ts";

/** How much more all ranks together may add to the folder. */
export interface Quota {
  freeBytes: number;
}

/** Is told before a path changes. The range is that of the bytes which change, if it is a file. */
export interface ChangeWatcher {
  willChange(path: string, start: number, end: number): void;
}

/** An open file. It has no path once it has been removed. */
interface OpenFile {
  path: string | undefined;
  appends: boolean;
}

export class FileServer {
  /** The numbers of open files are the host's own descriptors. No other number is accepted. */
  private readonly files = new Map<number, OpenFile>();

  constructor(
    private readonly access: FileAccess,
    private readonly quota: Quota = { freeBytes: Infinity },
    private readonly maxOpenFiles = MAX_OPEN_FILES,
    private readonly watcher?: ChangeWatcher,
  ) {}

  serve(request: FileRequest): FileAnswer {
    try {
      return this.carryOut(request) ?? {};
    } catch (error) {
      if (error instanceof Refusal) return { error: "EACCES", notice: error.message };
      return { error: (error as NodeJS.ErrnoException).code ?? "EIO" };
    }
  }

  /** Call when the ranks have ended. */
  close(): void {
    for (const file of this.files.keys()) orUndefined(() => fs.closeSync(file));
    this.files.clear();
  }

  private carryOut(request: FileRequest): FileAnswer | void {
    if ("file" in request && !this.files.has(request.file)) return { error: "EBADF" };
    switch (request.type) {
      case "open":
        return this.open(request.path, request.mode);
      case "read": {
        const bytes = new Uint8Array(request.length);
        const length = fs.readSync(request.file, bytes, 0, bytes.length, request.offset);
        return { bytes: bytes.subarray(0, length) };
      }
      case "write":
        return this.write(request.file, request.offset, request.bytes);
      case "resize":
        if (!this.hasRoom(request.file, request.size)) return { error: "ENOSPC" };
        this.willWrite(request.file, request.size, Infinity);
        return fs.ftruncateSync(request.file, request.size);
      case "close":
        this.files.delete(request.file);
        return fs.closeSync(request.file);
      case "sync":
        return fs.fsyncSync(request.file);
      case "fileStatus":
        return { status: statusOf(fs.fstatSync(request.file)) };
      case "locate": {
        const { path } = this.files.get(request.file)!;
        return { path: path && givenPath(this.access, path) };
      }
      case "status":
      case "linkStatus": {
        const path = this.path(request.path, "look", request.type === "status");
        return { status: statusOf(fs.lstatSync(path)) };
      }
      case "list": {
        const found = fs.readdirSync(this.path(request.path, "read", true), {
          withFileTypes: true,
        });
        const entries = found.map((
          entry,
        ): [string, FileStatus["kind"]] => [entry.name, kindOf(entry)]);
        return { entries: entries.sort(([a], [b]) => a < b ? -1 : 1) };
      }
      case "makeFolder":
        // Programs make each folder on a path in turn, and expect this error for those that exist.
        if (this.serve({ ...request, type: "status" }).status) return { error: "EEXIST" };
        if (!this.take(ENTRY_BYTES)) return { error: "ENOSPC" };
        return fs.mkdirSync(this.changing(this.entry(request.path)));
      case "removeFolder":
        return fs.rmdirSync(this.changing(this.entry(request.path)));
      case "remove": {
        const path = this.entry(request.path);
        const stats = fs.lstatSync(path);
        if (stats.isDirectory()) return { error: "EISDIR" };
        fs.unlinkSync(this.changing(path));
        this.follow(path, undefined);
        this.quota.freeBytes += ENTRY_BYTES + stats.size;
        return;
      }
      case "rename":
        return this.rename(this.entry(request.path), this.entry(request.to));
      case "input":
        return { bytes: new Uint8Array(0) };
    }
  }

  private path(given: string, use: Use, follows: boolean): string {
    return realPath(this.access, given, use, follows);
  }

  /** The path of something that is to be made, moved or removed. */
  private entry(given: string): string {
    const path = this.path(given, "write", false);
    if (path === this.access.root) throw new Refusal("the program may not remove its own folder");
    return path;
  }

  /** Returns the path, all of which is about to change. */
  private changing(path: string): string {
    this.watcher?.willChange(path, 0, Infinity);
    return path;
  }

  private willWrite(file: number, start: number, end: number): void {
    const { path } = this.files.get(file)!;
    if (path !== undefined) this.watcher?.willChange(path, start, end);
  }

  private rename(from: string, to: string): void {
    if (from === to) return void fs.lstatSync(from);
    const isWatchedFolder = this.watcher !== undefined && fs.lstatSync(from).isDirectory();
    for (const path of isWatchedFolder ? pathsBelow(from) : [from]) {
      this.changing(path);
      this.changing(to + path.slice(from.length));
    }
    fs.renameSync(from, to);
    this.follow(to, undefined);
    this.follow(from, to);
  }

  /** Notes where the open files at or below a path have gone. */
  private follow(from: string, to: string | undefined): void {
    for (const file of this.files.values()) {
      if (file.path !== from && !file.path?.startsWith(from + sep)) continue;
      file.path = to && to + file.path!.slice(from.length);
    }
  }

  private open(given: string, mode: OpenMode): FileAnswer {
    if (this.files.size >= this.maxOpenFiles) return { error: "EMFILE" };
    const changes = mode.writes || mode.creates || mode.truncates;
    const path = this.path(given, changes ? "write" : "read", true);
    const found = fs.lstatSync(path, { throwIfNoEntry: false });
    if (found?.isDirectory()) return changes ? { error: "EISDIR" } : { status: statusOf(found) };
    if (found?.isSymbolicLink()) return { error: "ENOENT" };
    // Opening a pipe, or reading a terminal, could block this thread for ever.
    if (found?.isFile() === false) {
      throw new Refusal(`the program may not open ${given}, which is no plain file`);
    }
    if (found === undefined && mode.creates && !this.take(ENTRY_BYTES)) {
      return { error: "ENOSPC" };
    }
    const truncates = mode.truncates && mode.writes;
    if (found === undefined ? mode.creates : truncates) this.changing(path);
    const file = openFile(path, mode, found !== undefined);
    this.files.set(file, { path, appends: mode.appends });
    if (truncates) this.quota.freeBytes += found?.size ?? 0;
    return { file, status: statusOf(fs.fstatSync(file)) };
  }

  private write(file: number, offset: number, bytes: Uint8Array): FileAnswer {
    const { appends } = this.files.get(file)!;
    const start = appends ? fs.fstatSync(file).size : offset;
    if (!this.hasRoom(file, start + bytes.length)) return { error: "ENOSPC" };
    this.willWrite(file, start, start + bytes.length);
    for (let done = 0; done < bytes.length;) {
      done += fs.writeSync(file, bytes, done, bytes.length - done, appends ? null : offset + done);
    }
    return { end: start + bytes.length };
  }

  private hasRoom(file: number, size: number): boolean {
    return this.take(Math.max(0, size - fs.fstatSync(file).size));
  }

  private take(bytes: number): boolean {
    if (bytes > this.quota.freeBytes) return false;
    this.quota.freeBytes -= bytes;
    return true;
  }
}

/** What a new file or folder is taken to cost. */
const ENTRY_BYTES = 4096;

/**
 * Deno misreads rarer sets of flags: `O_APPEND` alone makes a file writable, and fails beside
 * `O_TRUNC`. So only common sets are used, and the rest is done in steps.
 */
function openFile(path: string, mode: OpenMode, exists: boolean): number {
  const { O_RDONLY, O_WRONLY, O_RDWR, O_CREAT, O_EXCL, O_APPEND } = fs.constants;
  const creation = mode.creates ? O_CREAT | (mode.isExclusive ? O_EXCL : 0) : 0;
  if (!mode.writes) {
    const mustCreate = mode.creates && (mode.isExclusive || !exists);
    if (mustCreate) fs.closeSync(fs.openSync(path, O_WRONLY | creation, 0o666));
    return fs.openSync(path, O_RDONLY);
  }
  const flags = (mode.reads ? O_RDWR : O_WRONLY) | creation | (mode.appends ? O_APPEND : 0);
  const file = fs.openSync(path, flags, 0o666);
  try {
    if (mode.truncates) fs.ftruncateSync(file, 0);
    return file;
  } catch (error) {
    fs.closeSync(file);
    throw error;
  }
}

/** A folder and all that is in it. Links are not followed. */
function* pathsBelow(folder: string): Generator<string> {
  yield folder;
  for (const entry of fs.readdirSync(folder, { withFileTypes: true })) {
    const path = join(folder, entry.name);
    yield* entry.isDirectory() ? pathsBelow(path) : [path];
  }
}

function kindOf(entry: fs.Stats | fs.Dirent): FileStatus["kind"] {
  if (entry.isFile()) return "file";
  if (entry.isDirectory()) return "folder";
  return entry.isSymbolicLink() ? "link" : "device";
}

function statusOf(stats: fs.Stats): FileStatus {
  return { kind: kindOf(stats), inode: stats.ino, size: stats.size, modifiedMs: stats.mtimeMs };
}
