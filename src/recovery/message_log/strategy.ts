import type { Communicator } from "../../mpi/comm/communicator.ts";
import { gridExtras, type Shape } from "../resilient/comm_descriptor.ts";
import type { Epoch } from "../resilient/epoch.ts";
import type { Wiring } from "../resilient/global_rollback.ts";
import { lossesBorne, type Policy } from "../resilient/options.ts";
import { type Briefing, Series } from "./collective_log.ts";
import type { Result } from "./collective_result.ts";
import { Choices } from "./determinants.ts";
import { Line, Word } from "./log_channel.ts";
import { loggedCommunicator } from "./logged_communicator.ts";
import { LoggedEndpoint } from "./logged_endpoint.ts";
import { parse } from "./logged_message.ts";
import { Post } from "./sender_log.ts";

/** The communicators of a body that goes on through repairs: under local rollback, or none. */
export class LoggedWiring implements Wiring {
  private readonly line: Line;
  private readonly choices: Choices;
  private readonly post: Post;
  private readonly series = new Map<number, Series>();
  private briefing!: Briefing;
  private counts: ([string, number][] | undefined)[] = [];

  constructor({ rollback, logBytes, store }: Policy) {
    this.line = new Line(rollback === "local", logBytes);
    this.choices = new Choices(this.line, lossesBorne(store));
    this.post = new Post(this.line, this.choices);
  }

  get isWhole(): boolean {
    return this.line.isWhole;
  }

  get balance(): [number, number] {
    const collectives = [...this.series.values()].reduce((sum, { pending }) => sum + pending, 0);
    return [this.post.balance, collectives + this.post.inbox.wishes.size + this.post.unread.size];
  }

  open(shape: Shape): Communicator {
    const { line, choices, post } = this;
    const series = new Series(shape, line, choices, post);
    this.series.set(shape.name, series);
    series.brief(this.briefing);
    const comm = loggedCommunicator(new LoggedEndpoint(shape, line, post), series, choices);
    return Object.assign(comm, gridExtras(shape, comm.rank, comm.size));
  }

  async checkpoint(number: number, save: (epoch: Epoch) => Promise<void>): Promise<void> {
    const { line } = this;
    const world = this.series.get(0)!;
    for (;;) {
      const epoch = await line.ready();
      // Another rank saw it complete before the failure.
      if (line.interval >= number) return;
      world.checkNext();
      await world.unlessFinished(save(epoch)).then(
        () => this.advance(number),
        (error) => line.failed(epoch, error),
      );
      if (line.interval >= number) return;
    }
  }

  /** Finds out who needs what. Collective. False if a lost rank's past cannot be replayed. */
  async prepare(epoch: Epoch, interval: number, lost: number[]): Promise<boolean> {
    const { line, choices, post } = this;
    const { control, ids, rank } = epoch;
    this.advance(interval);
    const own = this.progress();
    // Without replays, what came from a lost rank says nothing about its replacement.
    const all = await control.alltoall(ids.map((other) => ({
      counts: !line.replays && lost.includes(other) ? [] : post.inbox.countsOf(other),
      choices: lost.includes(other) ? choices.keptFor(other) : undefined,
      progress: own,
    })));
    this.counts = all.map((part) => part?.counts);
    this.briefing = { progress: all.map((part) => new Map(part?.progress)), lost };
    if (!line.replays) return true;
    const isAble = !lost.includes(rank) || choices.inherit(all.map((part) => part.choices));
    if (await control.allreduce(Number(isAble), "min") === 0) return false;
    await choices.handOver(epoch);
    return true;
  }

  /** Every rank has prepared, so the body may go on. */
  bind(epoch: Epoch): void {
    const { line, post, briefing } = this;
    if (!line.replays && !briefing.lost.includes(epoch.rank)) post.lose(briefing.lost);
    line.bind(epoch, (word, from, data) => this.receive(word, from, data));
    for (const series of this.series.values()) series.brief(briefing);
    post.bind(this.counts);
    this.choices.bind();
  }

  /** The body has returned. Without replays, a replacement might otherwise wait for it for ever. */
  finish(): void {
    const { line, post } = this;
    if (line.replays) return;
    post.inbox.discardAll();
    for (const dest of line.lastEpoch.living) {
      line.send(Word.Finished, dest, [post.outbox(dest).written, this.progress()]);
    }
  }

  /** Makes all operations raise. */
  close(): void {
    this.line.close();
    this.choices.close();
    this.post.close();
  }

  private progress(): [number, number][] {
    return [...this.series].map(([name, { done }]) => [name, done]);
  }

  private advance(interval: number): void {
    if (interval === this.line.interval) return;
    this.line.advance(interval);
    this.choices.advance();
    this.post.advance();
    for (const series of this.series.values()) series.advance();
  }

  private receive(word: number, from: number, data: unknown): void {
    const { post, series } = this;
    if (word === Word.Letter) {
      post.inbox.arrive(from, parse(data as Uint8Array));
      return post.review();
    }
    if (word === Word.Choices || word === Word.Noted) return this.choices.receive(word, from, data);
    const [number, rest] = data as [number, unknown];
    if (word === Word.Credit) return post.outbox(from).credit(number, rest as number);
    if (word === Word.Fetch) return series.get(number)!.serve(from, rest as number);
    if (word === Word.Results) return series.get(number)!.receive(rest as Result[]);
    post.finished.set(from, number);
    post.review();
    for (const [name, done] of rest as number[][]) series.get(name)?.memberFinished(from, done);
  }
}
