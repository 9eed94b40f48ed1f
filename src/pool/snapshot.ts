/** The inside of a snapshot. Journals store it, so a change here needs a new journal version. */
import { fromBytes, toBytes } from "../wire/codec.ts";
import type { FailedTask, Snapshot } from "./protocol.ts";

export interface MasterState {
  /** The fold of the prefix. */
  total: unknown;
  hasTotal: boolean;
  failed: FailedTask[];
  /** A bundle of later results, each `from` its distance after the prefix. */
  window: Uint8Array;
  /** The prefix is the whole job. */
  isOver: boolean;
}

export function toSnapshot(
  folded: number,
  done: number,
  { total, window, ...rest }: MasterState,
): Snapshot {
  // Encoded apart, so that a large plain total takes the codec's quick path.
  return { folded, done, bytes: toBytes({ ...rest, total: toBytes(total), window }) };
}

export function stateOf({ bytes }: Snapshot): MasterState {
  const state = fromBytes(bytes) as MasterState;
  return { ...state, total: fromBytes(state.total as Uint8Array) };
}
