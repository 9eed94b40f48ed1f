/**
 * The calls of WASI preview 1 that deal with files. The libraries that there are cannot wait, and
 * here a file may be on another host.
 *
 * The module is given one folder, the root, so that it can name any path. Whoever carries out a
 * request decides whether the path may be used.
 */
import { concat } from "../../wire/bytes.ts";
import { MAX_FILE_PIECE_BYTES, MAX_OPEN_FILES } from "../../wire/limits.ts";
import type { ModuleHost } from "../host.ts";
import type { Memory } from "../module/memory.ts";
import { WasiError } from "./errno.ts";
import type { FileAnswer, FileRequest, FileStatus, OpenMode } from "./file_requests.ts";

/** A call's work. It yields its requests, and is given their answers. */
export type FileSteps<T = void> = Generator<FileRequest, T, FileAnswer>;

/** What a descriptor stands for. It is plain data, so that it can be saved. */
export type Descriptor =
  | { kind: "stdin" | "stdout" | "stderr" | "null" | "random" }
  /** `listing` is from the start of its reading, so that entries keep their places while others go. */
  | { kind: "folder"; path: string; listing?: FileAnswer["entries"] }
  | { kind: "file"; path: string; mode: OpenMode; file: number; offset: number };

const ROOT_FD = 3;

const DEVICES = new Map<string, Descriptor>([
  ["/dev/stdin", { kind: "stdin" }],
  ["/dev/stdout", { kind: "stdout" }],
  ["/dev/stderr", { kind: "stderr" }],
  ["/dev/null", { kind: "null" }],
  ["/dev/random", { kind: "random" }],
  ["/dev/urandom", { kind: "random" }],
]);

const FILE_TYPES = { device: 2, folder: 3, file: 4, link: 7 };
const DEVICE_STATUS: FileStatus = { kind: "device", inode: 0, size: 0, modifiedMs: 0 };
const OPEN = { creates: 1, isFolder: 2, isExclusive: 4, truncates: 8 };
const APPENDS = 1;
const RIGHTS = { read: 2n, write: 64n, seekAndTell: 36n, all: 2n ** 29n - 1n };

export function fillRandomly(bytes: Uint8Array): void {
  // The simulator seeds this generator, so that a run can be replayed.
  for (let at = 0; at < bytes.length; at++) bytes[at] = Math.random() * 256;
}

/** A module's descriptors, and how much of standard input it has read. */
export interface OpenFiles {
  descriptors: Map<number, Descriptor>;
  inputOffset: number;
}

export function standardFiles(): OpenFiles {
  const descriptors = new Map<number, Descriptor>([
    [0, { kind: "stdin" }],
    [1, { kind: "stdout" }],
    [2, { kind: "stderr" }],
    [ROOT_FD, { kind: "folder", path: "" }],
  ]);
  return { descriptors, inputOffset: 0 };
}

export class FileCalls {
  private readonly descriptors: OpenFiles["descriptors"];

  constructor(
    private readonly memory: Memory,
    private readonly host: ModuleHost,
    private readonly opened: OpenFiles,
  ) {
    this.descriptors = opened.descriptors;
  }

  readonly calls: Record<string, (...args: never[]) => FileSteps | void> = {
    fd_prestat_get: (fd: number, result: number) => {
      if (fd !== ROOT_FD) throw new WasiError("EBADF");
      this.memory.setInts(result, [0, "/".length]);
    },
    fd_prestat_dir_name: (_: number, result: number) => {
      this.memory.view(result, 1).fill("/".charCodeAt(0));
    },
    path_open: this.open.bind(this),
    fd_close: this.close.bind(this),
    fd_renumber: this.renumber.bind(this),
    fd_read: (fd: number, list: number, count: number, result: number) =>
      this.read(fd, list, count, undefined, result),
    fd_pread: this.read.bind(this),
    fd_write: (fd: number, list: number, count: number, result: number) =>
      this.write(fd, list, count, undefined, result),
    fd_pwrite: this.write.bind(this),
    fd_seek: this.seek.bind(this),
    fd_tell: (fd: number, result: number) => this.seek(fd, 0n, 1, result),
    fd_advise: (fd: number) => void this.fileAt(fd),
    fd_sync: (fd: number) => only({ type: "sync", file: this.fileAt(fd).file }),
    fd_datasync: (fd: number) => only({ type: "sync", file: this.fileAt(fd).file }),
    fd_filestat_set_size: (fd: number, size: bigint) =>
      only({ type: "resize", file: this.fileAt(fd).file, size: offsetOf(size) }),
    fd_fdstat_get: this.describe.bind(this),
    fd_fdstat_set_flags: (fd: number, flags: number) => {
      const { mode } = this.fileAt(fd);
      if (mode.appends !== ((flags & APPENDS) !== 0)) throw new WasiError("EINVAL");
    },
    fd_filestat_get: this.fileStatus.bind(this),
    path_filestat_get: this.pathStatus.bind(this),
    fd_readdir: this.list.bind(this),
    path_create_directory: (...at: PathArgs) =>
      only({ type: "makeFolder", path: this.pathAt(...at) }),
    path_remove_directory: (...at: PathArgs) =>
      only({ type: "removeFolder", path: this.pathAt(...at) }),
    path_unlink_file: (...at: PathArgs) => only({ type: "remove", path: this.pathAt(...at) }),
    path_rename: (fd: number, pointer: number, length: number, ...to: PathArgs) =>
      only({ type: "rename", path: this.pathAt(fd, pointer, length), to: this.pathAt(...to) }),
  };

