/** What the ranks of a resilient program know of its past, and how they combine that. */
import type { CheckpointId } from "../checkpoints/store.ts";

/** The program's past, as of the last epoch that got under way. */
export interface RecoveryHistory {
  /** The epoch's number, which is also the count of recoveries. It is -1 before the first. */
  epoch: number;
  /** The program, its size and its arguments. Checkpoint files belong to one identity. */
  identity: string;
  firstSize: number;
  /** The ids of the ranks that were alive in that epoch. */
  living: number[];
  /** The last epoch that made a checkpoint. */
  lastCheckpointEpoch: number;
}

/** What one rank knows at the start of an epoch. `merge` combines the reports of all ranks. */
export interface EpochReport {
  history?: RecoveryHistory;
  /** Each rank's id: its rank at the program's start. A replacement rank does not know them. */
  ids?: number[];
  checkpoint?: CheckpointId;
  setup?: CheckpointId;
  /** The ranks that have just been started in place of lost ones. */
  fresh: number[];
  /** Whether the survivors can go on from where they are. */
  canResume: boolean;
  nonce: number;
  /** The last failure that no death explains. It is quoted in the error if the program gives up. */
  cause?: string;
}

/** The history before the first epoch. */
export function firstHistory(program: string, firstSize: number, args: string[]): RecoveryHistory {
  const identity = JSON.stringify([program, firstSize, args]);
  const living = [...Array(firstSize).keys()];
  return { epoch: -1, identity, firstSize, living, lastCheckpointEpoch: 0 };
}

/** Combines two reports, keeping the newest history and the newest checkpoint. */
export function merge(a: EpochReport, b: EpochReport): EpochReport {
  const rating = ({ history }: EpochReport): number =>
    history ? history.epoch + history.lastCheckpointEpoch : -Infinity;
  const number = ({ checkpoint }: EpochReport): number => checkpoint?.number ?? 0;
  return {
    history: (rating(b) > rating(a) ? b : a).history,
    ids: a.ids ?? b.ids,
    checkpoint: (number(b) > number(a) ? b : a).checkpoint,
    setup: a.setup ?? b.setup,
    fresh: [...a.fresh, ...b.fresh],
    canResume: a.canResume && b.canResume,
    nonce: a.nonce,
    cause: a.cause ?? b.cause,
  };
}
