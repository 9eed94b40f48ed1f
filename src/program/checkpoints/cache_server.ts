/**
 * A node's end of its ranks' requests to the cache folder. It answers every request, even if the
 * disk hangs on a read. A request may come from a sandbox, so nothing in it is trusted.
 */
import { setTimeout as sleep } from "node:timers/promises";
import type { Loan } from "../../runtime/threads/actor_host.ts";
import { setDeadline } from "../../wire/deadline.ts";
import { cacheFolder } from "../../runtime/storage/cache_folder.ts";
import { malformed, messageOf } from "../../wire/errors.ts";
import type { ActorId } from "../../wire/ids.ts";
import {
  CACHE_BYTES_PER_MS,
  CACHE_TIMEOUT_MS,
  heartbeatMs,
  MAX_CACHE_REQUESTS,
} from "../../wire/limits.ts";
import * as is from "../../wire/validators.ts";
import { type CacheAnswer, type CacheRequest, parseRun } from "./cache.ts";
import { CacheFiles } from "./cache_files.ts";

export interface CacheServerIo {
  answer(actor: ActorId, answer: CacheAnswer): void;
  /** Has the supervisor print `text`, unless it has printed another notice with this key. */
  notify(key: string, text: string): void;
  /** Whether this node should hold the lock that shows other runs that this one is alive. */
  holdsRunLock(): boolean;
  failureTimeoutMs(): number;
}

const isRun: is.Validator = (value) => is.text(value) && parseRun(value as string) !== undefined;
const isKey: is.Validator = (value) => is.text(value) && /^[0-9a-f]{40}$/.test(value as string);
const common = { id: is.natural, program: isKey, run: isRun };
const checkpoint = { number: is.natural, nonce: is.natural };
const isRequest = is.union<CacheRequest>({
  list: { ...common, after: is.optional(isRun) },
  read: {
    ...common,
    part: is.record({
      ...checkpoint,
      run: isRun,
      count: is.natural,
      owner: is.natural,
      bytes: is.natural,
    }),
  },
  write: {
    ...common,
    lentOwners: is.listOf(is.natural),
    write: is.record({
      ...checkpoint,
      owners: is.listOf(is.natural),
      removesNumbers: is.optional(is.listOf(is.natural, 2)),
      removesRun: is.optional(isRun),
    }),
  },
});

export class CacheServer {
  /** Set by `confine`, or else by the first request. All of a node's ranks belong to one run. */
  private files: CacheFiles | undefined;
  private readonly open = new Map<ActorId, number>();
  /** Resolves when the writes so far have ended. They take turns, to spare this thread. */
  private writing: Promise<unknown> = Promise.resolve();
  private isStarted = false;
  private isDiscarded = false;
  private locking: ReturnType<CacheFiles["lock"]> | undefined;

  constructor(private readonly io: CacheServerIo) {}

  /** Ranks whose code was shipped get only these files, whatever they ask for. */
  confine(program: string, run: string): void {
    this.files ??= new CacheFiles(cacheFolder(), program, run);
  }

  /** Resolves once the loans are no longer used. Throws if the request is malformed. */
  serve(actor: ActorId, request: unknown, loans: Loan[]): Promise<void> | void {
    if (!isRequest(request)) throw malformed("a request to the cache has the wrong form");
    const open = this.open.get(actor) ?? 0;
    const answer = (value: CacheAnswer["value"]): void =>
      this.io.answer(actor, { type: "cache", request: request.id, value });
    if (open >= MAX_CACHE_REQUESTS || this.isDiscarded) return answer(undefined);
    const files = this.files ??= new CacheFiles(cacheFolder(), request.program, request.run);
    if (!this.isStarted) {
      this.isStarted = true;
      this.updateLock();
      this.writing = files.removeOld();
    }
    this.open.set(actor, open + 1);
    return this.perform(files, actor, request, loans).catch((error) => this.warn(request, error))
      .then((value) => {
        if (!this.open.has(actor)) return;
        this.open.set(actor, this.open.get(actor)! - 1);
        answer(value);
      });
  }

  /** Takes or releases the run's lock, as `holdsRunLock` now says. There is none before a request. */
  async updateLock(): Promise<void> {
    const { locking } = this;
    if (this.io.holdsRunLock() && !this.isDiscarded) {
      if (this.isStarted) this.locking ??= this.files!.lock();
      return;
    }
    this.locking = undefined;
    await (await locking)?.();
  }

  /** Call when a rank has ended. Its writes go on. */
  forget(actor: ActorId): void {
    this.open.delete(actor);
  }

  /** Resolves once the writes so far have ended. */
  async flushed(): Promise<void> {
    await this.writing;
  }

  /** Removes a run's files after its success, and writes no more. */
  async discard(program: string, run: string, resumedRun?: string): Promise<void> {
    const { locking } = this;
    this.locking = undefined;
    this.isDiscarded = true;
    await this.writing;
    if (!isKey(program) || !isRun(run)) return;
    await new CacheFiles(cacheFolder(), program, run).discard(resumedRun, await locking);
  }

  private async perform(
    files: CacheFiles,
    actor: ActorId,
    request: CacheRequest,
    loans: Loan[],
  ): Promise<CacheAnswer["value"]> {
    if (request.type === "list") {
      if (request.after !== undefined) await this.awaitEnd(files, request.after);
      return await withinTime(files.list(), 0);
    }
    if (request.type === "read") {
      const bytes = await withinTime(files.read(request.part), request.part.bytes);
      await loans[0].write(bytes);
      return bytes.length;
    }
    const parts = request.lentOwners.map((owner, at) => ({ owner, loan: loans[at] }));
    const written = this.writing.then(async () => {
      if (!this.isDiscarded) await files.write(request.write, parts, actor);
    });
    this.writing = written.catch(() => {});
    return await written.then(() => true as const);
  }

  /**
   * The nodes of a run whose supervisor has vanished hold its lock until they have missed it, which
   * takes them a failure timeout and a heartbeat. This waits a little longer than that, at most.
   */
  private async awaitEnd(files: CacheFiles, run: string): Promise<void> {
    const timeoutMs = this.io.failureTimeoutMs();
    const stepMs = heartbeatMs(timeoutMs);
    for (let waitedMs = 0; waitedMs < timeoutMs + 2 * stepMs; waitedMs += stepMs) {
      if (!await withinTime(files.isAlive(run), 0)) return;
      await sleep(stepMs);
    }
  }

  private warn(request: CacheRequest, error: unknown): undefined {
    const [where, cause] = [JSON.stringify(this.files!.root), messageOf(error)];
    if (request.type === "read") {
      const { number, owner } = request.part;
      const text = `rank ${owner}'s part of checkpoint ${number} in ${where} is skipped: ${cause}`;
      return void this.io.notify(text, text);
    }
    // Another run of the same command has succeeded, and has removed the folder under this write.
    const { code, path } = error as NodeJS.ErrnoException;
    if (code === "ENOENT" && path?.endsWith(".tmp")) return;
    const outcome = "The program goes on with its copies in memory, but may not be able to resume";
    this.io.notify("cache", `cannot keep checkpoints in ${where}: ${cause}. ${outcome}`);
  }
}

function withinTime<T>(work: Promise<T>, bytes: number): Promise<T> {
  const { promise: late, reject } = Promise.withResolvers<never>();
  const limitMs = CACHE_TIMEOUT_MS + bytes / CACHE_BYTES_PER_MS;
  const cancelDeadline = setDeadline(() => reject(new Error("its disk does not answer")), limitMs);
  return Promise.race([work, late]).finally(cancelDeadline);
}
