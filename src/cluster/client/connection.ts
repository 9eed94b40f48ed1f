import type { Segment } from "../../pool/protocol.ts";
import type { Pipe } from "../../runtime/hosts/pipe.ts";
import { sha256 } from "../../runtime/storage/sha256.ts";
import type { Storage } from "../../runtime/storage/storage.ts";
import { JobFailedError } from "../../wire/errors.ts";
import {
  CLUSTER_CHUNK_BYTES,
  CLUSTER_CHUNK_REQUESTS,
  DEFAULT_FAILURE_TIMEOUT_MS,
} from "../../wire/limits.ts";
import type { FromHost, NewJob, ToHost, View } from "../session.ts";
import type { JobRecord } from "../state/job_list.ts";
import type { Contents } from "../state/orders.ts";
import { BEAT_MS } from "../state/replica.ts";

/** The host has died or fallen silent. Another one may answer. */
export class ConnectionLost extends Error {}

/** The host answers, but lacks the job or a chunk of it. Another one may have that. */
export class CannotHelp extends ConnectionLost {}

/**
 * A command's connection to one host of a cluster. It keeps the latest of what the host has said.
 */
export class Connection {
  view: View | undefined;
  record: JobRecord | undefined;
  results: Segment | undefined;
  /** Whether the host has passed on an order to stop. */
  isStopped = false;
  /** Gives the chunks of a job that this command submits. */
  supply: (hash: string) => Uint8Array | undefined = () => undefined;
  private newJob: NewJob | undefined;
  private refusal: string | undefined;
  private readonly chunks = new Map<string, Uint8Array | undefined>();
  private change = Promise.withResolvers<void>();

  constructor(
    private readonly pipe: Pipe<FromHost, ToHost>,
    private readonly signal?: AbortSignal,
  ) {
    // Beats are counted rather than time, since this process may itself have been suspended.
    let silentBeats = 0;
    const ticker = setInterval(() => {
      pipe.send({ type: "beat" });
      if (++silentBeats * BEAT_MS > DEFAULT_FAILURE_TIMEOUT_MS) pipe.close("it fell silent");
    }, BEAT_MS);
    const wake = (): void => {
      this.change.resolve();
      this.change = Promise.withResolvers();
    };
    pipe.onMessage = (message) => {
      silentBeats = 0;
      this.receive(message);
      wake();
    };
    signal?.addEventListener("abort", wake);
    pipe.closed.then(() => {
      clearInterval(ticker);
      signal?.removeEventListener("abort", wake);
      wake();
    });
  }

  send(message: ToHost): void {
    this.pipe.send(message);
  }

  close(): void {
    this.pipe.close("the command is done with it");
  }

  /**
   * Resolves to the first value of `look` that is not false or undefined. It looks after every
   * message.
   */
  async until<T>(look: () => T | undefined | false): Promise<T> {
    while (true) {
      this.signal?.throwIfAborted();
      if (this.refusal !== undefined) throw new JobFailedError(this.refusal);
      const found = look();
      if (found !== undefined && found !== false) return found;
      if (!this.pipe.isOpen) throw new ConnectionLost(await this.pipe.closed);
      await this.change.promise;
    }
  }

  newId(bytes: number): Promise<NewJob> {
    this.newJob = undefined;
    this.send({ type: "newId", bytes });
    return this.until(() => this.newJob);
  }

  /** Copies contents from the host to the start of `target`. */
  async download({ hashes }: Contents, target: Storage): Promise<void> {
    for (let first = 0; first < hashes.length; first += CLUSTER_CHUNK_REQUESTS) {
      const some = hashes.slice(first, first + CLUSTER_CHUNK_REQUESTS);
      for (const hash of new Set(some)) this.send({ type: "want", hash });
      await this.until(() => some.every((hash) => this.chunks.has(hash)));
      some.forEach((hash, at) => {
        const bytes = this.chunks.get(hash);
        if (!bytes || sha256(bytes) !== hash) {
          throw new CannotHelp("a part of the job is damaged");
        }
        target.write((first + at) * CLUSTER_CHUNK_BYTES, bytes);
      });
      this.chunks.clear();
    }
  }

  private receive(message: FromHost): void {
    if (message.type === "view") this.view = message;
    else if (message.type === "record") this.record = message.record;
    else if (message.type === "results") this.results = message.segment;
    else if (message.type === "newId") this.newJob = message;
    else if (message.type === "refused") this.refusal = message.reason;
    else if (message.type === "stop") this.isStopped = true;
    else if (message.type === "chunk") this.chunks.set(message.hash, message.bytes);
    else if (message.type === "want") {
      this.send({ ...message, type: "chunk", bytes: this.supply(message.hash) });
    }
  }
}
