import type { Communicator } from "../../mpi/comm/communicator.ts";
import { RevokedError } from "../../wire/errors.ts";
import type { Epoch } from "../resilient/epoch.ts";

/** The tags of the messages that logging sends. */
export const LogTag = {
  Message: 0,
  Credit: 1,
  Determinants: 2,
  Ack: 3,
  Fetch: 4,
  Results: 5,
  Finished: 6,
} as const;

/** What the parts of one rank's log share: the epoch that carries them, and the log's size. */
export class LogChannel {
  /** The number of the checkpoint that the log starts at. */
  interval = 0;
  /** False from when the log is full until the next checkpoint. */
  isComplete = true;
  isClosed = false;
  onFull: () => void = () => {};
  private bytes = 0;
  private bound: { epoch: Epoch; comm: Communicator } | undefined;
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

  bind(epoch: Epoch, receive: (tag: number, from: number, data: unknown) => void): void {
    const comm = epoch.open("log");
    this.bound = { epoch, comm };
    this.wake();
    // A wildcard raises once all other ranks are dead.
    const from = epoch.living.length === 1 ? { source: epoch.rank } : {};
    const listen = async (): Promise<void> => {
      for (;;) {
        const { tag, source, data } = await comm.recv(from);
        if (!epoch.isBroken) receive(tag, source, data);
      }
    };
    listen().catch(epoch.breakOn);
  }

  /** Resolves with an epoch that works. */
  async ready(): Promise<Epoch> {
    while (!this.isClosed && this.epoch === undefined) await this.next.promise;
    if (this.isClosed) throw new RevokedError();
    return this.epoch!;
  }

  /** What is sent in an epoch that fails is made up for when the next one starts. */
  send(tag: number, dest: number, data: unknown): Promise<void> | undefined {
    const { epoch } = this;
    return epoch && this.bound!.comm.send(data, { dest, tag }).catch(epoch.breakOn);
  }

  /** Takes in whatever has arrived. */
  poll(): void {
    if (this.bound?.comm.isRevoked) this.bound.epoch.break();
  }

  /** Whether the log has room for this much more, which is then taken. */
  reserve(bytes: number): boolean {
    if (!this.replays || !this.isComplete) return false;
    if ((this.bytes += bytes) <= this.maxBytes) return true;
    this.isComplete = false;
    this.onFull();
    return false;
  }

  advance(interval: number): void {
    [this.interval, this.bytes, this.isComplete] = [interval, 0, true];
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
