/**
 * The code, inputs and data of a job, as far as a node has them. It fetches the rest from other
 * nodes, and supplies them in turn. Blobs lie at the same offsets on every host. A pure state machine.
 */
import { type ChunkMessage, placesOf } from "../../runtime/contents/contents.ts";
import { Fetcher } from "../../runtime/contents/fetcher.ts";
import { type Extent, readExtent, type Storage } from "../../runtime/storage/storage.ts";
import type { NodeId } from "../../wire/ids.ts";
import type { BlobName, Manifest } from "../protocol.ts";

export interface BlobIo {
  storage: Storage;
  hashOf(bytes: Uint8Array): string;
  /** Where chunks stay between jobs. `get` gives only one that is whole. Neither call can fail. */
  cache?: {
    get(hash: string, done: (bytes: Uint8Array | undefined) => void): void;
    put(hash: string, bytes: Uint8Array, done: () => void): void;
  };
}

export interface BlobEvents {
  send(node: NodeId, message: ChunkMessage): void;
  /** The cache has answered, so `fetcher.advance` is due. */
  changed(): void;
  /** The storage cannot be written. */
  fail(error: unknown): void;
}

export class JobBlobs {
  readonly fetcher: Fetcher<NodeId>;
  private readonly places: Map<string, Extent[]>;
  private readonly stored = new Set<string>();
  /** For how long no chunk has come. */
  private fruitlessMs = 0;

  /** With `isStored`, an earlier node has put all the needed blobs into the storage. */
  constructor(
    { contents, blobs }: Manifest,
    needed: readonly BlobName[],
    isStored: boolean,
    private readonly io: BlobIo,
    private readonly events: BlobEvents,
  ) {
    const { cache } = io;
    const extents = needed.flatMap((name): Extent[] => blobs[name] ? [blobs[name]] : []);
    const isNeeded = (chunk: Extent): boolean =>
      extents.some(({ offset, length }) =>
        chunk.offset < offset + length && offset < chunk.offset + chunk.length
      );
    this.places = placesOf(contents);
    const hashes = [...this.places].filter(([, places]) => places.some(isNeeded)).map(([hash]) =>
      hash
    );
    if (isStored) this.stored = new Set(hashes);
    const finish = (hash: string, bytes: Uint8Array | undefined): void => {
      this.store(hash, bytes);
      events.changed();
    };
    this.fetcher = new Fetcher(isStored ? [] : hashes, {
      hashOf: io.hashOf,
      look: (hash) =>
        cache ? cache.get(hash, (bytes) => finish(hash, bytes)) : this.store(hash, undefined),
      ask: (node, hash) => events.send(node, { type: "want", hash }),
      keep: (hash, bytes) =>
        cache ? cache.put(hash, bytes, () => finish(hash, bytes)) : this.store(hash, bytes),
    });
  }

  receive(from: NodeId, message: ChunkMessage): void {
    const { hash } = message;
    if (message.type === "chunk") return this.fetcher.received(from, hash, message.bytes);
    const bytes = this.stored.has(hash)
      ? readExtent(this.io.storage, this.places.get(hash)![0])
      : undefined;
    this.events.send(from, { type: "chunk", hash, bytes });
  }

  /** Call as time passes. It is true once no member has had a missing chunk for `patienceMs`. */
  isHopeless(elapsedMs: number, patienceMs: number): boolean {
    this.fruitlessMs += elapsedMs;
    if (!this.fetcher.isStuck) return false;
    this.fetcher.retry();
    return this.fruitlessMs > patienceMs;
  }

  private store(hash: string, bytes: Uint8Array | undefined): void {
    if (bytes === undefined) return this.fetcher.found(hash, false);
    try {
      for (const { offset } of this.places.get(hash)!) this.io.storage.write(offset, bytes);
    } catch (error) {
      return this.events.fail(error);
    }
    this.stored.add(hash);
    this.fruitlessMs = 0;
    this.fetcher.found(hash, true);
  }
}
