/**
 * A job's state on disk, in the file `journal`, which is only ever replaced whole. The values of a
 * job with a result log are in `journal.results`. In version 1 they were the snapshot's total.
 */
import { mkdirSync, readdirSync, readFileSync, rmSync } from "node:fs";
import { join } from "node:path";
import { replaceFile } from "../../runtime/storage/atomic_file.ts";
import { JobFailedError, messageOf } from "../../wire/errors.ts";
import { decodeFile, encodeFile, type FileFormat } from "../../runtime/storage/checksummed_file.ts";
import { bytes, listOf, natural, optional, record, text } from "../../wire/validators.ts";
import { MATH_REMEDY } from "../math/math.ts";
import { JournalResults, type ResultsMark } from "./journal_results.ts";
import type { Snapshot } from "../protocol.ts";
import type { ResultLog } from "../results/result_log.ts";
import { moveValuesToLog } from "../master/snapshot.ts";
import { writeFailure } from "../../runtime/storage/file_storage.ts";

const JOURNAL: FileFormat = {
  kind: "journal",
  version: 2,
  isValid: record({
    identity: record({ source: text, args: listOf(text), inputs: text, fingerprint: text }),
    snapshot: record({ folded: natural, done: natural, bytes }),
    results: optional(record({ tasks: natural, sha256: text })),
  }),
};

interface Stored {
  identity: Identity;
  snapshot: Snapshot;
  results?: ResultsMark;
}

/** All that decides a job's answer. */
export interface Identity {
  source: string;
  args: string[];
  seed: number;
  total: number;
  /** A hash of the inputs, the data and the WebAssembly module. */
  inputs: string;
  fingerprint: string;
}

function difference(stored: Identity, own: Identity): string | undefined {
  const [storedArgs, ownArgs] = [stored, own].map(({ args }) => JSON.stringify(args));
  if (stored.source !== own.source) return "other code: the job's files have changed";
  if (storedArgs !== ownArgs) return `other arguments: ${storedArgs}, not ${ownArgs}`;
  if (stored.seed !== own.seed) return `another seed: ${stored.seed}, not ${own.seed}`;
  if (stored.total !== own.total || stored.inputs !== own.inputs) return "other tasks or data";
  if (stored.fingerprint !== own.fingerprint) {
    return `an engine whose Math gives other bits. ${MATH_REMEDY}`;
  }
  return undefined;
}

export class Journal {
  /** What an earlier run had done. */
  private readonly stored: Stored | undefined;
  private results: JournalResults | undefined;
  private readonly path: string;
  private writing = Promise.resolve();
  /** Only the newest state waits to be written. */
  private waiting: { snapshot: Snapshot; log?: ResultLog } | undefined;

  /** Throws, and changes nothing, if the folder holds a journal that is not this job's. */
  constructor(private readonly folder: string, private readonly identity: Identity) {
    this.path = join(folder, "journal");
    const file = this.read();
    if (file !== undefined) this.stored = this.parse(file);
    for (const name of readdirSync(folder)) {
      if (/^journal\.\d+\.tmp$/.test(name)) rmSync(join(folder, name), { force: true });
    }
  }

  /** The state that an earlier run left, if any. Its results go to `log`, if the job has one. */
  restore(log: ResultLog | undefined): Snapshot | undefined {
    const { snapshot, results } = this.stored ?? {};
    if (snapshot === undefined || log === undefined) return snapshot;
    if (results === undefined) return moveValuesToLog(snapshot, log);
    try {
      this.results = new JournalResults(`${this.path}.results`, false);
      this.results.restore(results, log);
    } catch (error) {
      throw error instanceof JobFailedError ? error : this.refuse(messageOf(error));
    }
    return snapshot;
  }

  /** Resolves once this state, or a newer one, is safe on disk. `log` must have its results. */
  save(snapshot: Snapshot, log?: ResultLog): Promise<void> {
    const isQueued = this.waiting !== undefined;
    this.waiting = { snapshot, log };
    return isQueued ? this.writing : this.writing = this.writing.then(() => this.write());
  }

  close(): void {
    this.results?.close();
  }

  private refuse(reason: string): JobFailedError {
    return new JobFailedError(
      `Cannot use the journal in ${JSON.stringify(this.folder)}: ${reason}`,
    );
  }

  private read(): Uint8Array | undefined {
    try {
      mkdirSync(this.folder, { recursive: true });
      return readdirSync(this.folder).includes("journal")
        ? new Uint8Array(readFileSync(this.path))
        : undefined;
    } catch (error) {
      throw this.refuse(messageOf(error));
    }
  }

  private parse(file: Uint8Array): Stored {
    let stored: Stored;
    try {
      stored = decodeFile(JOURNAL, file);
    } catch (error) {
      throw this.refuse(messageOf(error));
    }
    const other = difference(stored.identity, this.identity);
    if (other !== undefined) throw this.refuse(`it belongs to a run with ${other}`);
    return stored;
  }

  private async write(): Promise<void> {
    const { snapshot, log } = this.waiting!;
    this.waiting = undefined;
    try {
      if (log !== undefined) this.results ??= new JournalResults(`${this.path}.results`, true);
      const results = await this.results?.extend(log!);
      const contents = encodeFile(JOURNAL, { identity: this.identity, snapshot, results });
      await replaceFile(this.path, contents, { isDurable: true });
    } catch (error) {
      const cause = writeFailure(error);
      const problem = `Cannot write the journal in ${JSON.stringify(this.folder)}: ${cause}`;
      throw new JobFailedError(`${problem}. Its last good state is kept`);
    }
  }
}
