/**
 * Starts the collectives of one communicator, window or file, and implements `validate`.
 *
 * A uniform collective has one outcome on all survivors: each rank runs its part, then votes on
 * whether that worked, and undoes its result unless all did. A collective that is called during
 * `validate` waits for it, so all ranks run that collective over the same set of blanks.
 */
import { ignore } from "../../collectives/call.ts";
import type { Exchange } from "../../collectives/exchange.ts";
import { barrier } from "../../collectives/shared/algorithms.ts";
import {
  isQuickOperator,
  MAX_QUICK_LENGTH,
  reduceAtOnce,
} from "../../collectives/shared/at_once.ts";
import { type CallName, stampOf } from "../../collectives/stamp.ts";
import { ProcFailedError, RevokedError, SkeinError } from "../../wire/errors.ts";
import { never, quietly } from "../promises.ts";
import { AgreementSeries, deadIn } from "./agreement_series.ts";
import { type CommState, validated } from "./comm_state.ts";

/** This rank's part in one collective. */
export type Algorithm<T> = (exchange: Exchange) => Promise<T>;
export type Undo<T> = (result: T) => void;

/**
 * Uniform calls are numbered in blocks of this size, and every other agreement starts a new block.
 * Ranks that made different numbers of uniform calls before a failure are then in step again.
 */
const UNIFORM_BLOCK = 2 ** 26;

const BARRIER = stampOf("barrier");

export class CollectiveRunner {
  /** Set while a `validate` is under way. Collectives wait for it. */
  private validating: Promise<unknown> | undefined;
  private readonly validations: AgreementSeries;
  private readonly uniforms: AgreementSeries;
  /** Resolves once this rank has voted in all the uniform calls that it has started. */
  private uniformWork: Promise<unknown> = Promise.resolve();

  /** The stamp of the last small allreduce. */
  private last = { op: "", length: 0, stamp: 0 };

  constructor(readonly state: CommState) {
    const { context, revokeContext: revokedBy } = state;
    this.validations = new AgreementSeries(state, context + 1, { revokedBy });
    this.uniforms = new AgreementSeries(state, context + 2, { revokedBy });
  }

  /**
   * Runs the next collective. Arguments are checked inside `algorithm`, so that one rank's mistake
   * reaches the others.
   *
   * @param stamp Summarises the call and its arguments, so that mismatched calls are detected.
   * @param undo Makes the call uniform. It releases this rank's result if another rank failed.
   */
  run<T>(
    name: CallName,
    algorithm: Algorithm<T>,
    undo?: Undo<T>,
    stamp = stampOf(name),
  ): Promise<T> {
    const { state } = this;
    if (state.caller.io.step?.(name)) return never();
    state.actor.endpoint.poll(true);
    const promise = this.validating?.then(() => this.start(stamp, algorithm, undo)) ??
      this.start(stamp, algorithm, undo);
    state.actor.endpoint.expect();
    return quietly(promise);
  }

  barrier(): Promise<void> {
    const { sequence } = this.state;
    if (!this.mayEndAtOnce() || !sequence.meet(BARRIER, undefined)) {
      return this.run("barrier", barrier);
    }
    sequence.end(BARRIER);
    return Promise.resolve();
  }

  /** The result of an allreduce, if it can be had at once. Otherwise the call has yet to be `run`. */
  allreduceAtOnce(data: unknown, op: unknown, into: unknown): number | Float64Array | undefined {
    const isArray = data instanceof Float64Array;
    const isSmall = isArray
      ? data.length <= MAX_QUICK_LENGTH &&
        (into === undefined || into instanceof Float64Array && into.length === data.length)
      : typeof data === "number" && into === undefined;
    if (!isSmall || !isQuickOperator(op) || !this.mayEndAtOnce()) return undefined;
    const { sequence } = this.state;
    const length = isArray ? data.length : -1;
    if (op !== this.last.op || length !== this.last.length) {
      this.last = { op, length, stamp: stampOf("allreduce", -1, op, data) };
    }
    const block = sequence.meet(this.last.stamp, data as number | Float64Array);
    if (block === undefined) return undefined;
    const result = isArray
      ? into as Float64Array ?? new Float64Array(length)
      : reduceAtOnce(block, sequence.next, op, 0);
    for (let at = 0; at < length; at++) {
      (result as Float64Array)[at] = reduceAtOnce(block, sequence.next, op, at);
    }
    sequence.end(this.last.stamp);
    return result;
  }

