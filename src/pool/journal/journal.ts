/**
 * A job's state on disk. The file `journal` is only ever replaced whole, and says what the other
 * files hold:
 * - `journal.results` has the values of a job with a result log. In version 1 they were in the total.
 * - `journal.earlier-…` has the results of a run whose failed tasks are being retried.
 * - `journal.task-INDEX` has a task's checkpoint.
 * - `.lock` keeps a second run out.
 */
import { mkdirSync, readdirSync, readFileSync, rmSync } from "node:fs";
import { rm } from "node:fs/promises";
import { join, resolve } from "node:path";
import { awaitDisk, replaceFile } from "../../runtime/storage/atomic_file.ts";
import {
  DamagedFile,
  decodeFile,
  encodeFile,
  type FileFormat,
} from "../../runtime/storage/checksummed_file.ts";
import { writeFailure } from "../../runtime/storage/file_storage.ts";
import { type FileLock, takeLock, unlockedWarning } from "../../runtime/storage/file_lock.ts";
import { JobFailedError, messageOf } from "../../wire/errors.ts";
import { boolean, bytes, listOf, natural, optional, record, text } from "../../wire/validators.ts";
import type { Snapshot, TaskCheckpoint } from "../protocol.ts";
import type { ResultLog } from "../results/result_log.ts";
import type { Study } from "../study/study.ts";
import { JournalResults, type ResultsMark } from "./journal_results.ts";

const EARLIER_FILE = /^journal\.earlier-[0-9a-f]+$/;
const TASK_FILE = /^journal\.task-\d+$/;
const MARK = { tasks: natural, sha256: text };
const START_ANEW = "To start anew, move the folder away or name another";

const JOURNAL: FileFormat = {
  kind: "journal",
  version: 6,
  isValid: record({
    identity: record({ source: text, args: listOf(text), inputs: text, fingerprint: text }),
    isCollected: optional(boolean),
    snapshot: optional(record({ folded: natural, done: natural, bytes })),
    results: optional(record({ ...MARK, before: optional(listOf(record(MARK))) })),
    earlier: optional(record({ ...MARK, file: (name) => EARLIER_FILE.test(name as string) })),
  }),
};

const TASK: FileFormat = {
  kind: "task",
  version: 1,
  isValid: record({ index: natural, calls: natural, bytes }),
};

/** All that decides a job's answer. */
export interface Identity {
  source: string;
  args: string[];
  seed: number;
  total: number;
  /** A hash of the inputs, the data and the WebAssembly module. */
  inputs: string;
  fingerprint: string;
  /** These two are missing before version 5. */
  study?: Study;
  commonRandom?: boolean;
  /** From version 6 on: a hash of the variables given by `-x`, and the version of a Python job's NumPy. */
  env?: string;
  numpy?: string;
}

export interface JournalRecord {
  identity: Identity;
  /** Missing before version 3. */
  isCollected?: boolean;
  /** Missing until a task has finished. */
  snapshot?: Snapshot;
  /** `before` is missing before version 4. */
  results?: ResultsMark & { before?: ResultsMark[] };
  earlier?: ResultsMark & { file: string };
}

export class Journal {
  /** What an earlier run had done. */
  readonly stored: JournalRecord | undefined;
  private record: JournalRecord;
  /** The folder's whole path, since the caller of `runJob` may go to another meanwhile. */
  private readonly path: string;
  private readonly lock: FileLock;
  private isRecordWritten = false;
  private results: JournalResults | undefined;
  private writing = Promise.resolve();
  private isQueued = false;
  /** Only the newest state waits to be written, and the newest checkpoint of each task. */
  private waiting: { snapshot: Snapshot; log?: ResultLog } | undefined;
  private waitingTasks = new Map<number, TaskCheckpoint | undefined>();

  /** Locks and reads the folder, and changes nothing in it. */
  constructor(
    private readonly folder: string,
    own: Pick<JournalRecord, "identity" | "isCollected">,
    readonly say: (line: string) => void,
  ) {
    this.path = resolve(folder);
    this.reading(() => mkdirSync(folder, { recursive: true }));
    const lock = takeLock(this.at(".lock"));
    if (lock === undefined) throw this.refuse("another run is using it");
    if (lock.problem !== undefined) say(unlockedWarning("the journal", lock));
    this.lock = lock;
    try {
      this.stored = this.reading(() =>
        readdirSync(folder).includes("journal")
          ? this.decode<JournalRecord>(JOURNAL, "journal")
          : undefined
      );
    } catch (error) {
      lock.release();
      throw error;
    }
    this.record = { ...this.stored, ...own };
  }

  refuse(reason: string): JobFailedError {
    return new JobFailedError(
      `Cannot use the journal in ${JSON.stringify(this.folder)}: ${reason}`,
    );
  }

  /** Call once the journal is known to be this job's. Removes what kills have left behind. */
  tidy(): void {
    for (const name of readdirSync(this.path)) {
      const isStale = /^journal\.(task-\d+\.)?\d+\.tmp$/.test(name) ||
        (EARLIER_FILE.test(name) && name !== this.record.earlier?.file) ||
        (TASK_FILE.test(name) && this.stored === undefined);
      if (isStale) rmSync(this.at(name), { force: true });
    }
  }

