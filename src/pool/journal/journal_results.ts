import { createHash } from "node:crypto";
import { closeSync, fstatSync, openSync } from "node:fs";
import { open } from "node:fs/promises";
import { writeAll } from "../../runtime/storage/atomic_file.ts";
import { FileStorage } from "../../runtime/storage/file_storage.ts";
import { MemoryStorage, type Storage } from "../../runtime/storage/storage.ts";
import { JOURNAL_MARKS } from "../../wire/limits.ts";
import { ResultLog } from "../results/result_log.ts";

/** Vouches for the start of the file. What follows a journal's last mark was cut off by a kill. */
export interface ResultsMark {
  tasks: number;
  /** The hash of these tasks' bundles, laid end to end. */
  sha256: string;
}

/** A journal's file of results: a result log, which is synced before the journal counts it. */
export class JournalResults {
  /** In order, up to the log's end. The earlier ones show how far a damaged file is whole. */
  marks: ResultsMark[] = [];
  private hash = createHash("sha256");
  private log: ResultLog;
  /** What the log has appended, and the file has not been given yet. */
  private readonly unwritten: [offset: number, bytes: Uint8Array][] = [];

  constructor(private readonly path: string) {
    this.log = this.logOn(new MemoryStorage());
  }

  /** Copies the stored results to `target`, up to the last mark that holds. Returns their number. */
  restore(marks: ResultsMark[], target: ResultLog): number {
    const storage = new FileStorage(openSync(this.path, "r"));
    try {
      const { size } = fstatSync(storage.fd);
      const unchecked = new ResultLog(storage);
      this.log = this.logOn(storage);
      for (const mark of marks) {
        unchecked.scan(mark.tasks);
        if (unchecked.length !== mark.tasks || !(unchecked.bytes <= size)) break;
        const hash = this.hash.copy();
        for (const { bundle } of unchecked.from(this.log.length)) hash.update(bundle);
        if (hash.copy().digest("hex") !== mark.sha256) break;
        this.hash = hash;
        this.log.scan(mark.tasks);
        this.marks.push(mark);
      }
      for (const segment of this.log.from(0)) target.append(segment);
      return this.log.length;
    } finally {
      closeSync(storage.fd);
    }
  }

  /** Appends what is new in `source`. Resolves to the mark of the end, once that is safe on disk. */
  async extend(source: ResultLog): Promise<ResultsMark> {
    const { length } = source;
    await using file = await open(this.path, this.marks.length === 0 ? "w" : "r+");
    while (this.log.length < length) {
      const segment = source.read(this.log.length, length, this.log.partialBytes);
      this.log.append(segment);
      this.hash.update(segment.bundle);
      if (this.log.partialBytes === 0) this.addMark();
      for (const [offset, bytes] of this.unwritten.splice(0)) await writeAll(file, bytes, offset);
    }
    if (this.marks.length === 0) this.addMark();
    await file.sync();
    return this.marks.at(-1)!;
  }

  private logOn(stored: Storage): ResultLog {
    return new ResultLog({
      read: (offset, into) => stored.read(offset, into),
      write: (offset, bytes) => this.unwritten.push([offset, bytes]),
    });
  }

  /** Marks stay dense near the end, which is where a crash or a full disk does its damage. */
  private addMark(): void {
    this.marks.push({ tasks: this.log.length, sha256: this.hash.copy().digest("hex") });
    if (this.marks.length <= JOURNAL_MARKS) return;
    this.marks = this.marks.filter((_, at) => at >= JOURNAL_MARKS / 2 || at % 2 === 0);
  }
}
