import { type Contents, placesOf } from "../../runtime/contents/contents.ts";
import { Fetcher } from "../../runtime/contents/fetcher.ts";
import type { Channel } from "../../runtime/hosts/channel.ts";
import { sha256 } from "../../runtime/storage/sha256.ts";
import type { Storage } from "../../runtime/storage/storage.ts";
import { JobFailedError } from "../../wire/errors.ts";
import { DEFAULT_FAILURE_TIMEOUT_MS } from "../../wire/limits.ts";
import type { Details, FromHost, NewJob, Peek, ToHost, View } from "../session.ts";
import type { JobRecord } from "../state/job_list.ts";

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
  /** Whether the host has passed on an order to stop. */
  isStopped = false;
  /** Gives the chunks of a job that this command submits. */
  supply: (hash: string) => Uint8Array | undefined = () => undefined;
  private newJob: NewJob | undefined;
  private refusal: string | undefined;
  private details: Details | undefined;
  private readonly chunks: (FromHost & { type: "chunk" })[] = [];
  private change = Promise.withResolvers<void>();

  constructor(
    private readonly channel: Channel<FromHost, ToHost>,
    private readonly signal?: AbortSignal,
  ) {
    channel.isLost = (silentMs) => silentMs > DEFAULT_FAILURE_TIMEOUT_MS;
    const wake = (): void => {
      this.change.resolve();
      this.change = Promise.withResolvers();
    };
    channel.onMessage = (message) => {
      this.receive(message);
      wake();
    };
    signal?.addEventListener("abort", wake);
    channel.closed.then(() => {
      signal?.removeEventListener("abort", wake);
      wake();
    });
  }

  send(message: ToHost): void {
    this.channel.send(message);
  }

  close(): void {
    this.channel.close("the command is done with it");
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
      if (this.view?.problem) throw new CannotHelp(this.view.problem.text);
      if (!this.channel.isOpen) throw new ConnectionLost(await this.channel.closed);
      await this.change.promise;
    }
  }

  newId(bytes: number): Promise<NewJob> {
    this.newJob = undefined;
    this.send({ type: "newId", bytes });
    return this.until(() => this.newJob);
  }

  peek(peek: Peek): Promise<Details> {
    this.details = undefined;
    this.send({ ...peek, type: "peek" });
    return this.until(() => this.details);
  }

  /** Copies contents from the host to the start of `target`. */
  async download(contents: Contents, target: Storage): Promise<void> {
    const places = placesOf(contents);
    const fetcher: Fetcher<Connection> = new Fetcher(contents.hashes, {
      hashOf: sha256,
      look: (hash) => fetcher.found(hash, false),
      ask: (_, hash) => this.send({ type: "want", hash }),
      keep: (hash, bytes) => {
        for (const { offset } of places.get(hash)!) target.write(offset, bytes);
        fetcher.found(hash, true);
      },
    });
    await this.until(() => {
      for (const { hash, bytes } of this.chunks.splice(0)) fetcher.received(this, hash, bytes);
      fetcher.advance([this]);
      if (fetcher.isStuck) throw new CannotHelp("a part of the job is damaged");
      return fetcher.missing === 0;
    });
  }

  private receive(message: FromHost): void {
    if (message.type === "view") this.view = message;
    else if (message.type === "record") this.record = message.record;
    else if (message.type === "details") this.details = message;
    else if (message.type === "newId") this.newJob = message;
    else if (message.type === "refused") this.refusal = message.reason;
    else if (message.type === "stop") this.isStopped = true;
    else if (message.type === "chunk") this.chunks.push(message);
    else if (message.type === "want") {
      this.send({ ...message, type: "chunk", bytes: this.supply(message.hash) });
    }
  }
}
