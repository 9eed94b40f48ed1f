/**
 * The ids of a cluster's ended jobs, in the host's cache folder. With it a host refuses a replayed
 * order even after the whole cluster has been down without a journal.
 */
import { readFileSync } from "node:fs";
import { mkdir } from "node:fs/promises";
import { dirname, join } from "node:path";
import { replaceFile } from "../../runtime/storage/atomic_file.ts";
import { cacheFolder } from "../../runtime/storage/cache_folder.ts";
import { decodeFile, encodeFile, type FileFormat } from "../../runtime/storage/checksummed_file.ts";
import { listOf } from "../../wire/validators.ts";
import { type IdRange, IdSet } from "../state/id_set.ts";
import { isIdRange } from "../state/messages.ts";
import { orUndefined } from "../../wire/errors.ts";

const ENDED: FileFormat = { kind: "ended", version: 1, isValid: listOf(isIdRange) };

export class EndedFile {
  private readonly path: string;
  private latest: IdRange[] = [];
  private written = "";
  private writing: Promise<void> | undefined;

  constructor(publicKey: string, folder: string = cacheFolder()) {
    this.path = join(folder, "clusters", publicKey);
  }

  read(): IdSet {
    return new IdSet(orUndefined(() => decodeFile<IdRange[]>(ENDED, readFileSync(this.path))));
  }

  /** Resolves once these ids, or later ones, have been written. */
  write({ ranges }: IdSet): Promise<void> {
    this.latest = ranges;
    return this.writing ??= this.catchUp().finally(() => this.writing = undefined);
  }

  private async catchUp(): Promise<void> {
    while (this.latest.join() !== this.written) {
      this.written = this.latest.join();
      const contents = encodeFile(ENDED, this.latest);
      // A host without a cache folder still refuses replays for as long as the cluster runs.
      await mkdir(dirname(this.path), { recursive: true, mode: 0o700 })
        .then(() => replaceFile(this.path, contents)).catch(() => {});
    }
  }
}
