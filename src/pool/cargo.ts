import type { BlobName, Blobs, Manifest } from "./protocol.ts";

/** How a node checks blobs, and where it keeps them between jobs. */
export interface Store {
  hash(bytes: Uint8Array): string;
  get?(hash: string): Uint8Array | undefined;
  put?(hash: string, bytes: Uint8Array): void;
}

/** The code, inputs and data of a job, as far as a node has them. */
export class Cargo {
  readonly blobs: Blobs = {};

  constructor(
    private readonly manifest: Manifest,
    private readonly needed: BlobName[],
    private readonly store: Store,
    known: Blobs,
  ) {
    Object.assign(this.blobs, known);
    for (const name of this.missing) {
      const hash = manifest.hashes[name]!;
      const cached = store.get?.(hash);
      if (cached !== undefined && store.hash(cached) === hash) this.blobs[name] = cached;
    }
  }

  get missing(): BlobName[] {
    return this.needed.filter((name) =>
      this.manifest.hashes[name] && this.blobs[name] === undefined
    );
  }

  /** Returns false if the bytes are not what the manifest names. */
  add(name: BlobName, bytes: Uint8Array): boolean {
    const hash = this.manifest.hashes[name];
    if (this.store.hash(bytes) !== hash) return false;
    this.blobs[name] = bytes;
    this.store.put?.(hash, bytes);
    return true;
  }
}
