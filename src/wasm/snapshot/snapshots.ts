/**
 * One rank's part in taking snapshots. Any rank that finds one due tells rank 0, which has all ranks
 * stop. They then send it their tallies, round after round, until its `Cut` says to save or give up.
 */
import type { Communicator } from "../../mpi/comm/communicator.ts";
import { stateOf } from "../../mpi/comm/point_to_point.ts";
import { listen } from "../../mpi/comm/requests.ts";
import { quietly } from "../../mpi/promises.ts";
import { orUndefined } from "../../wire/errors.ts";
import type { Guard } from "../module/gate.ts";
import type { Binding } from "../mpi/binding.ts";
import { firstUnfinished } from "../mpi/collective_count.ts";
import type { RestingCall } from "../mpi/dispatch.ts";
import { Cut, type Firsts, type Goals, type Tally, type Verdict } from "./cut.ts";
import type { SavedRank } from "./format.ts";
import { countCalls, forgetBefore } from "./saved_calls.ts";

/** Says when snapshots are due, and stores them: a resilient program's rank, or a pool's worker. */
export interface Keeper {
  dueInMs(): number;
  /** Aborted when the host is about to leave. A snapshot is then due, even if the module only waits. */
  leaving: AbortSignal;
  /** Is called every `LOOK_MS` while the module computes. It may return something to wait for. */
  look?(): Promise<void> | undefined;
  /** Returns a promise if some of what the module has printed has yet to reach its reader. */
  flush?(): Promise<void> | undefined;
  /** What keeps it from storing a rank that uses this much memory, if anything does. */
  refusal(bytes: number): string | undefined;
  /** Collective. It must use what `capture` gives before anything else can run. */
  save(capture: () => SavedRank): Promise<void>;
}

/** The rank that is saved. */
export interface Subject {
  /** Whether its loops call the gate. Otherwise only its calls can. */
  hasTicks: boolean;
  resting(): RestingCall | undefined;
  /** Resolves to what keeps it from being saved, if anything does. */
  prepare(): Promise<string | undefined>;
  save(firsts: Firsts): SavedRank;
}

/** How often a module that computes looks for news. */
const LOOK_MS = 10;
/** The user is told why, once a snapshot is this late. */
const OVERDUE_MS = 10_000;
/** How much may be copied for replays between two looks, which bounds their cost. */
const REPLAY_BYTES = 256 * 1024;
/** A snapshot lets the ranks forget freed communicators, so one is due after this many new ones. */
const MOST_NEW_COMMS = 20_000;

export class Snapshots implements Guard {
  /** For the rounds. */
  readonly control: Communicator;
  /** For the word that a try begins, and the barrier that ranks enter as they end. */
  private readonly bell: Communicator;
  private readonly cut = new Cut();
  /** How many tries have ended, how many this rank has asked for, and how many it has heard of. */
  private ended = 0;
  private asked = 0;
  private heard = 0;
  private onHeard = (): void => {};
  /** Set during a try. */
  private goals: Goals | undefined = undefined;
  private hasEnded = false;
  private haveAllEnded = false;
  /** How many communicators were left by the last cut. */
  private keptComms: number;
  private nextLookMs = 0;
  private notBeforeMs = 0;
  private failingSinceMs: number | undefined = undefined;

  constructor(
    private readonly mpi: Binding,
    private readonly keeper: Keeper,
    private readonly subject: Subject,
  ) {
    const { world } = mpi;
    this.keptComms = mpi.state.counted.size;
    this.control = world.createGroup(world.group, { tag: "snapshots" });
    this.bell = world.createGroup(world.group, { tag: "bell" });
  }

  /** Takes snapshots until the modules of all ranks have ended. */
  async serve(): Promise<void> {
    const { mpi: { gate }, keeper } = this;
    gate.guard = this;
    gate.isAlert = true;
    keeper.leaving.addEventListener("abort", this.ask);
    let deafness: { error: unknown } | undefined;
    this.listen().catch((error) => {
      deafness = { error };
      this.onHeard();
    });
    for (;; this.ended++) {
      const isUrgent = keeper.leaving.aborted && performance.now() >= this.notBeforeMs;
      if (isUrgent || this.haveAllEnded) this.ask();
      while (this.heard <= this.ended) {
        if (deafness !== undefined) throw deafness.error;
        await new Promise<void>((resolve) => this.onHeard = resolve);
      }
      if (await this.tryOnce()) return;
      this.goals = undefined;
      this.nextLookMs = 0;
      // The module runs within this call, and may find the next snapshot due.
      queueMicrotask(() => gate.review());
    }
  }

  moduleEnded(): void {
    this.hasEnded = true;
    this.mpi.gate.rest();
    this.bell.barrier().then(() => {
      this.haveAllEnded = this.control.rank === 0;
      if (this.haveAllEnded) this.ask();
    }, () => {});
  }

  /** Makes `serve` reject. */
  close(): void {
    this.keeper.leaving.removeEventListener("abort", this.ask);
    for (const comm of [this.control, this.bell]) stateOf(comm).abandon();
  }