  private at(fd: number): Descriptor {
    const descriptor = this.descriptors.get(fd);
    if (descriptor === undefined) throw new WasiError("EBADF");
    return descriptor;
  }

  private fileAt(fd: number): Descriptor & { kind: "file" } {
    const descriptor = this.at(fd);
    if (descriptor.kind !== "file") throw new WasiError("ESPIPE");
    return descriptor;
  }

  private folderAt(fd: number): Descriptor & { kind: "folder" } {
    const descriptor = this.at(fd);
    if (descriptor.kind !== "folder") throw new WasiError("ENOTDIR");
    return descriptor;
  }

  private pathAt(...[fd, pointer, length]: PathArgs): string {
    return `${this.folderAt(fd).path}/${this.memory.text(pointer, length)}`;
  }

  private *open(
    fd: number,
    _lookup: number,
    pointer: number,
    length: number,
    flags: number,
    rights: bigint,
    _inherited: bigint,
    fdFlags: number,
    result: number,
  ): FileSteps {
    const path = this.pathAt(fd, pointer, length);
    const mode = {
      reads: (rights & RIGHTS.read) !== 0n,
      writes: (rights & RIGHTS.write) !== 0n,
      creates: (flags & OPEN.creates) !== 0,
      isExclusive: (flags & OPEN.isExclusive) !== 0,
      truncates: (flags & OPEN.truncates) !== 0,
      appends: (fdFlags & APPENDS) !== 0,
    };
    if (this.descriptors.size >= MAX_OPEN_FILES) throw new WasiError("EMFILE");
    let opened = 0;
    while (this.descriptors.has(opened)) opened++;
    this.memory.setInt(result, opened);
    if (DEVICES.has(path)) return void this.descriptors.set(opened, DEVICES.get(path)!);
    const { file } = yield { type: "open", path, mode };
    if (file === undefined) return void this.descriptors.set(opened, { kind: "folder", path });
    this.descriptors.set(opened, { kind: "file", path, mode, file, offset: 0 });
    if ((flags & OPEN.isFolder) === 0) return;
    yield* this.close(opened);
    throw new WasiError("ENOTDIR");
  }

  private *close(fd: number): FileSteps {
    const descriptor = this.at(fd);
    this.descriptors.delete(fd);
    if (descriptor.kind === "file") yield { type: "close", file: descriptor.file };
  }

  /** `freopen` needs this. */
  private *renumber(fd: number, to: number): FileSteps {
    const descriptor = this.at(fd);
    if (fd === to) return;
    yield* this.close(to);
    this.descriptors.delete(fd);
    this.descriptors.set(to, descriptor);
  }

  /** The pieces of memory that a read or a write names, cut to what one request may carry. */
  private pieces(list: number, count: number): Uint8Array[] {
    const numbers = this.memory.ints(list, 2 * (count >>> 0));
    let room = MAX_FILE_PIECE_BYTES;
    return Array.from({ length: count }, (_, at) => {
      const length = Math.min(room, numbers[2 * at + 1] >>> 0);
      room -= length;
      return this.memory.view(numbers[2 * at], length);
    });
  }

  private *read(
    fd: number,
    list: number,
    count: number,
    at: bigint | undefined,
    result: number,
  ): FileSteps {
    const descriptor = at === undefined ? this.at(fd) : this.fileAt(fd);
    const length = this.pieces(list, count).reduce((sum, piece) => sum + piece.length, 0);
    let bytes: Uint8Array = new Uint8Array(descriptor.kind === "random" ? length : 0);
    if (descriptor.kind === "random") fillRandomly(bytes);
    else if (descriptor.kind === "stdin") {
      bytes = (yield { type: "input", offset: this.opened.inputOffset, length }).bytes!;
      this.opened.inputOffset += bytes.length;
    } else if (descriptor.kind === "file" && descriptor.mode.reads) {
      const offset = at === undefined ? descriptor.offset : offsetOf(at);
      bytes = (yield { type: "read", file: descriptor.file, offset, length }).bytes!;
      if (at === undefined) descriptor.offset += bytes.length;
    } else if (descriptor.kind !== "null") {
      throw new WasiError(descriptor.kind === "folder" ? "EISDIR" : "EBADF");
    }
    let done = 0;
    for (const piece of this.pieces(list, count)) {
      piece.set(bytes.subarray(done, done += piece.length));
    }
    this.memory.setInt(result, bytes.length);
  }

