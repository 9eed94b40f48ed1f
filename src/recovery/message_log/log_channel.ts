import type { Communicator } from "../../mpi/comm/communicator.ts";
import { RevokedError } from "../../wire/errors.ts";
import type { Epoch } from "../resilient/epoch.ts";

/** How far a sender may run ahead of a receiver that is not waiting for it. */
export const WINDOW_BYTES = 256 * 1024;

/** The tags of the messages that logging sends. */
export const LogTag = {
  /** A message of the program. */
  Message: 0,
  /** How many bytes the receiver will take, and how many messages have arrived. */
  Credit: 1,
  /** Determinants for a buddy to hold. It answers with `Ack`. */
  Determinants: 2,
  Ack: 3,
  /** Asks for the logged results of collectives. The answer is `Results`. */
  Fetch: 4,
  Results: 5,
  /** The sender's body has returned. */
  Finished: 6,
} as const;

/** What the parts of one rank's log share: the current epoch's communicator, and the log's size. */
export class LogChannel {
  /** The number of the checkpoint that the log starts at. */
  interval = 0;
  /**
   * False from when the log is full until the next checkpoint. A replay is impossible meanwhile.
   */
  isComplete = true;
  isClosed = false;
  onFull: () => void = () => {};
  private bytes = 0;
  private bound: { epoch: Epoch; comm: Communicator } | undefined;
  private next = Promise.withResolvers<void>();

  /**
   * `replays` is true under rollback "local". Under "none" it is false, and a message is kept only
   * until it has arrived.
   */
  constructor(readonly replays: boolean, private readonly maxBytes: number) {}

  /** The current epoch. It is undefined during a repair. */
  get epoch(): Epoch | undefined {
    return this.bound?.epoch.isBroken === false ? this.bound.epoch : undefined;
  }

  /** The latest epoch, even if it is broken. */
  get lastEpoch(): Epoch {
    return this.bound!.epoch;
  }

  bind(epoch: Epoch, receive: (tag: number, from: number, data: unknown) => void): void {
    const comm = epoch.open("log");
    this.bound = { epoch, comm };
    this.wake();
    // A wildcard receive raises if all other ranks are dead, so a sole survivor names itself as the
    // source.
    const from = epoch.living.length === 1 ? { source: epoch.rank } : {};
    const listen = async (): Promise<void> => {
      for (;;) {
        const { tag, source, data } = await comm.recv(from);
        if (!epoch.isBroken) receive(tag, source, data);
      }
    };
    listen().catch(epoch.breakOn);
  }

  /** Waits for an epoch that is not broken. Raises `RevokedError` once the log is closed. */
  async ready(): Promise<Epoch> {
    while (!this.isClosed && this.epoch === undefined) await this.next.promise;
    if (this.isClosed) throw new RevokedError();
    return this.epoch!;
  }

  /**
   * Sends in the current epoch, and does nothing during a repair. That is safe, because the start
   * of the next epoch sends again whatever did not arrive.
   */
  send(tag: number, dest: number, data: unknown): Promise<void> | undefined {
    const { epoch } = this;
    return epoch && this.bound!.comm.send(data, { dest, tag }).catch(epoch.breakOn);
  }

  /** Takes in whatever has arrived. */
  poll(): void {
    if (this.bound?.comm.isRevoked) this.bound.epoch.break();
  }

  /** Takes room in the log. Returns false if the log is full or nothing is replayed. */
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
