/** A rank's side of agreement. Its node runs the protocol; the rank votes and gets the decision. */
import { ignore } from "../../collectives/call.ts";
import type { Exchange } from "../../collectives/exchange.ts";
import { NO_VOTE, union } from "../../ft/votes.ts";
import {
  checkInteger,
  ExpelledError,
  NoQuorumError,
  ProcFailedError,
  RevokedError,
  SkeinError,
} from "../../wire/errors.ts";
import { type ActorId, deriveContext } from "../../wire/ids.ts";
import type { Roster, ToActor, Vote } from "../../wire/messages.ts";
import { CommState, validated } from "./comm_state.ts";
import { never, quietly } from "./rank_state.ts";

/** Who is left of a communicator, and the context and origin of its successor. */
export interface ShrinkResult {
  dead: number[];
  survivors: ActorId[];
  context: number;
  origin: Roster["origin"];
}

const AGREE = 1;
const SHRINK = 2;
const REBUILD = 4;
/** Each agreement on a communicator opens a new block of numbers for its uniform calls. */
const UNIFORM_BLOCK = 2 ** 26;

/** One numbered series of agreements. */
class AgreementSeries {
  next = 0;
  /** The node must be told who takes part before the first vote, and may forget after `shrink`. */
  needsRoster: "once" | "always" | "no" = "once";
  /** Numbered, and not yet decided here. */
  private readonly open = new Set<number>();
  /** Given up for lack of a quorum, with the kind of call. The same call takes one up again. */
  private readonly retries = new Map<number, number>();

