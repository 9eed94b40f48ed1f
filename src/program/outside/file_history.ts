/**
 * Lets a program's files go back to how they were at a snapshot, or at the program's start.
 *
 * A mark begins a period, which has a folder with the prior state of each path that was changed in
 * it. Those are written before the changes, so the history is whole whenever its process is killed.
 * Going back restores the periods, the latest first. Old periods are merged into the first.
 */
import * as fs from "node:fs";
import { uptime } from "node:os";
import { basename, join } from "node:path";
import { sha256 } from "../../runtime/storage/sha256.ts";
import type { ChangeWatcher } from "../../wasm/wasi/file_server.ts";
import { messageOf, orUndefined, SkeinError } from "../../wire/errors.ts";
import { headOf, PriorState } from "./prior_state.ts";

/** How many marks are kept beside the start. The checkpoints on disk may lag behind the latest. */
const KEPT_MARKS = 6;
/** The time of this file shows when the program last changed something, to within `STAMP_MS`. */
const STAMP = "changed";
const STAMP_MS = 1000;
/** A file that is younger than the stamp by more than this has been changed by someone else. */
const STAMP_SLACK_MS = 10_000;
/** Ends the name of a period's folder once nobody may go back to its start. */
const VOID = ".void";

interface Period {
  number: number;
  folder: string;
  priors: Map<string, PriorState>;
}

function refusal(problem: string): SkeinError {
  return new SkeinError("UNRECOVERABLE", `Cannot take the program's files back: ${problem}`);
}

function loadPeriod(folder: string): Period {
  const priors = fs.readdirSync(folder).flatMap((name) =>
    PriorState.load(join(folder, name)) ?? []
  );
  const number = parseInt(basename(folder));
  return { number, folder, priors: new Map(priors.map((prior) => [prior.head.path, prior])) };
}

export class FileHistory implements ChangeWatcher {
  private readonly periods: Period[];
  private stampedAtMs = -Infinity;
  /** The latest period that lacks a record, and why. */
  private gap: { number: number; cause: string } | undefined;

  /** `folder` may hold the history of an earlier run. */
  constructor(private readonly folder: string, private readonly notify: (text: string) => void) {
    fs.mkdirSync(join(folder, "0"), { recursive: true, mode: 0o700 });
    this.periods = fs.readdirSync(folder).filter((name) => /^\d/.test(name))
      .map((name) => loadPeriod(join(folder, name))).sort((a, b) => a.number - b.number);
    this.gap = orUndefined(() => JSON.parse(fs.readFileSync(join(folder, "gap"), "utf8")));
  }

  /** All paths that the program has changed, shallower ones first. */
  get changedPaths(): string[] {
    return [...new Set(this.periods.flatMap(({ priors }) => [...priors.keys()]))].sort();
  }

  get hasChanges(): boolean {
    return this.periods.some(({ priors }) => priors.size > 0);
  }

  willChange(path: string, start: number, end: number): void {
    const { number, folder, priors } = this.periods.at(-1)!;
    if (this.gap?.number === number) return;
    try {
      this.stamp();
      if (!priors.has(path)) priors.set(path, PriorState.begin(join(folder, sha256(path)), path));
      priors.get(path)!.keep(start, end);
    } catch (error) {
      this.noteGap(number, error);
    }
  }

  /** Returns the number of the present state. */
  mark(): number {
    const { periods } = this;
    const last = periods.at(-1)!;
    if (last.priors.size === 0 && this.gap?.number !== last.number) return last.number;
    // With the time in it, a number that a rollback has dropped is not given out again.
    const number = Math.max(last.number + 1, Math.floor(Date.now()));
    periods.push({ number, folder: join(this.folder, String(number)), priors: new Map() });
    try {
      fs.mkdirSync(periods.at(-1)!.folder);
      while (periods.length > KEPT_MARKS + 1) this.mergeOldest();
    } catch (error) {
      this.noteGap(number, error);
    }
    return number;
  }

  has(mark: number): boolean {
    return this.periods.some(({ number, folder }) => number === mark && !folder.endsWith(VOID));
  }

  /** Before an earlier run's changes are undone: throws if that would also undo someone else's. */
  checkUntouchedSince(mark: number): void {
    const stampMs = orUndefined(() => fs.statSync(join(this.folder, STAMP)).mtimeMs);
    if (stampMs === undefined) return;
    const undone = this.periods.filter(({ number }) => number >= mark);
    for (const path of undone.flatMap(({ priors }) => [...priors.keys()])) {
      const stats = orUndefined(() => fs.lstatSync(path));
      if (!stats?.isFile() || stats.mtimeMs <= stampMs + STAMP_SLACK_MS) continue;
      throw refusal(`${path} has changed since the run ended. Start without --resume`);
    }
    if (stampMs > Date.now() - 1000 * uptime()) return;
    this.notify(
      "warning: this host has started again since the program last wrote a file. If it had crashed or lost power, that file may lack what was written last",
    );
  }

  /** Returns how many bytes that has freed. */
  goBack(mark: number): number {
    const { periods, gap } = this;
    if (gap !== undefined && gap.number >= mark) {
      throw refusal(`their earlier contents could not be kept: ${gap.cause}`);
    }
    let freedBytes = 0;
    for (const period of periods) if (period.number > mark) this.makeVoid(period);
    while (periods.at(-1)!.number > mark) {
      freedBytes += this.undo(periods.at(-1)!);
      fs.rmdirSync(periods.pop()!.folder);
    }
    return freedBytes + this.undo(periods.at(-1)!);
  }

  private undo({ priors, folder }: Period): number {
    const sorted = [...priors.keys()].sort().map((path) => priors.get(path)!);
    let freedBytes = 0;
    for (const prior of sorted) {
      const { path, size } = prior.head;
      const present = headOf(path).size;
      if (!prior.fits(present)) throw refusal(`someone else has removed ${path}, or cut it short`);
      freedBytes += present - size;
    }
    for (const prior of sorted.toReversed()) prior.clear();
    for (const prior of sorted) {
      this.stamp();
      prior.restore();
    }
    for (const name of fs.readdirSync(folder)) fs.unlinkSync(join(folder, name));
    priors.clear();
    return freedBytes;
  }

  private mergeOldest(): void {
    const [first, next] = this.periods;
    this.makeVoid(next);
    for (const [path, prior] of next.priors) {
      if (first.priors.has(path)) first.priors.get(path)!.absorb(prior);
      else {
        const record = join(first.folder, basename(prior.record));
        fs.renameSync(prior.record, record);
        prior.record = record;
        first.priors.set(path, prior);
      }
    }
    fs.rmSync(next.folder, { recursive: true });
    this.periods.splice(1, 1);
  }

  private makeVoid(period: Period): void {
    if (period.folder.endsWith(VOID)) return;
    fs.renameSync(period.folder, period.folder += VOID);
    for (const prior of period.priors.values()) {
      prior.record = join(period.folder, basename(prior.record));
    }
  }

  private stamp(): void {
    if (performance.now() - this.stampedAtMs < STAMP_MS) return;
    this.stampedAtMs = performance.now();
    fs.writeFileSync(join(this.folder, STAMP), "\n");
  }

  /** The program is not made to fail for this, since it may well end without a rollback. */
  private noteGap(number: number, error: unknown): void {
    this.gap = { number, cause: messageOf(error) };
    orUndefined(() => fs.writeFileSync(join(this.folder, "gap"), JSON.stringify(this.gap)));
    this.notify(
      `warning: cannot keep what the program's files held before: ${this.gap.cause}. A failure before its next snapshot will end it`,
    );
  }
}