  /**
   * Copies the results to `log`. If their file is damaged, that throws, unless `mayLoseEnd` and
   * some at its start are whole. Then `log` gets only those.
   */
  restoreResults(log: ResultLog, mayLoseEnd: boolean): void {
    const { before = [], ...last } = this.stored!.results!;
    this.reading(() => {
      this.results = new JournalResults(this.at("journal.results"));
      const tasks = this.results.restore([...before, last], log);
      if (tasks === last.tasks || (mayLoseEnd && tasks > 0)) return;
      throw new DamagedFile("its file journal.results is damaged");
    });
  }

  /** Appends those of the earlier run's results that `log` does not reach to. */
  restoreEarlier(log: ResultLog): void {
    const { earlier } = this.record;
    if (earlier === undefined) return;
    this.reading(() => {
      if (new JournalResults(this.at(earlier.file)).restore([earlier], log) === earlier.tasks) {
        return;
      }
      throw new DamagedFile(`its file ${earlier.file} is damaged`);
    });
  }

  checkpoints(): TaskCheckpoint[] {
    return readdirSync(this.path).filter((name) => TASK_FILE.test(name)).map((name) =>
      this.reading(
        () => this.decode<TaskCheckpoint>(TASK, name),
        `Remove ${name}, and that task starts again`,
      )
    );
  }

  /** Starts the job's results afresh from `snapshot`, and keeps `earlier` until they have passed it. */
  startOver(snapshot: Snapshot, earlier: ResultLog): Promise<void> {
    return this.changing(async () => {
      const file = `journal.earlier-${crypto.randomUUID().slice(0, 8)}`;
      const mark = await new JournalResults(this.at(file)).extend(earlier);
      this.results = undefined;
      await this.writeRecord({
        ...this.record,
        snapshot,
        results: undefined,
        earlier: { ...mark, file },
      });
    });
  }

  /** Resolves once this state, or a newer one, is safe on disk. `log` must have its results. */
  save(snapshot: Snapshot, log?: ResultLog): Promise<void> {
    this.waiting = { snapshot, log };
    return this.schedule();
  }

  saveCheckpoint(checkpoint: TaskCheckpoint): Promise<void> {
    this.waitingTasks.set(checkpoint.index, checkpoint);
    return this.schedule();
  }

  /** The file goes with the next write, and so not before the snapshot that has the task's result. */
  dropCheckpoint(index: number): void {
    this.waitingTasks.set(index, undefined);
  }

  async close(): Promise<void> {
    await awaitDisk(this.at(".lock"));
    this.lock.release();
  }

  private at(name: string): string {
    return join(this.path, name);
  }

  private decode<Record>(format: FileFormat, name: string): Record {
    return decodeFile(format, new Uint8Array(readFileSync(this.at(name))));
  }

  /** `remedy` is the way on, if a file is damaged or gone. */
  private reading<T>(read: () => T, remedy = START_ANEW): T {
    try {
      return read();
    } catch (error) {
      if (error instanceof JobFailedError) throw error;
      const isLost = error instanceof DamagedFile ||
        (error as NodeJS.ErrnoException).code === "ENOENT";
      throw this.refuse(isLost ? `${messageOf(error)}. ${remedy}` : messageOf(error));
    }
  }

  private async changing(change: () => Promise<void>): Promise<void> {
    try {
      await change();
    } catch (error) {
      const problem = `Cannot write the journal in ${JSON.stringify(this.folder)}: ${
        writeFailure(error)
      }`;
      throw new JobFailedError(`${problem}. Its last good state is kept`);
    }
  }

  private schedule(): Promise<void> {
    if (!this.isQueued) this.writing = this.writing.then(() => this.changing(() => this.write()));
    this.isQueued = true;
    return this.writing;
  }

  private async write(): Promise<void> {
    const { waiting, waitingTasks, record } = this;
    [this.waiting, this.waitingTasks, this.isQueued] = [undefined, new Map(), false];
    if (waiting !== undefined) {
      const { snapshot: { folded, done, bytes }, log } = waiting;
      if (log !== undefined) this.results ??= new JournalResults(this.at("journal.results"));
      const mark = await this.results?.extend(log!);
      const results = mark && { ...mark, before: this.results!.marks.slice(0, -1) };
      const earlier = folded < (record.earlier?.tasks ?? 0) ? record.earlier : undefined;
      await this.writeRecord({ ...record, snapshot: { folded, done, bytes }, results, earlier });
    } else if (!this.isRecordWritten) await this.writeRecord(record);
    for (const [index, checkpoint] of waitingTasks) {
      const path = this.at(`journal.task-${index}`);
      if (checkpoint === undefined) await rm(path, { force: true });
      else await replaceFile(path, encodeFile(TASK, checkpoint), { isDurable: true });
    }
  }

  private async writeRecord(record: JournalRecord): Promise<void> {
    await replaceFile(this.at("journal"), encodeFile(JOURNAL, record), { isDurable: true });
    const former = this.record.earlier?.file;
    if (former !== undefined && former !== record.earlier?.file) {
      await rm(this.at(former), { force: true });
    }
    [this.record, this.isRecordWritten] = [record, true];
  }
}