  private *write(
    fd: number,
    list: number,
    count: number,
    at: bigint | undefined,
    result: number,
  ): FileSteps {
    const descriptor = at === undefined ? this.at(fd) : this.fileAt(fd);
    const bytes = concat(this.pieces(list, count));
    const { kind } = descriptor;
    if (kind === "stdout" || kind === "stderr") this.host.print(kind, bytes);
    else if (kind === "file" && descriptor.mode.writes) {
      const offset = at === undefined ? descriptor.offset : offsetOf(at);
      const { end } = yield { type: "write", file: descriptor.file, offset, bytes };
      if (at === undefined) descriptor.offset = end!;
    } else if (kind !== "null") throw new WasiError("EBADF");
    this.memory.setInt(result, bytes.length);
  }

  private *seek(fd: number, distance: bigint, whence: number, result: number): FileSteps {
    if (this.at(fd).kind === "null") return this.memory.setInt64(result, 0);
    const descriptor = this.fileAt(fd);
    const { file, offset } = descriptor;
    const base = whence === 2
      ? (yield { type: "fileStatus", file }).status!.size
      : [0, offset][whence];
    if (base === undefined) throw new WasiError("EINVAL");
    descriptor.offset = offsetOf(BigInt(base) + distance);
    this.memory.setInt64(result, descriptor.offset);
  }

  /** The C library takes a device without seeking for a terminal, and sends it each line at once. */
  private describe(fd: number, result: number): void {
    const descriptor = this.at(fd);
    const { kind } = descriptor;
    let rights = RIGHTS.all;
    if (kind === "stdout" || kind === "stderr") rights &= ~RIGHTS.seekAndTell;
    if (kind === "file" && !descriptor.mode.reads) rights &= ~RIGHTS.read;
    if (kind === "file" && !descriptor.mode.writes) rights &= ~RIGHTS.write;
    const struct = this.memory.struct(result, 24);
    struct.setUint8(0, FILE_TYPES[kind === "file" || kind === "folder" ? kind : "device"]);
    struct.setUint16(2, kind === "file" && descriptor.mode.appends ? APPENDS : 0, true);
    struct.setBigUint64(8, rights, true);
    struct.setBigUint64(16, RIGHTS.all, true);
  }

  private *fileStatus(fd: number, result: number): FileSteps {
    const descriptor = this.at(fd);
    let status = DEVICE_STATUS;
    if (descriptor.kind === "file") {
      status = (yield { type: "fileStatus", file: descriptor.file }).status!;
    }
    if (descriptor.kind === "folder") {
      status = (yield { type: "status", path: `${descriptor.path}/` }).status!;
    }
    this.setStatus(result, status);
  }

  private *pathStatus(
    fd: number,
    follows: number,
    pointer: number,
    length: number,
    result: number,
  ): FileSteps {
    const path = this.pathAt(fd, pointer, length);
    if (DEVICES.has(path)) return this.setStatus(result, DEVICE_STATUS);
    this.setStatus(result, (yield { type: follows ? "status" : "linkStatus", path }).status!);
  }

  private setStatus(pointer: number, { kind, inode, size, modifiedMs }: FileStatus): void {
    const ns = BigInt(Math.round(modifiedMs * 1000)) * 1000n;
    const fields = [0, inode, FILE_TYPES[kind], 1, size, ns, ns, ns];
    fields.forEach((value, at) => this.memory.setInt64(pointer + 8 * at, value));
  }

  /** Writes entries from number `first` on. The last may be cut, which shows that more follow. */
  private *list(
    fd: number,
    pointer: number,
    room: number,
    first: bigint,
    result: number,
  ): FileSteps {
    const folder = this.folderAt(fd);
    if (first === 0n || folder.listing === undefined) {
      const { entries } = yield { type: "list", path: `${folder.path}/` };
      folder.listing = [[".", "folder"], ["..", "folder"], ...entries!];
    }
    const all = folder.listing;
    const target = this.memory.view(pointer, room);
    let done = 0;
    for (let at = Number(first); at < all.length && done < room; at++) {
      const name = new TextEncoder().encode(all[at][0]);
      const head = new DataView(new ArrayBuffer(24));
      head.setBigUint64(0, BigInt(at + 1), true);
      head.setBigUint64(8, BigInt(at + 1), true);
      head.setUint32(16, name.length, true);
      head.setUint8(20, FILE_TYPES[all[at][1]]);
      const entry = concat([new Uint8Array(head.buffer), name]).subarray(0, room - done);
      target.set(entry, done);
      done += entry.length;
    }
    this.memory.setInt(result, done);
  }
}

/** A folder's descriptor, and a path from there. */
type PathArgs = [fd: number, pointer: number, length: number];

function* only(request: FileRequest): FileSteps {
  yield request;
}

function offsetOf(offset: bigint): number {
  if (offset < 0n || offset > Number.MAX_SAFE_INTEGER) throw new WasiError("EINVAL");
  return Number(offset);
}
