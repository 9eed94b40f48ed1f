/**
 * Sender-based message logging, for the rollback modes `"local"` and `"none"`. The survivors'
 * bodies go on through a repair, and no message between survivors is lost or received twice.
 *
 * Under `"local"` (where `replays` is true), a replacement restarts from the checkpoint and reaches
 * the state that the lost rank had. That needs three logs: senders keep their messages (`Outbox`),
 * every rank keeps the results of collectives (`CollectiveLog`), and buddies keep the outcomes that
 * depend on timing (`Determinants`). A checkpoint empties all three. Under `"none"` nothing is
 * replayed, and a message is kept only until it has arrived.
 *
 * An epoch starts in two steps. In `prepare` the ranks tell each other how much they have received.
 * Only after all have voted that this worked does `bind` resend the rest. So a failure in between
 * just repeats `prepare`.
 */
import type { Communicator } from "../../mpi/comm/communicator.ts";
import { isCollectiveWait, type Wait } from "../../program/rank/waits.ts";
import { ANY } from "../../wire/ids.ts";
import type { Balance } from "../checkpoints/census.ts";
import { type CommDescriptor, topologyExtras } from "../resilient/comm_descriptor.ts";
import type { Epoch } from "../resilient/epoch.ts";
import type { RollbackStrategy } from "../resilient/global_rollback.ts";
import { type Policy, toleratedLosses } from "../resilient/options.ts";
import { CollectiveLog, type EpochProgress } from "./collective_log.ts";
import type { StoredResult } from "./collective_result.ts";
import { Determinants } from "./determinants.ts";
import { LogChannel, LogTag } from "./log_channel.ts";
import { loggedCommunicator } from "./logged_communicator.ts";
import { decodeMessage } from "./logged_message.ts";
import { LoggedEndpoint } from "./logged_point_to_point.ts";
import { COLLECTIVE_TAG, receiptTag, SenderLog } from "./sender_log.ts";

/** The strategy for rollback "local" and "none", in which the user's function outlasts repairs. */
export class MessageLogging implements RollbackStrategy {
  private readonly channel: LogChannel;
  private readonly determinants: Determinants;
  private readonly log: SenderLog;
  /** The log of each communicator's collectives, by `CommDescriptor.name`. */
  private readonly collectives = new Map<number, CollectiveLog>();
  private epochProgress!: EpochProgress;
  /** For each rank, how many of this rank's messages it has received in each stream. */
  private counts: ([string, number][] | undefined)[] = [];

  constructor({ rollback, logBytes, store }: Policy) {
    this.channel = new LogChannel(rollback === "local", logBytes);
    this.determinants = new Determinants(this.channel, toleratedLosses(store));
    this.log = new SenderLog(this.channel, this.determinants);
  }

  get isComplete(): boolean {
    return this.channel.isComplete;
  }

  get balance(): Balance {
    const { balance, inbox, unread } = this.log;
    const pending = [...this.collectives.values()].reduce((sum, log) => sum + log.pending, 0);
    return [balance, pending + inbox.posted.size + unread.size];
  }

  open(descriptor: CommDescriptor): Communicator {
    const collectives = new CollectiveLog(descriptor, this.log);
    this.collectives.set(descriptor.name, collectives);
    collectives.startEpoch(this.epochProgress);
    const comm = loggedCommunicator(new LoggedEndpoint(descriptor, this.log), collectives);
    const extras = topologyExtras(descriptor, descriptor.members, comm.rank, () => comm);
    return Object.assign(comm, extras);
  }

  async checkpoint(number: number, save: (epoch: Epoch) => Promise<void>): Promise<void> {
    const { channel } = this;
    const world = this.collectives.get(0)!;
    for (;;) {
      const epoch = await channel.ready();
      // The checkpoint is done if another rank saw it complete before the failure.
      if (channel.interval >= number) return;
      world.checkNext();
      await world.unlessFinished(save(epoch)).then(() => this.advance(number), epoch.breakOn);
      if (channel.interval >= number) return;
    }
  }