  /** Runs a reduction. Its operator and the shape of its `data` must match on all ranks too. */
  reduction<T>(name: CallName, op: unknown, data: unknown, run: Algorithm<unknown>): Promise<T> {
    return this.run(name, run as Algorithm<T>, undefined, stampOf(name, -1, op, data));
  }

  /** Agrees on the dead and turns them into blanks, after any earlier `validate` has ended. */
  validate(): Promise<number[]> {
    const promise = this.agreeOnBlanks(this.validating);
    const ended = promise.catch(() => {}).then(() => {
      if (this.validating === ended) this.validating = undefined;
    });
    this.validating = ended;
    return ended.then(() => promise);
  }

  /** Calls `leaveUniformCalls`, in its turn among the collectives that wait for a `validate`. */
  beforeAgreement(): void {
    if (this.validating) this.validating.then(() => this.leaveUniformCalls());
    else this.leaveUniformCalls();
  }

  /** The simulator, which has a step for each call, always takes the long way. */
  private mayEndAtOnce(): boolean {
    const { state } = this;
    if (state.sequence.local?.block === undefined || state.caller.io.step !== undefined) {
      return false;
    }
    state.actor.endpoint.poll(true);
    return this.validating === undefined && state.settings.uniform !== "coll" && !state.isFreed;
  }

  private start<T>(stamp: number, algorithm: Algorithm<T>, undo?: Undo<T>): Promise<T> {
    const { state } = this;
    const blocker = state.blockingError();
    if (blocker !== undefined) return Promise.reject(blocker);
    if (undo === undefined && state.settings.uniform !== "coll") {
      return state.sequence.run(stamp, algorithm);
    }
    return this.uniformly(() => state.sequence.run(stamp, algorithm), undo ?? ignore);
  }

  /** Runs `work`, and then gives all ranks one outcome. */
  private async uniformly<T>(work: () => Promise<T>, undo: Undo<T>): Promise<T> {
    const { state } = this;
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
    const dead = deadIn(decision).filter((rank) => !state.blanks.has(rank));
    if (dead.length > 0) throw state.raised(new ProcFailedError(dead));
    if (own.status === "rejected") throw own.reason;
    throw new SkeinError("COLLECTIVE_FAILED", "The collective failed on another rank");
  }

  private async agreeOnBlanks(earlier: Promise<unknown> | undefined): Promise<number[]> {
    const { state } = this;
    if (earlier !== undefined) await earlier;
    const blocker = state.blockingError();
    if (blocker !== undefined) throw blocker;
    for (const call of state.sequence.calls.values()) call.fail(validated());
    this.leaveUniformCalls();
    const seq = this.validations.reserve(0);
    const decision = await this.validations.vote(seq, 0, 0);
    if (decision.revoked) throw this.revokedError();
    const dead = deadIn(decision);
    state.markReported(dead);
    state.blank(dead, seq + 1);
    return dead;
  }

  /**
   * Moves to the next block of numbers, and abstains from the rest of this one. After a failure,
   * another rank may be waiting in a uniform call that this rank never made.
   */
  private leaveUniformCalls(): void {
    const below = (Math.floor(this.uniforms.next / UNIFORM_BLOCK) + 1) * UNIFORM_BLOCK;
    this.uniforms.next = below;
    const { isRevoked, settings, caller } = this.state;
    if (settings.uniform === "local" && (isRevoked || caller.dead.length === 0)) return;
    this.uniformWork.then(() => this.uniforms.abstain(below));
  }

  /**
   * A decision can report a revoke before the revoke's own notice arrives, so it is recorded here.
   */
  private revokedError(): Error {
    this.state.revoke();
    return new RevokedError();
  }
}
