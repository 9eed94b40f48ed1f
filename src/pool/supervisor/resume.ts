/** Decides whether a journal is this job's, and what the job goes on from. */
import { pack, unpack } from "../../collectives/bundle.ts";
import { moveValuesToLog, stateOf, toSnapshot } from "../master/snapshot.ts";
import { MATH_REMEDY } from "../math/math.ts";
import type { JobFacts, Snapshot } from "../protocol.ts";
import type { ResultLog } from "../results/result_log.ts";
import { describeTarget, unitOf } from "../study/study.ts";
import type { Identity, Journal, JournalRecord } from "../journal/journal.ts";
import { counted } from "./progress_display.ts";

/**
 * Throws unless the journal's work holds for this job. Returns what has changed, if the user accepts
 * that. `inputsUpTo` gives what `inputs` would be if the job had only its first tasks.
 */
export function checkIdentity(
  journal: Journal,
  own: Identity,
  inputsUpTo: (count: number) => string,
  acceptsChanges: boolean,
): string | undefined {
  const stored = journal.stored!.identity;
  const [storedArgs, ownArgs] = [stored, own].map(({ args }) => JSON.stringify(args));
  const change = stored.source !== own.source
    ? "other code: the job's files have changed"
    : storedArgs !== ownArgs
    ? `other arguments: ${storedArgs}, not ${ownArgs}`
    : stored.env !== own.env
    ? "other variables after -x"
    : undefined;
  const refuse = (other: string): Error => journal.refuse(`it belongs to a run with ${other}`);
  if (change && !acceptsChanges) {
    throw refuse(`${change}. To keep its results all the same, give --accept-changes`);
  }
  if (stored.seed !== own.seed) throw refuse(`another seed: ${stored.seed}, not ${own.seed}`);
  if (flagsOf(stored) !== flagsOf(own)) {
    throw refuse(`other repeats: ${flagsOf(stored)}, not ${flagsOf(own)}`);
  }
  if (stored.total > own.total) {
    throw refuse(
      `other tasks or data: it has ${counted(stored.total, unitOf(own.study))}, and this run fewer`,
    );
  }
  if (stored.inputs !== (stored.total === own.total ? own.inputs : inputsUpTo(stored.total))) {
    throw refuse("other tasks or data. Tasks may be added only after the last");
  }
  if (stored.fingerprint !== own.fingerprint) {
    throw refuse(`an engine whose Math gives other bits. ${MATH_REMEDY}`);
  }
  return change;
}

/** The flags that decide which tasks a row has, and their random numbers. */
function flagsOf({ study, commonRandom }: Identity): string {
  const flags = (study?.targets ?? []).map((target) =>
    `--target-error ${target.field === undefined ? "" : `${target.field}=`}${
      describeTarget(target)
    }`
  );
  if (flags.length > 0) flags.push(`--min-repeats ${study!.minRepeats}`);
  if (study !== undefined) flags.push(`--repeat ${study.repeats}`);
  if (commonRandom) flags.push("--common-random");
  return flags.join(" ") || "none";
}

/** Older versions do not say so, and version 1 has a collected job's values as its total. */
function wasCollected({ isCollected, results, snapshot }: JournalRecord, facts: JobFacts): boolean {
  if (isCollected !== undefined || results !== undefined) return isCollected ?? true;
  const { total } = stateOf(snapshot!);
  return facts.isCollected && Array.isArray(total) && total.length === snapshot!.folded;
}

/** The journal's snapshot, with its results put into `log`. Throws if this job cannot use them. */
export function restore(
  journal: Journal,
  facts: JobFacts,
  log: ResultLog,
  hasChanged: boolean,
): Snapshot | undefined {
  const stored = journal.stored!;
  let { snapshot } = stored;
  if (snapshot === undefined) return undefined;
  if (wasCollected(stored, facts) !== facts.isCollected) {
    throw journal.refuse(`one run collects its values, and the other has a "reduce" or an "until"`);
  }
  if (stored.results !== undefined) {
    // A total cannot be taken back to an earlier task, but a list of values can.
    journal.restoreResults(log, facts.isCollected);
    if (log.length < snapshot.folded) {
      journal.say(
        `warning: the journal's results are damaged after the first ${
          counted(log.length, "task")
        }. The others run again`,
      );
      snapshot = cutBack(snapshot, log.length);
    }
  } else if (facts.isCollected) snapshot = moveValuesToLog(snapshot, log);
  else if (facts.isLogged && snapshot.folded > 0) {
    throw journal.refuse(
      `it has the total of ${
        counted(snapshot.folded, "task")
      } and not their values, since its run wrote none. Leave out --output, or start a new journal`,
    );
  }
  const state = hasChanged || stored.identity.total < facts.total ? stateOf(snapshot) : undefined;
  if (!state?.isOver) return snapshot;
  // The job may now go further. If `until` still holds, the master ends it at once.
  return toSnapshot(snapshot.folded, snapshot.done, {
    ...state,
    hasTotal: state.total !== undefined,
    isOver: false,
  });
}

/** The snapshot of a job without `reduce`, as it was after its first `folded` tasks. */
function cutBack(snapshot: Snapshot, folded: number): Snapshot {
  const { total: previews, failed } = stateOf(snapshot);
  return toSnapshot(folded, folded, {
    total: (previews as unknown[] | undefined)?.slice(0, folded) ?? [],
    hasTotal: false,
    failed: failed.filter(({ index }) => index < folded),
    window: pack([]),
    isOver: false,
  });
}

/** Throws if the snapshot has failed tasks that cannot be retried. Otherwise returns their number. */
export function countRetryable(journal: Journal, snapshot: Snapshot, facts: JobFacts): number {
  const { failed } = stateOf(snapshot);
  if (failed.length === 0 || facts.isCollected) return failed.length;
  throw journal.refuse(
    `task ${
      failed[0].index
    } cannot be retried, since the job's "reduce" or "until" has already passed it, and values are folded in order. Leave out --retry-failed, or start a new journal`,
  );
}

/** The snapshot with nothing folded. It keeps the results that were waiting for earlier ones. */
export function rewound(snapshot: Snapshot): Snapshot {
  const { window, repeats } = stateOf(snapshot);
  const waiting = unpack(window).map((part) => ({
    ...part,
    from: part.from + snapshot.folded,
  }));
  return toSnapshot(0, waiting.length, {
    total: [],
    hasTotal: false,
    failed: [],
    window: pack(waiting),
    ...repeats && { repeats },
    isOver: false,
  });
}