  /**
   * Exchanges what each rank has received, and hands the lost ranks' determinants to their
   * replacements. Collective. Returns false if a lost rank's past cannot be replayed.
   */
  async prepare(epoch: Epoch, interval: number, lost: number[]): Promise<boolean> {
    const { channel, determinants, log } = this;
    const { control, ids, rank } = epoch;
    this.advance(interval);
    const own = this.progress();
    // Under rollback "none" a replacement starts afresh, so the lost rank's messages are not
    // counted.
    const all = await control.alltoall(ids.map((other) => ({
      counts: !channel.replays && lost.includes(other) ? [] : log.inbox.countsOf(other),
      determinants: lost.includes(other) ? determinants.heldFor(other) : undefined,
      progress: own,
    })));
    this.counts = all.map((part) => part?.counts);
    this.epochProgress = { progress: all.map((part) => new Map(part?.progress)), lost };
    if (!channel.replays) return true;
    const isAble = !lost.includes(rank) ||
      determinants.inherit(all.map((part) => part.determinants));
    if (await control.allreduce(Number(isAble), "min") === 0) return false;
    await determinants.replicate(epoch);
    return true;
  }

  /** Moves the logs to the new epoch and lets the body go on. Every rank must have prepared. */
  bind(epoch: Epoch): void {
    const { channel, log, epochProgress } = this;
    const { lost } = epochProgress;
    if (!channel.replays && !lost.includes(epoch.rank)) log.dropLost(lost);
    channel.bind(epoch, (tag, from, data) => this.receive(tag, from, data));
    for (const collectives of this.collectives.values()) collectives.startEpoch(epochProgress);
    log.bind(this.counts);
    this.determinants.bind();
  }

  /**
   * Announces that the body has returned. Under rollback "none", a replacement rank might otherwise
   * wait for this rank for ever.
   */
  finish(): void {
    const { channel, log } = this;
    if (channel.replays) return;
    log.inbox.discardAll();
    for (const dest of channel.lastEpoch.living) {
      channel.send(LogTag.Finished, dest, [log.outbox(dest).written, this.progress()]);
    }
  }

  /** Replaces the waits of the log's own messages by the body's sends and receives. */
  explainWaits(waits: Wait[]): Wait[] {
    const receives = [...this.log.inbox.posted].map(({ source, tag }): Wait => {
      const from = source === ANY ? "any rank" : `rank ${source}`;
      if (tag === COLLECTIVE_TAG) return [`in a collective for ${from}`];
      if (tag < COLLECTIVE_TAG) return [`to send to ${from}, tag ${receiptTag(tag)}`];
      return [`to receive from ${from}, ${tag === ANY ? "any tag" : `tag ${tag}`}`];
    });
    const sends = this.log.blockedDests.map((dest): Wait => [`to send to rank ${dest}`]);
    return [...waits.filter(isCollectiveWait), ...receives, ...sends];
  }

  /** Makes all operations raise. */
  close(): void {
    this.channel.close();
    this.determinants.close();
    this.log.close();
  }

  private progress(): [number, number][] {
    return [...this.collectives].map(([name, { done }]) => [name, done]);
  }

  /** Empties the logs, because the checkpoint with the number `interval` is complete. */
  private advance(interval: number): void {
    if (interval === this.channel.interval) return;
    this.channel.advance(interval);
    this.determinants.advance();
    this.log.advance();
    for (const collectives of this.collectives.values()) collectives.advance();
  }

  private receive(tag: number, from: number, data: unknown): void {
    const { log, collectives } = this;
    if (tag === LogTag.Message) {
      log.inbox.arrive(from, decodeMessage(data as Uint8Array));
      return log.review();
    }
    if (tag === LogTag.Determinants || tag === LogTag.Ack) {
      return this.determinants.receive(tag, from, data);
    }
    const [number, rest] = data as [number, unknown];
    if (tag === LogTag.Credit) return log.outbox(from).credit(number, rest as number);
    if (tag === LogTag.Fetch) return collectives.get(number)!.serve(from, rest as number);
    if (tag === LogTag.Results) return collectives.get(number)!.receive(rest as StoredResult[]);
    log.finished.set(from, number);
    log.review();
    for (const [name, done] of rest as number[][]) {
      collectives.get(name)?.memberFinished(from, done);
    }
  }
}
