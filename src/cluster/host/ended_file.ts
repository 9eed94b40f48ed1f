/**
 * The ids of a cluster's ended jobs, in the host's cache folder. With it a host refuses a replayed
 * order even after the whole cluster has been down without a journal.
 */
import { mkdirSync, readFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { replaceFileSync } from "../../runtime/storage/atomic_file.ts";
import { cacheFolder } from "../../runtime/storage/cache_folder.ts";
import { decodeFile, encodeFile, type FileFormat } from "../../runtime/storage/checksummed_file.ts";
import { listOf } from "../../wire/validators.ts";
import { type IdRange, IdSet } from "../state/id_set.ts";
import { isIdRange } from "../state/messages.ts";

const ENDED: FileFormat = { kind: "ended", version: 1, isValid: listOf(isIdRange) };

export class EndedFile {
  private readonly path: string;
  private written = "";

  constructor(publicKey: string, folder: string = cacheFolder()) {
    this.path = join(folder, "clusters", publicKey);
  }

  read(): IdSet {
    try {
      return new IdSet(decodeFile<IdRange[]>(ENDED, readFileSync(this.path)));
    } catch {
      return new IdSet();
    }
  }

  write({ ranges }: IdSet): void {
    if (ranges.join() === this.written) return;
    try {
      mkdirSync(dirname(this.path), { recursive: true, mode: 0o700 });
      replaceFileSync(this.path, encodeFile(ENDED, ranges));
      this.written = ranges.join();
    } catch {
      // A host without a cache folder still refuses replays for as long as the cluster runs.
    }
  }
}
