/** What a module asks of the host that has its folder. Paths are absolute, as the program sees them. */
import { MAX_FILE_PIECE_BYTES } from "../../wire/limits.ts";
import * as is from "../../wire/validators.ts";

export interface OpenMode {
  reads: boolean;
  writes: boolean;
  creates: boolean;
  isExclusive: boolean;
  truncates: boolean;
  appends: boolean;
}

export type FileRequest =
  | { type: "open"; path: string; mode: OpenMode }
  | { type: "read"; file: number; offset: number; length: number }
  | { type: "write"; file: number; offset: number; bytes: Uint8Array }
  | { type: "resize"; file: number; size: number }
  | { type: "close" | "sync" | "fileStatus"; file: number }
  /** Asks for an open file's present path. */
  | { type: "locate"; file: number }
  | { type: "status" | "linkStatus" | "list"; path: string }
  | { type: "makeFolder" | "removeFolder" | "remove"; path: string }
  | { type: "rename"; path: string; to: string }
  /** Reads standard input. */
  | { type: "input"; offset: number; length: number };

export interface FileStatus {
  kind: "file" | "folder" | "link" | "device";
  inode: number;
  size: number;
  modifiedMs: number;
}

/** Each field belongs to the requests that give such a result. */
export interface FileAnswer {
  /** The name of an `errno`, such as `ENOENT`. */
  error?: string;
  /** Why Skein has refused, for the user. */
  notice?: string;
  /** What has been opened. A folder has no number. */
  file?: number;
  /** A file that has been removed has none. */
  path?: string;
  status?: FileStatus;
  bytes?: Uint8Array;
  /** The offset after a write. */
  end?: number;
  entries?: [name: string, kind: FileStatus["kind"]][];
}

const file = is.natural;
const path = is.text;
const flag = is.boolean;
const length: is.Validator = (value) =>
  is.natural(value) && value as number <= MAX_FILE_PIECE_BYTES;

/** A request may come from a host that is not trusted. */
export const isFileRequest = is.union<FileRequest>({
  open: {
    path,
    mode: is.record({
      reads: flag,
      writes: flag,
      creates: flag,
      isExclusive: flag,
      truncates: flag,
      appends: flag,
    }),
  },
  read: { file, offset: is.natural, length },
  write: { file, offset: is.natural, bytes: is.bytes },
  resize: { file, size: is.natural },
  close: { file },
  sync: { file },
  fileStatus: { file },
  locate: { file },
  status: { path },
  linkStatus: { path },
  list: { path },
  makeFolder: { path },
  removeFolder: { path },
  remove: { path },
  rename: { path, to: path },
  input: { offset: is.natural, length },
});
