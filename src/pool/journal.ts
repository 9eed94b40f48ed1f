/** A job's state on disk, in the file `journal`. It is only ever replaced whole. */
import { mkdirSync, readdirSync, readFileSync, rmSync } from "node:fs";
import { open, rename, rm } from "node:fs/promises";
import { join } from "node:path";
import process from "node:process";
import { JobFailedError, messageOf } from "../wire/errors.ts";
import { type Format, seal, unseal } from "../runtime/sealed.ts";
import { bytes, listOf, natural, record, text } from "../wire/shape.ts";
import { MATH_REMEDY } from "./math.ts";
import type { Snapshot } from "./protocol.ts";

const JOURNAL: Format = {
  kind: "journal",
  version: 1,
  shape: record({
    identity: record({ source: text, args: listOf(text), inputs: text, fingerprint: text }),
    snapshot: record({ folded: natural, done: natural, bytes }),
  }),
};

interface Stored {
  identity: Identity;
  snapshot: Snapshot;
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
  readonly snapshot: Snapshot | undefined;
  private readonly path: string;
  private writing = Promise.resolve();
  /** Only the newest state waits to be written. */
  private waiting: Snapshot | undefined;

  /** Throws, and changes nothing, if the folder holds a journal that is not this job's. */
  constructor(private readonly folder: string, private readonly identity: Identity) {
    this.path = join(folder, "journal");
    const file = this.read();
    if (file !== undefined) this.snapshot = this.parse(file);
    for (const name of readdirSync(folder)) {
      if (/^journal\.\d+\.tmp$/.test(name)) rmSync(join(folder, name), { force: true });
    }
  }

  /** Resolves once this state, or a newer one, is safe on disk. */
  save(snapshot: Snapshot): Promise<void> {
    const isQueued = this.waiting !== undefined;
    this.waiting = snapshot;
    return isQueued ? this.writing : this.writing = this.writing.then(() => this.write());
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

  private parse(file: Uint8Array): Snapshot {
    let stored: Stored;
    try {
      stored = unseal(JOURNAL, file);
    } catch (error) {
      throw this.refuse(messageOf(error));
    }
    const { identity, snapshot } = stored;
    const other = difference(identity, this.identity);
    if (other !== undefined) throw this.refuse(`it belongs to a run with ${other}`);
    return snapshot;
  }

  private async write(): Promise<void> {
    const parts = seal(JOURNAL, { identity: this.identity, snapshot: this.waiting });
    this.waiting = undefined;
    const temporary = `${this.path}.${process.pid}.tmp`;
    try {
      await sync(temporary, "w", ...parts);
      await rename(temporary, this.path);
      await sync(this.folder, "r");
    } catch (error) {
      await rm(temporary, { force: true }).catch(() => {});
      const cause = (error as NodeJS.ErrnoException).code === "ENOSPC"
        ? "the disk is full"
        : messageOf(error);
      throw new JobFailedError(
        `Cannot write the journal in ${
          JSON.stringify(this.folder)
        }: ${cause}. Its last good state is kept`,
      );
    }
  }
}

async function sync(path: string, mode: string, ...contents: Uint8Array[]): Promise<void> {
  const file = await open(path, mode);
  try {
    for (const content of contents) await file.writeFile(content);
    await file.sync();
  } finally {
    await file.close();
  }
}
