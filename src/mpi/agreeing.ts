/** A rank's side of agreement. Its node runs the protocol; the rank votes and gets the decision. */
import { union } from "../ft/votes.ts";
import {
  ExpelledError,
  NoQuorumError,
  ProcFailedError,
  RevokedError,
  SkeinError,
} from "../wire/errors.ts";
import { deriveContext } from "../wire/ids.ts";
import type { Roster, ToActor, Vote } from "../wire/messages.ts";
import { Channel, validated } from "./channel.ts";

const AGREE = 1;
const SHRINK = 2;
/** Each agreement on a communicator opens a new block of numbers for its uniform calls. */
const UNIFORM_BLOCK = 2 ** 26;

/** One numbered series of agreements. */
class Ballots {
  next = 0;
  /** The node must be told who takes part before the first vote, and may forget after `shrink`. */
  needsRoster: "once" | "always" | "no" = "once";
  /** Numbered, and not yet decided here. */
  private readonly open = new Set<number>();
  /** Given up for lack of a quorum, with the kind of call. The same call takes one up again. */
  private readonly retries = new Map<number, number>();

  constructor(
    private readonly channel: Channel,
    private readonly id: number,
    private readonly rules: Pick<Roster, "revokedBy" | "origin">,
  ) {}

  /** A uniform call is never repeated, and so has no `calls`. */
  reserve(calls?: number): number {
    for (const [seq, earlier] of [...this.retries].sort(([a], [b]) => a - b)) {
      this.retries.delete(seq);
      if (earlier === calls) return seq;
      // The rank has gone on to something else. Its vote stands, and it needs no answer.
      this.open.delete(seq);
    }
    const seq = this.next++;
    this.open.add(seq);
    return seq;
  }

  /** Resolves with the decision, once the deaths in it are known to this rank. */
  vote(seq: number, calls: number, flag: number): Promise<Vote> {
    const { channel, id } = this;
    const { actor, self } = channel;
    if (actor.isExpelled) return Promise.reject(new ExpelledError());
    const vote: Vote = {
      calls,
      flag,
      failed: [...channel.failed],
      acked: union(channel.failed.slice(0, channel.acked), [...channel.blanks]),
      absent: [],
      left: [],
      revoked: channel.isRevoked,
      have: Math.min(...this.open),
    };
    const { promise, resolve, reject } = Promise.withResolvers<Vote>();
    const listener = (news: ToActor): void => {
      const isOurs = news.type === "decided" && news.series === id && news.seq === seq;
      if (!isOurs && news.type !== "expelled") return;
      self.listeners.delete(listener);
      actor.otherWaits--;
      const decision = isOurs ? news.decision : undefined;
      for (const rank of decision ? deadIn(decision) : []) self.bury(channel.actorOf(rank));
      if (actor.isExpelled) return reject(new ExpelledError());
      if (decision === undefined) {
        this.retries.set(seq, calls);
        return reject(new NoQuorumError());
      }
      this.open.delete(seq);
      resolve(decision);
    };
    self.listeners.add(listener);
    actor.otherWaits++;
    actor.tell({ type: "vote", series: id, seq, vote, roster: this.roster() });
    actor.port.expect();
    return promise;
  }

  abstain(below: number): void {
    this.channel.actor.tell({ type: "abstain", series: this.id, below, roster: this.roster() });
  }

  private roster(): Roster | undefined {
    if (this.needsRoster === "no") return undefined;
    if (this.needsRoster === "once") this.needsRoster = "no";
    const { roll: { actors }, settings: { partitions } } = this.channel;
    return { actors, partitions, ...this.rules };
  }
}

function deadIn({ absent, failed }: Vote): number[] {
  return union(absent, failed).toSorted((a, b) => a - b);
}

/**
 * `agree` and `shrink` share a series that survives a revoke. `validate` and uniform calls have
 * their own, since after a revoke some ranks have made such a call and others never will.
 */
export class Agreeing {
  /** Collectives that are called meanwhile wait for this. */
  validating: Promise<unknown> | undefined;
  private readonly main: Ballots;
  private readonly validations: Ballots;
  private readonly uniforms: Ballots;
  private uniformWork: Promise<unknown> = Promise.resolve();

  constructor(private readonly channel: Channel, origin?: Roster["origin"]) {
    const { context } = channel;
    this.main = new Ballots(channel, context, { origin });
    this.validations = new Ballots(channel, context + 1, { revokedBy: context });
    this.uniforms = new Ballots(channel, context + 2, { revokedBy: context });
  }

