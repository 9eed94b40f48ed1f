import type { ActorThread } from "../../runtime/threads/actor_thread.ts";
import { MAX_CACHE_REQUESTS } from "../../wire/limits.ts";
import type {
  CacheAnswer,
  CachedPart,
  CacheRequest,
  CacheWrite,
  CheckpointCache,
} from "./cache.ts";

type Question = CacheRequest extends infer R
  ? R extends CacheRequest ? Omit<R, "id" | "program" | "run"> : never
  : never;

/** A rank's end of its requests to the node's `CacheServer`. */
export class CacheClient implements CheckpointCache {
  private readonly waiting = new Map<number, (value: CacheAnswer["value"]) => void>();
  private lastId = 0;

  constructor(
    private readonly thread: Pick<ActorThread<unknown>, "actor" | "ask">,
    readonly program: string,
    readonly run: string,
    readonly resumes: boolean | undefined,
  ) {
    // The answer comes as an event, so that a rank which has just polled has it.
    thread.actor.listeners.add((event) => {
      const order = event.type === "order" ? event.order as CacheAnswer : undefined;
      if (order?.type !== "cache") return;
      const done = this.waiting.get(order.request)!;
      this.waiting.delete(order.request);
      done(order.value);
    });
  }

  allocate(bytes: number): ArrayBufferLike {
    return new SharedArrayBuffer(bytes);
  }

  async list(after?: string): Promise<CachedPart[]> {
    const parts = await new Promise((done) => this.ask({ type: "list", after }, [], done));
    return parts as CachedPart[] | undefined ?? [];
  }

  async read(part: CachedPart, into: Uint8Array): Promise<number | undefined> {
    // A small part has a buffer of its own, of which the node would get only a copy.
    const isShared = into.buffer instanceof SharedArrayBuffer;
    const room = isShared ? into : new Uint8Array(this.allocate(into.length));
    const length = await new Promise((done) => this.ask({ type: "read", part }, [room], done));
    if (!isShared) into.set(room);
    return length as number | undefined;
  }

  write({ parts, ...write }: CacheWrite, done: (isWritten: boolean) => void): void {
    // Half of the room stays free for reads, so that a disk which is behind cannot stop a recovery.
    if (this.waiting.size >= MAX_CACHE_REQUESTS / 2) return done(false);
    const question = { type: "write", write, lentOwners: parts.map(([owner]) => owner) } as const;
    this.ask(question, parts.map(([, bytes]) => bytes), (value) => done(value === true));
  }

  private ask(
    question: Question,
    lent: Uint8Array[],
    done: (value: CacheAnswer["value"]) => void,
  ): void {
    const { program, run } = this;
    this.waiting.set(++this.lastId, done);
    this.thread.ask({ ...question, id: this.lastId, program, run }, lent);
  }
}
