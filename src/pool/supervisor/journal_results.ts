import { createHash } from "node:crypto";
import { closeSync, constants, fstatSync, openSync } from "node:fs";
import { basename } from "node:path";
import { syncFile } from "../../runtime/storage/atomic_file.ts";
import { FileStorage } from "../../runtime/storage/file_storage.ts";
import { ResultLog } from "../results/result_log.ts";

/** How much of the file belongs to the journal. Whatever follows was cut off by a kill. */
export interface ResultsMark {
  tasks: number;
  /** The hash of all the segments' bundles, laid end to end. */
  sha256: string;
}

/** A journal's file of results: a result log, which is synced before the journal counts it. */
export class JournalResults {
  private readonly hash = createHash("sha256");
  private readonly fd: number;
  private readonly log: ResultLog;

  constructor(private readonly path: string, isNew: boolean) {
    this.fd = openSync(path, isNew ? "w+" : constants.O_RDWR);
    this.log = new ResultLog(new FileStorage(this.fd, (error) => error as Error));
  }

  /** Copies the stored results to `target`. Throws if they are not what `mark` says. */
  restore(mark: ResultsMark, target: ResultLog): void {
    const damaged = new Error(`its file ${basename(this.path)} is damaged`);
    this.log.scan(mark.tasks);
    if (this.log.length !== mark.tasks || !(this.log.bytes <= fstatSync(this.fd).size)) {
      throw damaged;
    }
    for (const segment of this.log.from(0)) {
      this.hash.update(segment.bundle);
      target.append(segment);
    }
    if (this.mark.sha256 !== mark.sha256) throw damaged;
  }

  /** Appends what is new in `source`, and resolves once it is safe on disk. */
  async extend(source: ResultLog): Promise<ResultsMark> {
    for (const segment of source.from(this.log.length)) {
      this.log.append(segment);
      this.hash.update(segment.bundle);
    }
    await syncFile(this.fd);
    return this.mark;
  }

  close(): void {
    closeSync(this.fd);
  }

  private get mark(): ResultsMark {
    return { tasks: this.log.length, sha256: this.hash.copy().digest("hex") };
  }
}
