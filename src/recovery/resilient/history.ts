/** What the ranks of a resilient program know of its past, and whether its policy lets it go on. */
import { nameRanks, SkeinError } from "../../wire/errors.ts";
import type { CheckpointId } from "../checkpoints/store.ts";
import type { Policy } from "./options.ts";

/** As of the last epoch that got under way. */
export interface RecoveryHistory {
  /** -1 before the first. */
  epoch: number;
  identity: string;
  firstSize: number;
  /** The ids that were alive. */
  living: number[];
  /** The last epoch that made a checkpoint. */
  lastCheckpointEpoch: number;
}

/** What one rank brings to a new epoch, or all together. */
export interface EpochReport {
  history?: RecoveryHistory;
  /** For each rank. A replacement does not know them. */
  ids?: number[];
  checkpoint?: CheckpointId;
  setup?: CheckpointId;
  /** The ranks of the replacements. */
  fresh: number[];
  /** Whether the survivors can go on from where they are. */
  canResume: boolean;
  nonce: number;
  /** The last error that came with no death. */
  cause?: string;
}

/** A rank that dies at the same place every time must not be replaced for ever. */
const MAX_RETRIES = 20;

/** The history before the first epoch. */
export function firstHistory(program: string, firstSize: number, args: string[]): RecoveryHistory {
  const identity = JSON.stringify([program, firstSize, args]);
  const living = [...Array(firstSize).keys()];
  return { epoch: -1, identity, firstSize, living, lastCheckpointEpoch: 0 };
}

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

export function unrecoverable(reason: string): SkeinError {
  return new SkeinError("UNRECOVERABLE", `Cannot recover: ${reason}`);
}

/** Throws unless the job may start the epoch that `next` describes. */
export function enforce(policy: Policy, next: RecoveryHistory, lost: number[], cause = "a revoke") {
  const { epoch, firstSize, living: { length: size }, lastCheckpointEpoch } = next;
  const { minSize, maxRecoveries, rollback } = policy;
  const what = lost.length > 0 ? `the loss of ${nameRanks(lost)}` : cause;
  const critical = lost.filter((id) => policy.critical.includes(id));
  if (critical.length > 0) {
    throw unrecoverable(`the policy calls the lost ${nameRanks(critical)} critical`);
  }
  if (size < (minSize < 1 ? minSize * firstSize : minSize)) {
    throw unrecoverable(`${size} of ${firstSize} ranks are alive, and "minSize" is ${minSize}`);
  }
  if (epoch > maxRecoveries) {
    throw unrecoverable(`"maxRecoveries" is ${maxRecoveries}, and now came ${what}`);
  }
  if (rollback !== "none" && epoch - lastCheckpointEpoch > MAX_RETRIES) {
    const retries = `${MAX_RETRIES} recoveries in a row`;
    throw unrecoverable(`${retries} reached no checkpoint. Last came ${what}`);
  }
}