  constructor(
    private readonly channel: CommState,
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
  vote(seq: number, calls: number, flag: number, highFlag?: number): Promise<Vote> {
    const { channel, id } = this;
    const { actor, self } = channel;
    if (actor.isExpelled) return Promise.reject(new ExpelledError());
    const vote: Vote = {
      calls,
      flag,
      highFlag,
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
      actor.agreements--;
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
    actor.agreements++;
    actor.sendToNode({ type: "vote", series: id, seq, vote, roster: this.roster() });
    actor.endpoint.expect();
    return promise;
  }

  abstain(below: number): void {
    this.channel.actor.sendToNode({
      type: "abstain",
      series: this.id,
      below,
      roster: this.roster(),
    });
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
export class AgreementClient {
  /** Collectives that are called meanwhile wait for this. */
  validating: Promise<unknown> | undefined;
  private readonly main: AgreementSeries;
  private readonly validations: AgreementSeries;
  private readonly uniforms: AgreementSeries;
  private uniformWork: Promise<unknown> = Promise.resolve();

  constructor(private readonly channel: CommState, origin?: Roster["origin"]) {
    const { context, revokeContext: fate } = channel;
    this.main = new AgreementSeries(channel, context, { origin });
    this.validations = new AgreementSeries(channel, context + 1, { revokedBy: fate });
    this.uniforms = new AgreementSeries(channel, context + 2, { revokedBy: fate });
  }

  /** A rank on one `side` of an intercommunicator gets the AND of the other's flags. */
  agree(flag: number | boolean, side?: "low" | "high"): Promise<number | boolean> {
    try {
      if (typeof flag !== "boolean") checkInteger("A flag", flag, -(2 ** 31), 2 ** 32 - 1);
    } catch (error) {
      return this.channel.self.misuse(error);
    }
    return this.begin("agree", () => this.conjoin(flag, side));
  }

  private async conjoin(flag: number | boolean, side?: "low" | "high"): Promise<number | boolean> {
    const own = Number(flag) >>> 0;
    const { decision } = side === "high"
      ? await this.decide(AGREE, NO_VOTE.flag, own)
      : await this.decide(AGREE, own);
    const bits = side === "low" ? decision.highFlag ?? NO_VOTE.flag : decision.flag;
    const agreed = typeof flag === "boolean" ? (bits & 1) === 1 : bits;
    const acked = new Set(decision.acked);
    const unacked = decision.absent.filter((rank) => !acked.has(rank)).sort((a, b) => a - b);
    if (unacked.length > 0) throw this.channel.raised(new ProcFailedError(unacked, agreed));
    return agreed;
  }

  /** Agrees on who is gone, for a communicator that takes this one's place. */
  async census(call: "shrink" | "rebuild"): Promise<ShrinkResult> {
    const { roll, context } = this.channel;
    const deciding = this.decide(call === "shrink" ? SHRINK : REBUILD, 0);
    this.main.needsRoster = "always";
    const { decision, seq } = await deciding;
    const dead = deadIn(decision);
    this.channel.tell(dead);
    const gone = new Set([...dead, ...decision.left]);
    return {
      dead,
      survivors: roll.actors.filter((_, rank) => !gone.has(rank)),
      context: deriveContext(context, seq, SHRINK),
      origin: { series: context, seq },
    };
  }

  /**
   * Runs the next collective. Arguments are checked inside `algorithm`, so that one rank's mistake
   * reaches the others. With `undo` it has one outcome on all ranks.
   */
  collective<T>(
    name: string,
    stamp: number,
    algorithm: (exchange: Exchange) => Promise<T>,
    undo?: (created: T) => void,
  ): Promise<T> {
    const { channel } = this;
    if (channel.self.host.step?.(name)) return never();
    channel.actor.endpoint.poll();
    const promise = this.validating?.then(() => this.start(stamp, algorithm, undo)) ??
      this.start(stamp, algorithm, undo);
    promise.catch(ignore);
    channel.actor.endpoint.expect();
    return promise;
  }

  /** Starts an agreement as a step of the program. */
  begin<T>(name: string, start: () => Promise<T>): Promise<T> {
    if (this.channel.self.host.step?.(name)) return never();
    this.channel.actor.lastAgreement = name;
    this.channel.actor.endpoint.poll();
    return quietly(start());
  }

  validate(): Promise<number[]> {
    const promise = this.blankTheDead(this.validating);
    const settled = promise.catch(() => {}).then(() => {
      if (this.validating === settled) this.validating = undefined;
    });
    this.validating = settled;
    return settled.then(() => promise);
  }

  private start<T>(
    stamp: number,
    algorithm: (exchange: Exchange) => Promise<T>,
    undo: ((created: T) => void) | undefined,
  ): Promise<T> {
    const { channel } = this;
    const obstacle = channel.blockingError();
    if (obstacle !== undefined) return Promise.reject(obstacle);
    if (undo === undefined && channel.settings.uniform !== "coll") {
      return channel.sequence.run(stamp, algorithm);
    }
    return this.uniformly(() => channel.sequence.run(stamp, algorithm), undo ?? ignore);
  }

  /** Runs `work`, and then gives all ranks one outcome. */
  private async uniformly<T>(work: () => Promise<T>, undo: (result: T) => void): Promise<T> {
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

  private async decide(
    call: number,
    flag: number,
    highFlag?: number,
  ): Promise<{ decision: Vote; seq: number }> {
    if (this.channel.isFreed) throw this.channel.blockingError();
    // In its turn among the collectives that are waiting for a `validate`.
    if (this.validating) this.validating.then(() => this.leaveUniformCalls());
    else this.leaveUniformCalls();
    const seq = this.main.reserve(call);
    const decision = await this.main.vote(seq, call, flag, highFlag);
    if (decision.calls !== call) {
      throw new SkeinError(
        "MISMATCH",
        "The ranks called different ones of agree(), shrink() and rebuild()",
      );
    }
    return { decision, seq };
  }

  private async blankTheDead(earlier: Promise<unknown> | undefined): Promise<number[]> {
    const { channel } = this;
    if (earlier !== undefined) await earlier;
    const obstacle = channel.blockingError();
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
    const below = (Math.floor(this.uniforms.next / UNIFORM_BLOCK) + 1) * UNIFORM_BLOCK;
    this.uniforms.next = below;
    const { isRevoked, settings, self } = this.channel;
    if (settings.uniform === "local" && (isRevoked || self.dead.length === 0)) return;
    this.uniformWork.then(() => this.uniforms.abstain(below));
  }

  /** The decision may have overtaken the notice. */
  private revokedError(): Error {
    this.channel.revoke();
    return new RevokedError();
  }
}
