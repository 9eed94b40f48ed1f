/**
 * Serves a compiled program's requests at its supervisor. Once the program has gone back for the
 * first time, which it does as it starts, all that it changes here can be taken back or left out.
 */
import { rmSync } from "node:fs";
import { join } from "node:path";
import { type FileAnswer, isFileRequest } from "../../wasm/wasi/file_requests.ts";
import { FileServer } from "../../wasm/wasi/file_server.ts";
import { NO_BYTES } from "../../wire/bytes.ts";
import { malformed, messageOf, RevokedError, SkeinError } from "../../wire/errors.ts";
import {
  CLUSTER_OUTPUT_BYTES,
  MAX_FILE_PIECE_BYTES,
  MAX_FOLDER_COPY_BYTES,
  MAX_OPEN_FILES,
} from "../../wire/limits.ts";
import { Queue } from "../../wire/queue.ts";
import { FileHistory } from "./file_history.ts";
import { applyCopy, copyFolder } from "./folder_copy.ts";
import { type HistoryFolder, type HistoryPlaces, openHistoryFolder } from "./history_folder.ts";
import { KeptInput } from "./kept_input.ts";
import type { NumberedLines } from "./line_counts.ts";
import { PrintedOnce, type PrinterIo } from "./printed_once.ts";
import type { ProgramFolder } from "./program_folder.ts";
import { isOutsideRequest, type Mark, type Marked, type WentBack } from "./protocol.ts";

export interface OutsideIo extends PrinterIo {
  /** Resolves once more may be printed. */
  room(): Promise<void>;
  historyPlaces(): Promise<HistoryPlaces | undefined>;
}

/** What a batch of lines takes beyond its bytes. */
const BATCH_BYTES = 64;
const NEWLINE = 10;

export class Outside {
  private server: FileServer;
  private readonly printer: PrintedOnce;
  private opening: Promise<void> | undefined;
  private history: { folder: HistoryFolder; files: FileHistory; input: KeptInput } | undefined;
  private session: number | undefined;
  /** For each stream: resolves once all its lines so far have been written. */
  private readonly writing: Partial<Record<NumberedLines["stream"], Promise<void>>> = {};
  /** For a copy: the latest output. */
  private readonly output = new Queue<NumberedLines>();
  private outputBytes = 0;
  /** The copy that rank 0 is fetching or supplying. */
  private copy: Uint8Array = NO_BYTES;

  constructor(
    private readonly folder: ProgramFolder,
    private readonly ranks: number,
    private readonly io: OutsideIo,
  ) {
    this.server = this.newServer();
    this.printer = new PrintedOnce({ notify: io.notify, write: (lines) => this.write(lines) });
  }

  /** Whether the program takes snapshots, as far as its requests have shown. */
  get canGoBack(): boolean {
    return this.opening !== undefined;
  }

  /** `rank` is undefined if the sender has been replaced. */
  serve(rank: number | undefined, request: unknown): unknown {
    if (!isOutsideRequest(request)) throw malformed("a request has the wrong form");
    const isStale = "session" in request && request.session !== this.session;
    if (isStale || rank === undefined) throw new RevokedError();
    switch (request.type) {
      case "file":
        return this.serveFile(request.request);
      case "print":
        if (request.lines.at(-1) !== NEWLINE) throw malformed("a line has no end");
        return this.printer.print({
          rank,
          stream: request.stream,
          line: request.line,
          lines: request.lines,
        });
      case "flush":
        return this.io.room();
      case "mark":
        return this.mark();
      case "fetchCopy":
        return this.copy.subarray(request.offset, request.offset + MAX_FILE_PIECE_BYTES);
      case "goBack":
        return (this.opening ??= this.open()).then(() =>
          this.goBack(request.mark, request.copyBytes)
        )
          .catch(asUnrecoverable);
      case "supplyCopy":
        return this.supply(request.offset, request.bytes);
    }
  }

  /** Undoes all that the program has done to files, if it takes snapshots. */
  takeFilesBack(): void {
    this.history?.files.goBack(0);
  }

