/**
 * The body's calls `checkpoint` and `checkpointIfDue`, and what follows a checkpoint when hosts
 * come or go.
 *
 * A rank whose host is leaving quits inside `checkpointIfDue`, once all ranks count the checkpoint
 * as complete. The others end the epoch there too, before their next step. So none is repeated.
 */
import type { Communicator } from "../../mpi/comm/communicator.ts";
import { never } from "../../mpi/promises.ts";
import type { RecoveryHooks } from "../../program/rank/recovery_hooks.ts";
import { toPieces } from "../../wire/codec.ts";
import { messageOf, RevokedError, show } from "../../wire/errors.ts";
import { findLoss } from "../../wire/losses.ts";
import { type Census, takeCensus } from "../checkpoints/census.ts";
import type { CheckpointManager, StagedPart } from "../checkpoints/checkpoint_manager.ts";
import type { Round } from "../checkpoints/store.ts";
import type { SavedState } from "./attempt.ts";
import type { Epoch } from "./epoch.ts";
import type { RollbackStrategy } from "./global_rollback.ts";
import { CheckpointInterval } from "./interval.ts";
import type { Policy } from "./options.ts";

/** What a checkpoint needs of the run of the body that asks for it. */
export interface Caller {
  strategy: RollbackStrategy;
  /** The body's communicators: the world first, and then those from `setup`. */
  comms: Communicator[];
  /** The rank's id. */
  id: number;
}

/** Encodes a rank's state. The large arrays in it are not copied. */
export function encodeState(saved: SavedState): Uint8Array[] {
  try {
    return toPieces(saved);
  } catch (error) {
    throw new TypeError(`The state cannot be checkpointed. ${messageOf(error)}`);
  }
}

export class Checkpointer {
  readonly interval: CheckpointInterval;
  isSaving = false;
  private hasSearched = false;

  /** `onSaved` is called after each checkpoint. */
  constructor(
    private readonly checkpoints: CheckpointManager,
    private readonly policy: Policy,
    private readonly hooks: RecoveryHooks,
    private readonly onSaved: (epoch: Epoch) => void,
  ) {
    this.interval = new CheckpointInterval(policy.checkpointIntervalMs);
  }

  /** Collective. It costs one small reduction if nothing is due. */
  async saveIfDue(caller: Caller, state: () => SavedState): Promise<boolean> {
    const { isLeaving, hasSpares } = this.news();
    const own = Number(this.interval.isDue() || isLeaving || hasSpares);
    // This is one of the body's own collectives, so that a replay comes to the same decision.
    if (await caller.comms[0].collectiveAs("checkpointIfDue", own, "max") === 0) return false;
    await this.save(caller, state(), true);
    return true;
  }

  /** Collective. With `handsOver`, the ranks of hosts that are leaving do not return from it. */
  async save(caller: Caller, state: SavedState, handsOver: boolean): Promise<void> {
    if (this.isSaving) throw new RangeError("Cannot checkpoint: the last one has not been awaited");
    const { checkpoints } = this;
    const startMs = performance.now();
    const pieces = encodeState(state);
    this.warnOfLosses(state);
    this.hooks.poll();
    using part = checkpoints.stage(caller.id, pieces);
    const number = checkpoints.number + 1;
    this.isSaving = true;
    try {
      await caller.strategy.checkpoint(
        number,
        (epoch) => this.saveIn(epoch, caller, number, part, handsOver),
      );
      this.interval.saved(startMs);
    } finally {
      this.isSaving = false;
    }
  }

  private async saveIn(
    epoch: Epoch,
    { strategy, comms }: Caller,
    number: number,
    { bytes, hasChanged }: StagedPart,
    handsOver: boolean,
  ): Promise<void> {
    const { checkpoints } = this;
    const own = { ...this.news(), ...checkpoints.twoLevel?.status, hasChanged };
    const counting = takeCensus(epoch, strategy.balance, own, "checkpoint");
    for (const comm of comms) comm.during({ action: "called checkpoint()" }, counting);
    const round: Round = await counting;
    if (round.isLeaving) {
      const all = await epoch.control.allgather(own.isLeaving);
      round.leavers = new Set(epoch.living.filter((rank) => all[rank]));
    }
    // A loop that starts with a checkpoint saves what it has just restored. That is no progress.
    if (round.hasChanged || round.isLeaving) await checkpoints.save(epoch, number, bytes, round);
    this.onSaved(epoch);
    if (round.isLeaving) {
      const quits = handsOver && (own.isLeaving === true || round.isStopping === true);
      await this.secure(epoch, round, quits);
    }
    const endsEpoch = round.isLeaving ? handsOver : round.hasSpares;
    if (!endsEpoch) return;
    // This may interrupt a slower rank's checkpoint. That is safe: the next epoch starts from the
    // newest checkpoint that any rank knows to be complete.
    epoch.break();
    throw new RevokedError();
  }

  /**
   * Waits until the checkpoint is on disk and all ranks know that it is complete, and then ends
   * this rank if it `quits`. The end of a leaving host's grace period ends these waits.
   */
  private async secure(epoch: Epoch, { isStopping }: Round, quits: boolean): Promise<void> {
    const { hooks, checkpoints: { twoLevel, directory, number } } = this;
    const writing = twoLevel?.flushed() ?? Promise.resolve(directory !== undefined);
    try {
      const isOnDisk = await epoch.control.allreduce(
        await (quits ? writing : epoch.race(writing)),
        "and",
      );
      if (isOnDisk && isStopping) hooks.notify("the program has saved its state");
    } catch (error) {
      if (!quits) throw error;
    }
    if (!quits) return;
    hooks.quit(`its host is leaving, and it has handed over at checkpoint ${number}`);
    return never();
  }

  private news(): Census {
    const { hooks, hooks: { news }, policy } = this;
    hooks.poll();
    const hasSpares = policy.elastic && news.spares > 0;
    return { isLeaving: news.signal.aborted, isStopping: news.isStopping, hasSpares };
  }

  /** At the first checkpoint, warns of a part of the state that a restore would not give back. */
  private warnOfLosses({ state, libraries }: SavedState): void {
    if (this.hasSearched) return;
    this.hasSearched = true;
    const roots = libraries.map(([name, saved]) => [`the state of ${show(name)}`, saved] as const);
    for (const [root, value] of [["state", state] as const, ...roots]) {
      const { path, what } = findLoss(value) ?? {};
      if (what === undefined) continue;
      const advice = "Keep plain data in the state, and make such objects from it after a restore";
      this.hooks.notify(`a checkpoint cannot keep ${root}${path}: it is ${what}. ${advice}`, what);
    }
  }
}
