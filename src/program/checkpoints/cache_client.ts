import type { Actor } from "../../actors/actor.ts";
import { chunksOf, type MessageChunk, Reassembly } from "../../runtime/node/chunked_messages.ts";
import { MAX_CACHE_REQUESTS } from "../../wire/limits.ts";
import type {
  CacheAnswer,
  CachedPart,
  CacheRequest,
  CacheWrite,
  CheckpointCache,
} from "./cache.ts";

/** A piece of a request to the cache, or of its answer. Either may be larger than a frame. */
export interface CacheChunk {
  type: "cache";
  chunk: MessageChunk;
}

type Question = CacheRequest extends infer R
  ? R extends CacheRequest ? Omit<R, "id" | "program" | "run"> : never
  : never;

/** A rank's end of its requests to the node's `CacheServer`. */
export class CacheClient implements CheckpointCache {
  private readonly waiting = new Map<number, (value: CacheAnswer["value"]) => void>();
  private lastId = 0;

  /** `share` posts a request with its buffers, if the rank and its node share memory. */
  constructor(
    private readonly actor: Actor,
    readonly program: string,
    readonly run: string,
    readonly resumes: boolean | undefined,
    private readonly share?: (request: CacheRequest) => void,
  ) {
    const answers = new Reassembly();
    actor.listeners.add((event) => {
      const order = event.type === "order" ? event.order as CacheChunk : undefined;
      if (order?.type !== "cache") return;
      answers.add(0, order.chunk, (answer) => {
        const { id, value } = answer as CacheAnswer;
        const done = this.waiting.get(id)!;
        this.waiting.delete(id);
        done(value);
      });
    });
  }

  allocate(bytes: number): ArrayBufferLike {
    return this.share ? new SharedArrayBuffer(bytes) : new ArrayBuffer(bytes);
  }

  async list(after?: string): Promise<CachedPart[]> {
    const parts = await new Promise<unknown>((done) => this.ask({ type: "list", after }, done));
    return parts as CachedPart[] | undefined ?? [];
  }

  async read(part: CachedPart, into: Uint8Array): Promise<number | undefined> {
    const isShared = into.buffer instanceof SharedArrayBuffer;
    const question = { type: "read", part, into: isShared ? into : undefined } as const;
    const value = await new Promise((done) => this.ask(question, done));
    if (!(value instanceof Uint8Array)) return value as number | undefined;
    into.set(value);
    return value.length;
  }

  write(write: CacheWrite, done: (isWritten: boolean) => void): void {
    // Half of the room stays free for reads, so that a disk which is behind cannot stop a recovery.
    if (this.waiting.size >= MAX_CACHE_REQUESTS / 2) done(false);
    else this.ask({ type: "write", write }, (value) => done(value === true));
  }

  private ask(question: Question, done: (value: CacheAnswer["value"]) => void): void {
    const { actor, program, run } = this;
    const request = { ...question, id: ++this.lastId, program, run };
    this.waiting.set(request.id, done);
    if (this.share) return this.share(request);
    for (const chunk of chunksOf(request)) {
      actor.sendToNode({ type: "report", report: { type: "cache", chunk } satisfies CacheChunk });
    }
  }
}
