/** The inside of a snapshot. Journals store it, so a change here needs a new journal version. */
import { pack } from "../../collectives/bundle.ts";
import { encode, fromBytes, toBytes } from "../../wire/codec.ts";
import { type FailedTask, type Snapshot, SUCCEEDED, THREW } from "../protocol.ts";
import type { ResultLog } from "../results/result_log.ts";
import { preview, PREVIEW_ITEMS } from "../status.ts";
import type { SavedRepeats } from "../study/repeats.ts";

export interface MasterState {
  /** The total of the folded tasks. With a result log, the previews of the first values. */
  total: unknown;
  hasTotal: boolean;
  failed: FailedTask[];
  /**
   * Results that wait for an earlier task's, packed by `pack`. Each part's `from` holds its task's
   * index minus `Snapshot.folded`.
   */
  window: Uint8Array;
  /** In a study, the rest is about its rows, and this has the repeats of those that are under way. */
  repeats?: SavedRepeats;
  /** Whether the job has ended with this total. */
  isOver: boolean;
}

export function toSnapshot(
  folded: number,
  done: number,
  { total, window, ...rest }: MasterState,
): Snapshot {
  // The total is encoded separately, so that a large plain one takes the codec's quick path.
  return { folded, done, bytes: toBytes({ ...rest, total: toBytes(total), window }) };
}

export function stateOf({ bytes }: Snapshot): MasterState {
  const state = fromBytes(bytes) as MasterState;
  return { ...state, total: fromBytes(state.total as Uint8Array) };
}

const MOVED_AT_ONCE = 1024;

/** Migrates a snapshot of journal version 1, in which a job without `reduce` kept all its values. */
export function moveValuesToLog(snapshot: Snapshot, log: ResultLog): Snapshot {
  const state = stateOf(snapshot);
  const values = state.total as unknown[];
  const messages = new Map(state.failed.map(({ index, message }) => [index, message]));
  for (let start = 0; start < values.length; start += MOVED_AT_ONCE) {
    const parts = values.slice(start, start + MOVED_AT_ONCE).map((value, at) => {
      const message = messages.get(start + at);
      return {
        from: 0,
        to: message === undefined ? SUCCEEDED : THREW,
        ...encode(message ?? value),
      };
    });
    log.append({ start, count: parts.length, bundle: pack(parts) });
  }
  const total = values.slice(0, PREVIEW_ITEMS + 1).map((value) => preview(value, 1));
  return toSnapshot(snapshot.folded, snapshot.done, { ...state, total });
}
