/** What the ranks of a resilient program know of its past, and how they combine that. */
import type { Past } from "../../program/rank/recovery_hooks.ts";
import type { CheckpointId } from "../checkpoints/store.ts";
import { earliest, type Pace, type Times } from "./pace.ts";

/** The program's past, as of the last epoch that got under way. Before the first, `epoch` is -1. */
export interface RecoveryHistory extends Past {
  /** How many epochs have begun with a repair, as opposed to only growing. */
  recoveries: number;
  /** The program, its size, its arguments and the run's name. A directory's files belong to one. */
  identity: string;
  firstSize: number;
  /** The ids of the ranks whose loss began the epoch. */
  lost: number[];
  /** The newest checkpoint that any epoch has started from, and the epoch in which it was taken. */
  progress: { checkpoint: number; epoch: number };
  /** How many epochs in a row have lost the same ranks, and taken at most one checkpoint. */
  repeats: number;
  /** Missing before the first epoch. */
  pace?: Pace;
}

/** What one rank knows at the start of an epoch. `merge` combines the reports of all ranks. */
export interface EpochReport {
  history?: RecoveryHistory;
  /** Each rank's id: its rank at the program's start. A replacement rank does not know them. */
  ids?: number[];
  /** In an elastic program, each rank gives only its own id, and this list comes in rank order. */
  ownIds: number[];
  checkpoint?: CheckpointId;
  setup?: CheckpointId;
  /** The ranks that have just been started in place of lost ones. */
  fresh: number[];
  /** Whether the survivors can go on from where they are. */
  canResume: boolean;
  /** Whether the ranks can all use their hosts' cache folders. */
  usesCache: boolean;
  nonce: number;
  times: Times;
  /** The last failure that no death explains. It is quoted in the error if the program gives up. */
  cause?: string;
}

/** The history before the first epoch. An elastic program's identity leaves its size out. */
export function firstHistory(
  program: string,
  firstSize: number,
  args: string[],
  isElastic: boolean,
  runName: string | undefined,
): RecoveryHistory {
  const named = runName === undefined ? [] : [runName];
  const identity = JSON.stringify([program, isElastic ? "elastic" : firstSize, args, ...named]);
  const living = [...Array(firstSize).keys()];
  const progress = { checkpoint: 0, epoch: 0 };
  return { epoch: -1, recoveries: 0, identity, firstSize, living, lost: [], progress, repeats: 0 };
}

/** The history of the next epoch, before its checkpoint has been found. */
export function nextHistory(
  past: RecoveryHistory,
  living: number[],
  lost: number[],
  isRepair: boolean,
): RecoveryHistory {
  // A death before the first epoch got under way counts as a recovery too.
  const isRecovery = lost.length > 0 || (isRepair && past.epoch >= 0);
  const epoch = Math.max(past.epoch + 1, Number(isRecovery));
  return { ...past, epoch, recoveries: past.recoveries + Number(isRecovery), living, lost };
}

/** Adds what the number of the checkpoint that `next` starts from says about the last epoch. */
export function withProgress(
  past: RecoveryHistory,
  next: RecoveryHistory,
  checkpoint: number,
): RecoveryHistory {
  const gain = checkpoint - past.progress.checkpoint;
  const isRepeat = gain <= 1 && next.lost.length > 0 && String(next.lost) === String(past.lost);
  const progress = gain > 0 ? { checkpoint, epoch: Math.max(0, next.epoch - 1) } : past.progress;
  return { ...next, progress, repeats: isRepeat ? past.repeats + 1 : 0 };
}

/** Combines two reports, keeping the newest history and the newest checkpoint. */
export function merge(a: EpochReport, b: EpochReport): EpochReport {
  const epoch = ({ history }: EpochReport): number => history?.epoch ?? -Infinity;
  const number = ({ checkpoint }: EpochReport): number => checkpoint?.number ?? 0;
  return {
    history: (epoch(b) > epoch(a) ? b : a).history,
    ids: a.ids ?? b.ids,
    ownIds: [...a.ownIds, ...b.ownIds],
    checkpoint: (number(b) > number(a) ? b : a).checkpoint,
    setup: a.setup ?? b.setup,
    fresh: [...a.fresh, ...b.fresh],
    canResume: a.canResume && b.canResume,
    usesCache: a.usesCache && b.usesCache,
    nonce: a.nonce,
    times: earliest(a.times, b.times),
    cause: a.cause ?? b.cause,
  };
}
