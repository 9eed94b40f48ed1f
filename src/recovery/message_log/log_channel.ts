import type { Communicator } from "../../mpi/comm/communicator.ts";
import { RevokedError } from "../../wire/errors.ts";
import type { Epoch } from "../resilient/epoch.ts";
import { isFailure } from "../scope/failure_scope.ts";

/** The tags of the messages that logging sends. */
export const Word = {
  Letter: 0,
  Credit: 1,
  Choices: 2,
  Noted: 3,
  Fetch: 4,
  Results: 5,
  Finished: 6,
} as const;

/** What the parts of one rank's log share: the epoch that carries them, and the log's size. */
export class Line {
  /** The number of the checkpoint that the log starts at. */
  interval = 0;
  /** False from when the log is full until the next checkpoint. */
  isWhole = true;
  isClosed = false;
  onFull: () => void = () => {};
  private bytes = 0;
  private bound: { epoch: Epoch; wire: Communicator } | undefined;
  private next = Promise.withResolvers<void>();

  /** Without `replays`, a message is kept only until it has arrived. */
  constructor(readonly replays: boolean, private readonly maxBytes: number) {}

  /** Undefined during a repair. */
  get epoch(): Epoch | undefined {
    return this.bound?.epoch.isBroken === false ? this.bound.epoch : undefined;
  }

  /** Of the last epoch, also during a repair. */
  get lastEpoch(): Epoch {
    return this.bound!.epoch;
  }

  bind(epoch: Epoch, receive: (word: number, from: number, data: unknown) => void): void {
    const wire = epoch.open("log");
    this.bound = { epoch, wire };
    this.wake();
    // A wildcard raises once all other ranks are dead.
    const from = epoch.living.length === 1 ? { source: epoch.rank } : {};
    const listen = async (): Promise<void> => {
      for (;;) {
        const { tag, source, data } = await wire.recv(from);
        if (!epoch.isBroken) receive(tag, source, data);
      }
    };
    listen().catch((error) => this.failed(epoch, error));
  }

  /** Resolves with an epoch that works. */
  async ready(): Promise<Epoch> {
    while (!this.isClosed && this.epoch === undefined) await this.next.promise;
    if (this.isClosed) throw new RevokedError();
    return this.epoch!;
  }

  /** A failure ends the epoch, and then the caller tries again. Anything else is thrown. */
  failed(epoch: Epoch, error: unknown): void {
    if (!isFailure(error)) throw error;
    epoch.break();
  }

  /** What is sent in an epoch that fails is made up for when the next one starts. */
  send(word: number, dest: number, data: unknown): Promise<void> | undefined {
    const { epoch } = this;
    return epoch &&
      this.bound!.wire.send(data, { dest, tag: word }).catch((error) => this.failed(epoch, error));
  }

  /** Takes in whatever has arrived. */
  poll(): void {
    if (this.bound?.wire.isRevoked) this.bound.epoch.break();
  }

  /** Whether the log has room for this much more, which is then taken. */
  reserve(bytes: number): boolean {
    if (!this.replays || !this.isWhole) return false;
    if ((this.bytes += bytes) <= this.maxBytes) return true;
    this.isWhole = false;
    this.onFull();
    return false;
  }

  advance(interval: number): void {
    [this.interval, this.bytes, this.isWhole] = [interval, 0, true];
  }

  close(): void {
    this.isClosed = true;
    this.wake();
  }

  private wake(): void {
    this.next.resolve();
    this.next = Promise.withResolvers();
  }
}