  holds(): boolean {
    const { goals } = this;
    if (goals === undefined || this.hasEnded) return goals !== undefined;
    for (const [id, goal] of goals) {
      const comm = this.mpi.state.counted.get(id);
      if (comm === undefined || firstUnfinished(comm.collectives) < goal) return false;
    }
    return true;
  }

  look(): Promise<void> | undefined {
    const nowMs = performance.now();
    if (nowMs < this.nextLookMs) return undefined;
    const { mpi, keeper } = this;
    const isUrgent = keeper.leaving.aborted ||
      mpi.state.counted.size > this.keptComms + MOST_NEW_COMMS;
    const dueInMs = Math.max(isUrgent ? 0 : keeper.dueInMs(), this.notBeforeMs - nowMs);
    if (dueInMs <= 0) this.ask();
    if (!this.subject.hasTicks && keeper.dueInMs() < -OVERDUE_MS) {
      mpi.host.notify(
        `warning: a snapshot is late, since this program can stop only in its calls. Build it again with this "skein cc", and its loops can stop too`,
      );
    }
    this.nextLookMs = nowMs + (dueInMs <= 0 ? LOOK_MS : Math.min(LOOK_MS, dueInMs));
    mpi.replayBytes = REPLAY_BYTES;
    const isQuiet = this.heard === this.ended && this.isBellSilent();
    return isQuiet ? keeper.look?.() : mpi.host.pause();
  }

  lookBeforeMpi(): Promise<void> | undefined {
    this.mpi.gate.isAlert = this.goals !== undefined || !this.subject.hasTicks;
    // Lines keep their order between ranks only if each is out before the next message leaves.
    return (this.control.size > 1 ? this.keeper.flush?.() : undefined) ?? this.look();
  }

  /** It also takes in what has arrived. After a death it raises, which is no silence either. */
  private isBellSilent(): boolean {
    return orUndefined(() => this.bell.iprobe() === undefined) === true;
  }

  /** Asks for a try, unless one is under way. */
  private readonly ask = (): void => {
    if (this.asked > this.ended || this.heard > this.ended) return;
    this.asked = this.ended + 1;
    if (this.bell.rank === 0) this.hear(this.asked);
    else quietly(this.bell.send(this.asked, { dest: 0 }));
  };

  /** Ends only by rejecting. */
  private async listen(): Promise<never> {
    for (;;) {
      const { source } = await listen(stateOf(this.bell));
      this.hear((await this.bell.recv<number>({ source })).data);
    }
  }

  private hear(tries: number): void {
    const { bell } = this;
    if (tries <= this.heard) return;
    this.heard = tries;
    for (let dest = 1; dest < bell.size && bell.rank === 0; dest++) {
      quietly(bell.send(tries, { dest }));
    }
    this.onHeard();
  }

  /** Resolves to whether the program has ended. */
  private async tryOnce(): Promise<boolean> {
    const { mpi: { gate, host }, control } = this;
    this.goals = new Map();
    gate.isAlert = true;
    for (;;) {
      const tallies = await control.gather(await this.tally(), { root: 0 });
      const verdict = await this.announce(tallies && this.cut.judge(tallies, performance.now()));
      if (verdict.type === "end") return true;
      if (verdict.type !== "count") {
        const failure = verdict.type === "save" ? await this.save(verdict.firsts) : verdict;
        if (failure === undefined) this.failingSinceMs = undefined;
        else this.postpone(failure);
        return false;
      }
      this.goals = verdict.goals[control.rank];
      gate.review();
      if (verdict.pauseMs > 0) await host.sleep(verdict.pauseMs);
    }
  }

  private async tally(): Promise<Tally> {
    const { mpi, keeper, subject } = this;
    for (let flushing; mpi.gate.isStopped && (flushing = keeper.flush?.());) await flushing;
    const { isStopped } = mpi.gate;
    return { isStopped, hasEnded: this.hasEnded, ...countCalls(mpi, subject.resting()) };
  }

  private announce<T>(value: T | undefined): Promise<T> {
    return this.control.bcast(value, { root: 0 });
  }

  /** Resolves to a verdict if some rank cannot be saved. */
  private async save(firsts: Firsts): Promise<Verdict & { type: "giveUp" } | undefined> {
    const { mpi, control, subject } = this;
    forgetBefore(mpi, firsts);
    this.keptComms = mpi.state.counted.size;
    const obstacles = await control.gather(await subject.prepare(), { root: 0 }) ?? [];
    const rank = obstacles.findIndex((obstacle) => obstacle !== undefined);
    const who = control.size > 1 ? `rank ${rank}` : "the program";
    const failure = await this.announce(
      rank < 0 ? undefined : this.cut.giveUp(`${who} ${obstacles[rank]}`),
    );
    if (failure === undefined) await this.keeper.save(() => subject.save(firsts));
    return failure;
  }

  private postpone({ obstacle, retryMs }: Verdict & { type: "giveUp" }): void {
    const nowMs = performance.now();
    this.notBeforeMs = nowMs + retryMs;
    this.failingSinceMs ??= nowMs;
    if (nowMs - this.failingSinceMs < OVERDUE_MS && !this.keeper.leaving.aborted) return;
    this.mpi.host.notify(`warning: no snapshot can be taken for now: ${obstacle}`);
  }
}
