/**
 * A study runs each row of a table many times, and gives the means. Each run is a task, and is called
 * a repeat. Outside the master and the workers, a study looks like a job with one value for each row.
 */
import { MAX_REPEATS_OF_ROW } from "../../wire/limits.ts";

export interface Target {
  /** Missing if it is for every field that no other target names. */
  field?: string;
  /** The standard error to reach, or with `isRelative` its share of the mean's size. */
  error: number;
  isRelative: boolean;
}

/** Journals store it. */
export interface Study {
  /** How often each row is run, or with targets how often at most. */
  repeats: number;
  /** No row stops at its targets before this many. */
  minRepeats: number;
  targets: Target[];
}

/**
 * A repeat's task, whose index is also the number of its random stream. It depends on no option, so a
 * longer study begins with the same repeats as a shorter one. This can never change.
 */
export function taskOf(row: number, repeat: number): number {
  return row * MAX_REPEATS_OF_ROW + repeat;
}

export function rowOf(task: number): number {
  return Math.floor(task / MAX_REPEATS_OF_ROW);
}

export function repeatOf(task: number): number {
  return task % MAX_REPEATS_OF_ROW;
}

/** How messages name a task. */
export function taskName(task: number, study: Study | undefined): string {
  return study === undefined ? `task ${task}` : `repeat ${repeatOf(task)} of row ${rowOf(task)}`;
}

/** What a job has one value for. */
export function unitOf(study: Study | undefined): "task" | "row" {
  return study === undefined ? "task" : "row";
}

/** How many tasks a job of this many inputs has: `Infinity` if that depends on their values. */
export function taskCount(inputs: number, study: Study | undefined): number {
  if (study === undefined || inputs === 0) return inputs;
  return study.targets.length > 0 ? Infinity : inputs * study.repeats;
}

/** Whether `name` is that of the field, or of a list or an object that holds it. */
export function holds(name: string | undefined, field: string): boolean {
  return name !== undefined && field.startsWith(name) && /^([.[]|$)/.test(field.slice(name.length));
}

export function targetFor(field: string, { targets }: Study): Target | undefined {
  return targets.findLast((target) => holds(target.field, field)) ??
    targets.findLast((target) => target.field === undefined);
}

export function describeTarget({ error, isRelative }: Target): string {
  return isRelative ? `${Number((100 * error).toPrecision(12))}%` : String(error);
}

/** Whether the mean is too near zero for a relative target to make sense. */
export function mayBeZero(estimate: { mean: number; standardError: number }): boolean {
  return Math.abs(estimate.mean) < 3 * estimate.standardError;
}