  /** Call once the ranks have ended. */
  close(): void {
    this.server.close();
    this.printer.close();
    const { folder } = this.history ?? {};
    if (folder?.isTemporary) rmSync(folder.path, { recursive: true, force: true });
  }

  private newServer(): FileServer {
    const { access, quota } = this.folder;
    return new FileServer(access, quota, MAX_OPEN_FILES * this.ranks, this.history?.files);
  }

  private serveFile(request: unknown): FileAnswer | Promise<FileAnswer> {
    if (!isFileRequest(request)) return { error: "EINVAL" };
    if (request.type !== "input") return this.server.serve(request);
    const { offset, length } = request;
    return this.history?.input.read(offset, length).catch(asUnrecoverable) ??
      this.folder.input.read(length);
  }

  private write(lines: NumberedLines): Promise<void> | undefined {
    const { output } = this;
    if (this.folder.isCopied) {
      output.push({ ...lines, lines: new Uint8Array(lines.lines) });
      this.outputBytes += BATCH_BYTES + lines.lines.length;
      while (this.outputBytes > CLUSTER_OUTPUT_BYTES) {
        this.outputBytes -= BATCH_BYTES + output.shift()!.lines.length;
      }
    }
    return this.writing[lines.stream] = this.io.write(lines);
  }

  private async open(): Promise<void> {
    const folder = openHistoryFolder(await this.io.historyPlaces());
    const files = new FileHistory(join(folder.path, "files"), this.io.notify);
    this.history = { folder, files, input: new KeptInput(folder.path, this.folder.input) };
    if (!folder.isTemporary) this.printer.keepIn(join(folder.path, "lines"));
  }

  private async mark(): Promise<Marked> {
    const { folder: { id }, files } = this.history!;
    const mark = { history: id, number: files.mark(), hasChanges: files.hasChanges };
    // Lines from before a snapshot are never printed again.
    await Promise.all(Object.values(this.writing));
    if (!this.folder.isCopied) return { mark };
    const output = Array.from({ length: this.output.length }, (_, at) => this.output.at(at)!);
    const copy = copyFolder(this.folder.access.root, files.changedPaths, output);
    if (typeof copy !== "string") return { mark, copyBytes: (this.copy = copy).length };
    this.io.notify(
      `warning: the program must start afresh if its supervising host is lost: ${copy}`,
    );
    return { mark };
  }

  private goBack(mark: Mark | undefined, copyBytes: number | undefined): WentBack {
    const { folder, files } = this.history!;
    const isKnown = mark?.history === folder.id && files.has(mark.number);
    const number = isKnown ? mark.number : 0;
    if (folder.isInherited && this.session === undefined) files.checkUntouchedSince(number);
    const session = this.session = (this.session ?? 0) + 1;
    this.server.close();
    this.server = this.newServer();
    this.folder.quota.freeBytes += files.goBack(number);
    if (isKnown) return { session, to: "mark" };
    if (copyBytes !== undefined && copyBytes < 2 * MAX_FOLDER_COPY_BYTES && this.folder.isCopied) {
      this.copy = new Uint8Array(copyBytes);
      return { session, to: "copy" };
    }
    if (mark?.hasChanges) {
      this.io.notify(
        "the program starts afresh, since its files cannot be put back as they were at its snapshot",
      );
    }
    return { session, to: mark?.hasChanges === false ? "mark" : "start" };
  }

  private supply(offset: number, bytes: Uint8Array): void {
    const { copy, folder: { access, quota } } = this;
    copy.set(bytes, offset);
    if (offset + bytes.length < copy.length) return;
    this.copy = NO_BYTES;
    for (const lines of applyCopy(copy, access, this.history!.files, quota)) {
      this.printer.print(lines);
    }
  }
}

function asUnrecoverable(error: unknown): never {
  if (error instanceof SkeinError) throw error;
  throw new SkeinError("UNRECOVERABLE", `Cannot keep the program's history: ${messageOf(error)}`);
}
