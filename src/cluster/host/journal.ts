/**
 * A cluster's state on one host's disk. The file `cluster` has the list of jobs and is only ever
 * replaced whole. `chunks` has their contents, and `jobs` an ordinary journal for each running
 * pool.
 */
import { existsSync, mkdirSync, readdirSync, readFileSync, rmSync } from "node:fs";
import { readdir, rm } from "node:fs/promises";
import { join } from "node:path";
import { replaceFile } from "../../runtime/storage/atomic_file.ts";
import {
  DamagedFile,
  decodeFile,
  encodeFile,
  type FileFormat,
} from "../../runtime/storage/checksummed_file.ts";
import { writeFailure } from "../../runtime/storage/file_storage.ts";
import { type FileLock, takeLock } from "../../runtime/storage/file_lock.ts";
import { JobFailedError, messageOf } from "../../wire/errors.ts";
import { listOf, record, text } from "../../wire/validators.ts";
import type { IdRange } from "../state/id_set.ts";
import type { JobRecord } from "../state/job_list.ts";
import { isIdRange, isJobRecord } from "../state/messages.ts";
import { isJobId } from "../state/orders.ts";

/**
 * In version 1, only a job that was done, or a program that had failed, had a result. Before version
 * 3, no job had a runner, cores, memory or variables, and no result came in pieces. Before version 4,
 * no program was compiled. Before version 5, no task was, and no program had options for snapshots.
 */
const CLUSTER: FileFormat = {
  kind: "cluster",
  version: 5,
  isValid: record({
    publicKey: text,
    listen: text,
    contacts: listOf(text),
    jobs: listOf(isJobRecord),
    forgotten: listOf(isIdRange),
  }),
};

export interface ClusterRecord {
  publicKey: string;
  /** Where this host listened, and where others did. It looks there after a restart. */
  listen: string;
  contacts: string[];
  jobs: JobRecord[];
  forgotten: IdRange[];
}

function readRecord(path: string): ClusterRecord {
  const bytes = readFileSync(path);
  try {
    return decodeFile(CLUSTER, bytes);
  } catch (error) {
    if (!(error instanceof DamagedFile)) throw error;
    const remedy = "Move the folder away, and this host takes the jobs from the others again";
    throw new Error(`${error.message}. ${remedy}`);
  }
}

export class ClusterJournal {
  readonly stored: ClusterRecord | undefined;
  readonly chunks: string;
  /** Two hosts on one folder would remove each other's files, so each keeps it locked. */
  readonly lock: FileLock;

  /** Throws, and changes nothing, if the folder holds a journal that is not this cluster's. */
  constructor(private readonly folder: string, publicKey: string) {
    this.chunks = join(folder, "chunks");
    try {
      mkdirSync(folder, { recursive: true, mode: 0o700 });
      if (existsSync(join(folder, "journal"))) throw new Error("it is a job's, not a cluster's");
      const path = join(folder, "cluster");
      this.stored = existsSync(path) ? readRecord(path) : undefined;
      if ((this.stored?.publicKey ?? publicKey) !== publicKey) {
        throw new Error("it belongs to another cluster");
      }
      const lock = takeLock(join(folder, ".lock"));
      if (lock === undefined) throw new Error("another host is using it");
      this.lock = lock;
      for (const name of readdirSync(folder)) {
        if (/^cluster\.\d+\.tmp$/.test(name)) rmSync(join(folder, name));
      }
    } catch (error) {
      const problem = `Cannot use the journal in ${JSON.stringify(folder)}: ${messageOf(error)}`;
      throw new JobFailedError(problem);
    }
  }

  folderOfJob(id: string): string {
    return join(this.folder, "jobs", id);
  }

  /** Resolves once the record is safe on disk. */
  async save(record: ClusterRecord): Promise<void> {
    try {
      await replaceFile(join(this.folder, "cluster"), encodeFile(CLUSTER, record), {
        isDurable: true,
      });
    } catch (error) {
      const problem = `Cannot write the journal in ${JSON.stringify(this.folder)}`;
      throw new JobFailedError(`${problem}: ${writeFailure(error)}. Its last good state is kept`);
    }
  }

  /** Removes the journals of the pools that are not `isKept`. What stays goes at the next call. */
  async keepJobs(isKept: (id: string) => boolean): Promise<void> {
    for (const name of await readdir(join(this.folder, "jobs")).catch(() => [])) {
      if (isJobId(name) && !isKept(name)) {
        await rm(this.folderOfJob(name), { recursive: true }).catch(() => {});
      }
    }
  }
}
