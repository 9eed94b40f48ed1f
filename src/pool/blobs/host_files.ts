/**
 * The temporary files in which a host keeps a job's blobs and results, so that they take no
 * process's memory and outlive its nodes. The supervisor opens them, and its nodes inherit them.
 */
import { FileStorage, TemporaryFile } from "../../runtime/storage/file_storage.ts";
import { FIRST_INHERITED_FD } from "../../runtime/process/record_socket.ts";
import { ResultLog } from "../results/result_log.ts";

/** Closes the log of a lazy result once nobody can ask for that any more. */
const UNREAD_LOGS = new FinalizationRegistry<TemporaryFile>((file) => file.close());

/**
 * The supervisor's handles. All nodes share the blobs, and each has a result log that it alone
 * writes.
 */
export class HostFiles {
  readonly blobs: TemporaryFile = TemporaryFile.open();
  readonly logs: ResultLog[];
  private readonly logFiles: TemporaryFile[];
  private kept: TemporaryFile | undefined;

  constructor(slots: number) {
    this.logFiles = Array.from({ length: slots }, TemporaryFile.open);
    this.logs = this.logFiles.map((file) => new ResultLog(file));
  }

  descriptorsFor(nodeIndex: number): number[] {
    return [this.blobs.fd, this.blobs.readOnlyFd, this.logFiles[nodeIndex].fd];
  }

  /** Makes `result` a field that is computed from `log` when it is first read, even after `close`. */
  withLazyResult<T extends object>(outcome: T, log: ResultLog, read: () => unknown): T {
    const file = this.kept = this.logFiles[this.logs.indexOf(log)];
    let value: unknown;
    const get = (): unknown => {
      value ??= read();
      if (UNREAD_LOGS.unregister(get)) file.close();
      return value;
    };
    UNREAD_LOGS.register(get, file, get);
    return Object.defineProperty({ ...outcome }, "result", { get, enumerable: true });
  }

  close(): void {
    for (const file of [this.blobs, ...this.logFiles]) if (file !== this.kept) file.close();
  }
}

/** The numbers under which a node inherits those files. Sandboxes are given `readOnlyBlobsFd`. */
export const INHERITED = {
  blobs: new FileStorage(FIRST_INHERITED_FD),
  readOnlyBlobsFd: FIRST_INHERITED_FD + 1,
  log: new FileStorage(FIRST_INHERITED_FD + 2),
};
