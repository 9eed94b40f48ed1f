/**
 * Gets a list of chunks, for a pool's node, a cluster's host or a command. A pure state machine.
 *
 * It trusts nothing from memory: each chunk is first looked for here, and otherwise asked of one
 * supplier after another until its hash is right. Only a few are open at a time, which bounds what
 * waits in any connection and for any disk.
 */
import { CONTENT_REQUESTS } from "../../wire/limits.ts";

export interface FetcherIo<Peer> {
  hashOf(bytes: Uint8Array): string;
  /** Checks whether this host has the chunk whole, and then calls `found`. */
  look(hash: string): void;
  /** The answer goes to `received`. */
  ask(peer: Peer, hash: string): void;
  /** Stores the chunk, and then calls `found`. */
  keep(hash: string, bytes: Uint8Array): void;
}

interface Open<Peer> {
  /** Whether it is being looked for or stored. */
  isOnDisk: boolean;
  asked?: Peer;
  /** The suppliers that have lacked it. */
  tried: Set<Peer>;
}

export class Fetcher<Peer> {
  /** The chunks that are not yet open, the next one last. */
  private readonly waiting: string[];
  private readonly open = new Map<string, Open<Peer>>();

  constructor(hashes: Iterable<string>, private readonly io: FetcherIo<Peer>) {
    this.waiting = [...new Set(hashes)].reverse();
  }

  get missing(): number {
    return this.waiting.length + this.open.size;
  }

  /** After `advance`: whether chunks are missing that no supplier has. */
  get isStuck(): boolean {
    const open = [...this.open.values()];
    return open.length > 0 && open.every(({ isOnDisk, asked }) => !isOnDisk && asked === undefined);
  }

  /** Takes the next steps. Call it after any other call, and whenever a supplier comes or goes. */
  advance(suppliers: readonly Peer[]): void {
    while (this.waiting.length > 0 && this.open.size < CONTENT_REQUESTS) {
      const hash = this.waiting.pop()!;
      this.open.set(hash, { isOnDisk: true, tried: new Set() });
      this.io.look(hash);
    }
    for (const [hash, chunk] of this.open) {
      if (chunk.isOnDisk || suppliers.includes(chunk.asked!)) continue;
      chunk.asked = suppliers.find((peer) => !chunk.tried.has(peer));
      if (chunk.asked !== undefined) this.io.ask(chunk.asked, hash);
    }
  }

  found(hash: string, isHere: boolean): void {
    const chunk = this.open.get(hash);
    if (isHere) this.open.delete(hash);
    else if (chunk !== undefined) chunk.isOnDisk = false;
  }

  received(peer: Peer, hash: string, bytes: Uint8Array | undefined): void {
    const chunk = this.open.get(hash);
    if (chunk === undefined || chunk.asked !== peer) return;
    chunk.asked = undefined;
    chunk.isOnDisk = bytes !== undefined && this.io.hashOf(bytes) === hash;
    if (chunk.isOnDisk) this.io.keep(hash, bytes!);
    else chunk.tried.add(peer);
  }

  /** Gives the suppliers that lacked a chunk another chance. They may have been fetching it too. */
  retry(): void {
    for (const { tried } of this.open.values()) tried.clear();
  }
}
