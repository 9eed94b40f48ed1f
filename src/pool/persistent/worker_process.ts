/**
 * A process that answers a worker's tasks in order, each with a line of JSON. Python's runner may
 * follow a line with raw bytes, whose number the line gives as `attached`.
 */
import type { Readable, Writable } from "node:stream";
import { type Launched, OUTPUT_GRACE_MS } from "../../runtime/process/launcher.ts";
import { concat } from "../../wire/bytes.ts";
import { within } from "../../wire/deadline.ts";
import { show } from "../../wire/errors.ts";
import { MAX_ANSWER_LINE_BYTES, MAX_COMMAND_RESULT_BYTES } from "../../wire/limits.ts";
import { Queue } from "../../wire/queue.ts";
import { natural } from "../../wire/validators.ts";
import type { TaskChildren } from "../children/task_children.ts";
import { CommandError, describeEnding } from "../commands/start_program.ts";
import { parseExactJson } from "../files/numbers.ts";

/** A line with `value` or `error` answers a request. Only Python's runner sends others. */
export interface Message extends Record<string, unknown> {
  bytes?: Uint8Array;
}

export interface Connection {
  /** How messages name the program. */
  name: string;
  child: Launched;
  input: Writable;
  output: Readable;
  /** Whether it is Python's runner, which sends attachments and checkpoints. */
  isExtended: boolean;
  /** What else is known of its end, for the end of a failure's message. */
  lastWords(): Promise<string>;
}

const NEWLINE = 10;
const PROTOCOL =
  `Each task needs one line, {"value": …} or {"error": "…"}. Print all else to standard error`;

export class WorkerProcess {
  /** Set once it can answer no more. The messages that came before can still be read. */
  failure: Error | undefined;
  private readonly messages = new Queue<Message>();
  private unanswered = 0;
  private wake: (() => void) | undefined;
  private line: Uint8Array[] = [];
  private lineBytes = 0;
  /** The message whose attachment is arriving, and how much of that has come. */
  private filling: { message: Message & { bytes: Uint8Array }; length: number } | undefined;
  private readonly decoder = new TextDecoder("utf-8", { fatal: true });

  /** `children` is missing outside a worker. */
  constructor(private readonly connection: Connection, private readonly children?: TaskChildren) {
    const { input, output } = connection;
    input.on("error", () => {});
    output.on("error", () => {}).on("data", (bytes: Uint8Array) => this.receive(bytes));
    this.awaitEnd(new Promise((resolve) => output.on("end", resolve).on("close", resolve)));
  }

  /** `pieces` make up `count` requests. */
  send(pieces: (string | Uint8Array)[], count: number): void {
    this.unanswered += count;
    for (const piece of pieces) this.connection.input.write(piece);
  }

  /** Rejects with `failure`, once there are no more messages. */
  async next(): Promise<Message> {
    while (this.messages.length === 0) {
      if (this.failure !== undefined) throw this.failure;
      await new Promise<void>((resolve) => this.wake = resolve);
    }
    return this.messages.shift()!;
  }

  /** Kills it, and all that it has started. `what` is the rest of a sentence about it. */
  end(what: string): void {
    if (this.failure !== undefined) return;
    const { name, child, input, output } = this.connection;
    this.failure = new CommandError(`${name} ${what}`);
    child.kill();
    input.destroy();
    output.destroy();
    this.children?.endTry();
    this.wake?.();
  }

  private async awaitEnd(closed: Promise<unknown>): Promise<void> {
    const { child, lastWords } = this.connection;
    // Either may come alone: a child of the process can hold its output open, or it can close that.
    await Promise.race([child.exited, closed]);
    const ending = await within(4 * OUTPUT_GRACE_MS, child.exited);
    if (ending === undefined) return this.end("closed its output");
    await within(OUTPUT_GRACE_MS, closed);
    if (this.failure !== undefined) return;
    const what = await describeEnding(ending, this.children);
    const unfinished = this.filling === undefined && this.lineBytes > 0
      ? `, in the middle of the line ${show(new TextDecoder().decode(this.line[0]))}`
      : ending.signal
      ? ""
      : " before it had answered";
    this.end(what + unfinished + await lastWords());
  }

  private receive(bytes: Uint8Array): void {
    for (let at = 0; at < bytes.length && this.failure === undefined;) {
      at += this.filling ? this.fill(bytes.subarray(at)) : this.addToLine(bytes.subarray(at));
    }
    this.wake?.();
  }

  /** Returns how many of the bytes it has used, as `addToLine` does. */
  private fill(bytes: Uint8Array): number {
    const filling = this.filling!;
    const piece = bytes.subarray(0, filling.message.bytes.length - filling.length);
    filling.message.bytes.set(piece, filling.length);
    filling.length += piece.length;
    if (filling.length === filling.message.bytes.length) {
      this.messages.push(filling.message);
      this.filling = undefined;
    }
    return piece.length;
  }

  private addToLine(bytes: Uint8Array): number {
    const end = bytes.indexOf(NEWLINE) + 1;
    const piece = end > 0 ? bytes.subarray(0, end) : bytes;
    this.line.push(piece);
    this.lineBytes += piece.length;
    if (this.lineBytes > MAX_ANSWER_LINE_BYTES) {
      this.end(`wrote a line of more than ${MAX_ANSWER_LINE_BYTES} bytes`);
    } else if (end > 0) {
      const line = this.line.length === 1 ? piece : concat(this.line);
      this.line = [];
      this.lineBytes = 0;
      this.take(line);
    }
    return piece.length;
  }

  private take(line: Uint8Array): void {
    const { isExtended } = this.connection;
    const refuse = (why: string): void => {
      // What came just before it may have been meant for no task either.
      if (!isExtended) { while (this.messages.length > 0) this.messages.shift(); }
      this.end(
        `wrote the line ${show(new TextDecoder().decode(line).trim())}, ${why}. ${PROTOCOL}`,
      );
    };
    let message: Message;
    try {
      message = parseExactJson(this.decoder.decode(line), BigInt) as Message;
    } catch {
      return refuse("which is not JSON");
    }
    const isObject = typeof message === "object" && message !== null;
    const isAnswer = isObject && ("value" in message || "error" in message);
    if (!isAnswer && !(isExtended && isObject)) return refuse(`which has no "value" or "error"`);
    if (this.unanswered === 0) return refuse("when no task was waiting for one");
    if (isAnswer) this.unanswered--;
    const { attached } = message;
    if (!isExtended || attached === undefined) return this.messages.push(message);
    if (!natural(attached) || (attached as number) > MAX_COMMAND_RESULT_BYTES) {
      return this.end(`sent ${attached} bytes at once. The most is ${MAX_COMMAND_RESULT_BYTES}`);
    }
    const bytes = new Uint8Array(attached as number);
    this.filling = { message: { ...message, bytes }, length: 0 };
  }
}
