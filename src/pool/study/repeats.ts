/**
 * The backlog of a study. It hands out the repeats of a few rows at a time, lowest row first, and gives
 * each finished row's value to the backlog of the rows. Pure.
 *
 * A row's repeats are folded in order, and the row stops at the first with which it meets its
 * targets. Repeats beyond that one are dropped, so its value does not depend on who ran what.
 */
import { pack, unpack } from "../../collectives/bundle.ts";
import { formatEstimate } from "../../stats/estimates.ts";
import { clone, decode, encode, type Payload } from "../../wire/codec.ts";
import { messageOf, show } from "../../wire/errors.ts";
import { POOL_WINDOW_BYTES, POOL_WINDOW_TASKS } from "../../wire/limits.ts";
import { type CommandResult, numbersOfCommand } from "../commands/command_result.ts";
import {
  type Backlog,
  type Demand,
  OrderedBacklog,
  type Range,
  type TaskResult,
} from "../master/backlog.ts";
import type { JobSpec } from "../protocol.ts";
import {
  addRepeat,
  emptyTally,
  hopelessField,
  type RowTally,
  shortfall,
  valueOfRow,
} from "./row_tally.ts";
import { describeTarget, holds, repeatOf, rowOf, type Study, targetFor, taskOf } from "./study.ts";

/** What a snapshot, and so a journal, has of the rows that are under way. */
export interface SavedRepeats {
  received: number;
  rows: { row: number; tally: RowTally; window: Uint8Array }[];
}

interface OpenRow {
  tally: RowTally;
  repeats: OrderedBacklog;
  /** How many repeats the row seems to need. It only guides what is handed out. */
  wanted: number;
}

/** A guess from few repeats is rough, so a row asks for at most this many times as many. */
const MAX_GROWTH = 4;
/** After this many repeats, a mean that cannot be told from zero is worth a warning. */
const ZERO_CHECK_REPEATS = 100;

export class Repeats implements Backlog {
  /** How many results have come, those that were not needed included. It never falls. */
  received = 0;
  /** Why the study cannot go on, if its options do not fit its values. */
  mistake: string | undefined;
  private readonly study: Study;
  /** A row that has failed stays here, so that a later run goes on from the repeat that failed. */
  private readonly open = new Map<number, OpenRow>();
  private readonly warnedFields = new Set<string>();

  constructor(
    private readonly rows: OrderedBacklog,
    private readonly spec: Pick<JobSpec, "study" | "command">,
    private readonly warn: (text: string) => void,
  ) {
    this.study = spec.study!;
  }

  get unleased(): number {
    let count = this.rows.unleased * this.firstWanted;
    for (const [, { repeats, wanted }] of this.unfinished()) {
      count += Math.max(0, wanted - (repeats.total - repeats.unleased));
    }
    return count;
  }

  /** How many tasks count as finished. Without targets, that is all of a row that has ended. */
  get done(): number {
    if (this.study.targets.length > 0) return this.received;
    let count = this.rows.done * this.study.repeats;
    for (const [, { repeats }] of this.unfinished()) count += repeats.done;
    return count;
  }

  /** The lowest row that is under way. */
  get first(): { row: number; tally: RowTally } | undefined {
    const [[row, open] = []] = this.unfinished();
    return open && { row: row!, tally: open.tally };
  }

  isDone(task: number): boolean {
    const row = rowOf(task);
    return this.rows.isDone(row) || this.open.get(row)?.repeats.isDone(repeatOf(task)) === true;
  }

  take(size: number, demand: Demand): Range | undefined {
    const unfinished = this.unfinished();
    const waiting = unfinished.reduce((sum, [, { repeats }]) => sum + repeats.buffered.size, 0);
    const isFull = waiting >= POOL_WINDOW_TASKS ||
      waiting * demand.resultBytes >= POOL_WINDOW_BYTES;
    const takeFrom = (row: number, size: number, spare: number): Range | undefined => {
      const { repeats, wanted } = this.rowAt(row);
      repeats.limit = wanted + spare;
      const range = repeats.take(size, demand);
      return range && { start: taskOf(row, range.start), end: taskOf(row, range.end) };
    };
    for (const [row] of unfinished) {
      const range = takeFrom(row, size, 0);
      if (range !== undefined || isFull) return range;
    }
    for (let fresh; (fresh = this.rows.take(1, demand));) {
      const range = takeFrom(fresh.start, size, 0);
      if (range !== undefined) return range;
    }
    // A worker would be idle, so it runs a repeat that may turn out to be needed.
    for (const [row] of unfinished) {
      const range = takeFrom(row, 1, demand.workers);
      if (range !== undefined) return range;
    }
    return undefined;
  }