  async agree(flag: number | boolean): Promise<number | boolean> {
    const { decision } = await this.decide(AGREE, Number(flag) >>> 0);
    const agreed = typeof flag === "boolean" ? (decision.flag & 1) === 1 : decision.flag;
    const acked = new Set(decision.acked);
    const unacked = decision.absent.filter((rank) => !acked.has(rank)).sort((a, b) => a - b);
    if (unacked.length > 0) throw this.channel.raised(new ProcFailedError(unacked, agreed));
    return agreed;
  }

  async shrink(): Promise<{ channel: Channel; origin: Roster["origin"] }> {
    const { self, roll, context, settings } = this.channel;
    const deciding = this.decide(SHRINK, 0);
    this.main.needsRoster = "always";
    const { decision, seq } = await deciding;
    const dead = deadIn(decision);
    this.channel.tell(dead);
    const gone = new Set([...dead, ...decision.left]);
    const survivors = roll.with(roll.actors.filter((_, rank) => !gone.has(rank)));
    const channel = new Channel(self, survivors, deriveContext(context, seq, SHRINK), settings);
    return { channel, origin: { series: context, seq } };
  }

  validate(): Promise<number[]> {
    const promise = this.blankTheDead(this.validating);
    const settled = promise.catch(() => {}).then(() => {
      if (this.validating === settled) this.validating = undefined;
    });
    this.validating = settled;
    return settled.then(() => promise);
  }

  /** Runs `work`, and then gives all ranks one outcome. */
  async uniformly<T>(work: () => Promise<T>, undo: (result: T) => void): Promise<T> {
    const { channel } = this;
    const seq = this.uniforms.reserve();
    const working = Promise.allSettled([work()]);
    const voting = working.then(([{ status }]) =>
      [this.uniforms.vote(seq, 0, status === "fulfilled" ? 1 : 0)] as const
    );
    this.uniformWork = Promise.all([this.uniformWork, voting]).then(() => {});
    const decision = await (await voting)[0];
    const [own] = await working;
    if (own.status === "fulfilled") {
      if (decision.flag === 1 && !decision.revoked) return own.value;
      undo(own.value);
    }
    if (decision.revoked) throw this.revokedError();
    const dead = deadIn(decision).filter((rank) => !channel.blanks.has(rank));
    if (dead.length > 0) throw channel.raised(new ProcFailedError(dead));
    if (own.status === "rejected") throw own.reason;
    throw new SkeinError("COLLECTIVE_FAILED", "The collective failed on another rank");
  }

  private async decide(call: number, flag: number): Promise<{ decision: Vote; seq: number }> {
    if (this.channel.isFreed) throw this.channel.obstacle();
    // In its turn among the collectives that are waiting for a `validate`.
    if (this.validating) this.validating.then(() => this.leaveUniformCalls());
    else this.leaveUniformCalls();
    const seq = this.main.reserve(call);
    const decision = await this.main.vote(seq, call, flag);
    if (decision.calls !== call) {
      throw new SkeinError("MISMATCH", "Some ranks called agree() where others called shrink()");
    }
    return { decision, seq };
  }

  private async blankTheDead(earlier: Promise<unknown> | undefined): Promise<number[]> {
    const { channel } = this;
    if (earlier !== undefined) await earlier;
    const obstacle = channel.obstacle();
    if (obstacle !== undefined) throw obstacle;
    for (const call of channel.sequence.calls.values()) call.fail(validated());
    this.leaveUniformCalls();
    const seq = this.validations.reserve(0);
    const decision = await this.validations.vote(seq, 0, 0);
    if (decision.revoked) throw this.revokedError();
    const dead = deadIn(decision);
    channel.tell(dead);
    channel.blank(dead, seq + 1);
    return dead;
  }

  /** After a failure, another rank may be waiting in a uniform call that this one never made. */
  private leaveUniformCalls(): void {
    if (this.channel.settings.uniform === "local") return;
    const below = (Math.floor(this.uniforms.next / UNIFORM_BLOCK) + 1) * UNIFORM_BLOCK;
    this.uniforms.next = below;
    this.uniformWork.then(() => this.uniforms.abstain(below));
  }

  /** The decision may have overtaken the notice. */
  private revokedError(): Error {
    this.channel.revoke();
    return new RevokedError();
  }
}