  record(task: number, result: TaskResult): void {
    const row = rowOf(task);
    if (row >= this.rows.total || this.isDone(task)) return;
    this.received++;
    this.rowAt(row).repeats.record(repeatOf(task), result);
    this.fold(row);
  }

  save(): SavedRepeats {
    const rows = [...this.open].filter(([row]) => row >= this.rows.folded);
    return {
      received: this.received,
      rows: rows.map(([row, { tally, repeats }]) => (
        { row, tally, window: pack(repeats.waitingValues(tally.repeats)) }
      )),
    };
  }

  /** Takes over what another master had, for each row as far as that is ahead. */
  adopt({ received, rows }: SavedRepeats): void {
    this.received = Math.max(this.received, received);
    for (const { row, tally, window } of rows) {
      if (this.rows.isDone(row)) continue;
      const open = this.rowAt(row);
      if (tally.repeats > open.tally.repeats) {
        open.tally = clone(tally);
        open.repeats.skipTo(tally.repeats);
        open.wanted = this.wantedBy(open.tally, shortfall(tally, this.study));
      }
      for (const part of unpack(window)) open.repeats.record(tally.repeats + part.from, part);
      this.fold(row);
    }
  }

  private get firstWanted(): number {
    const { targets, repeats, minRepeats } = this.study;
    return targets.length > 0 ? minRepeats : repeats;
  }

  private wantedBy({ repeats }: RowTally, factor: number): number {
    const guess = Math.ceil(repeats * Math.min(factor, MAX_GROWTH));
    return Math.min(this.study.repeats, Math.max(this.firstWanted, repeats + 1, guess));
  }

  /** Lowest first. */
  private unfinished(): [number, OpenRow][] {
    for (const row of this.open.keys()) if (row < this.rows.folded) this.open.delete(row);
    return [...this.open].filter(([row]) => !this.rows.isDone(row)).sort(([a], [b]) => a - b);
  }

  private rowAt(row: number): OpenRow {
    if (!this.open.has(row)) {
      const repeats = new OrderedBacklog(this.study.repeats);
      this.open.set(row, { tally: emptyTally(), repeats, wanted: this.firstWanted });
    }
    return this.open.get(row)!;
  }

  /** Adds the results that have come in order, until the row ends. */
  private fold(row: number): void {
    const { study, rows } = this;
    const open = this.rowAt(row);
    const { tally } = open;
    for (let result; (result = open.repeats.next());) {
      const failure = "message" in result ? result : this.add(tally, result);
      if (failure !== undefined) {
        const message = `Repeat ${tally.repeats}: ${failure.message}`;
        return rows.record(row, { ...failure, message });
      }
      if (tally.repeats === study.minRepeats) this.checkNames(row, tally);
      if (this.mistake !== undefined) return;
      const factor = study.targets.length > 0 ? shortfall(tally, study) : Infinity;
      if (tally.repeats === study.repeats || (tally.repeats >= study.minRepeats && factor <= 1)) {
        this.open.delete(row);
        return rows.record(row, encode(valueOfRow(tally, study)));
      }
      open.wanted = this.wantedBy(tally, factor);
      if (tally.repeats % ZERO_CHECK_REPEATS === 0) this.checkZero(row, tally);
    }
  }

  /** Returns why the value cannot be averaged, if it cannot. */
  private add(
    tally: RowTally,
    { format, bytes }: Payload,
  ): { message: string; tries: number } | undefined {
    try {
      const value = decode(format, bytes);
      addRepeat(tally, this.spec.command ? numbersOfCommand(value as CommandResult) : value);
      return undefined;
    } catch (error) {
      return { message: messageOf(error), tries: 1 };
    }
  }

  private checkNames(row: number, { numbers }: RowTally): void {
    const fields = [...numbers.keys()];
    const unknown = this.study.targets.find((target) =>
      target.field !== undefined && !fields.some((field) => holds(target.field, field))
    );
    if (unknown === undefined) return;
    this.mistake = `--target-error names ${
      show(unknown.field)
    }, but the numbers of row ${row} are ${fields.slice(0, 20).map(show).join(", ")}`;
  }

  private checkZero(row: number, tally: RowTally): void {
    const field = hopelessField(tally, this.study);
    if (field === undefined || this.warnedFields.has(field)) return;
    this.warnedFields.add(field);
    this.warn(
      `in row ${row}, ${show(field)} is ${formatEstimate(tally.numbers.get(field)!)} so far. ` +
        `A mean of zero never reaches a --target-error of ${
          describeTarget(targetFor(field, this.study)!)
        }, and the row would run all ${this.study.repeats} repeats. Give that field a target without %`,
    );
  }
}
