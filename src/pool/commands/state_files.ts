/**
 * `--checkpoint`: the files in which a command saves its own state, as its task's checkpoint.
 *
 * A copy counts only if no process of the task had one of the files open for writing, none of them
 * changed from just before that look until the copy was whole, and the command then lived on. So a
 * file that a kill has cut short is never taken, although nobody is writing it any more.
 */
import { fromBytes, toBytes } from "../../wire/codec.ts";
import { within } from "../../wire/deadline.ts";
import { messageOf, orUndefined, show } from "../../wire/errors.ts";
import { SAVE_GRACE_MS } from "../../wire/limits.ts";
import type { ProgramSetup, TaskTry } from "../actor/runner.ts";
import type { Inspection } from "../protocol.ts";
import { collect, matches, readTaskFile } from "./collect.ts";
import type { TaskFile } from "./command_result.ts";
import type { RunningCommand } from "./running_command.ts";
import { type ScratchFolder, writeTaskFile } from "./scratch_folder.ts";
import { pause, SIGNAL_RACE_MS } from "./start_program.ts";

// This file is also bundled for browsers, which never load it, and so it cannot import this.
const fs = globalThis.process?.getBuiltinModule("node:fs");

/** No shorter than a tick of the clock that stamps files, so that any later write changes a stamp. */
const QUIET_MS = 10;
/** Where open files cannot be seen, a file that has not changed for this long is taken to be whole. */
const BLIND_QUIET_MS = 2000;
/** Time for a script to end, if the program that it has started was killed. */
const CONFIRM_MS = 30;
/** How soon files are looked at again that have not changed, or are being written. */
const RETRY_MS = 50;
/** A copy is begun this much before it is due, or a tenth of the interval if that is less. */
const LEAD_MS = 300;
/** The user is told once files that have changed could not be copied for this long. */
const STUCK_MS = 30_000;
/** The status with which a shell reports that its command has died of SIGTERM. */
const TERMINATED_STATUS = 143;
/** A shell reports every death by a signal with a status above this. */
const SIGNAL_STATUS = 128;

/** Journals store it, so a change needs a new version. */
interface SavedFiles {
  files: TaskFile[];
}

interface Look {
  /** Differs whenever one of the files has changed. */
  stamp: string;
  paths: string[];
  changedAtMs: number;
  hasEmptyFile: boolean;
}

export class StateFiles {
  private readonly patterns: string[];
  private savedStamp: string;
  /** The time of day at which the saved state was written. */
  private savedAtMs = Date.now();
  private isCopying = true;
  private wake = (): void => {};

  /** Puts an earlier try's files into the folder. */
  constructor(
    private readonly setup: ProgramSetup,
    private readonly scratch: ScratchFolder,
    private readonly running: TaskTry,
  ) {
    this.patterns = setup.spec.command!.checkpoint!;
    const saved = running.saved && fromBytes(running.saved.bytes) as SavedFiles;
    for (const file of saved?.files ?? []) writeTaskFile(scratch.path, file);
    this.savedStamp = this.look().stamp;
  }

  /** Resolves once the command has ended by itself. If its host leaves first, the try is aborted. */
  async accompany(command: RunningCommand): Promise<void> {
    const { running, running: { host: { leaving, io } } } = this;
    const left = Promise.withResolvers<void>();
    const leave = (): void => left.resolve();
    leaving.addEventListener("abort", leave);
    if (leaving.aborted) leave();
    running.expectCheckpoints();
    const copying = this.copyRegularly(command);
    try {
      await Promise.race([command.exited(), left.promise]);
      // A command that saves and exits on SIGTERM may have had that signal before this worker has.
      await within(Math.min(SIGNAL_RACE_MS, (io.now() - running.startedAtMs) / 4), left.promise);
    } finally {
      leaving.removeEventListener("abort", leave);
      this.isCopying = false;
      this.wake();
      await copying;
    }
    if (!leaving.aborted) return;
    await this.handOver(command).finally(() => running.abort());
    running.signal.throwIfAborted();
  }

  private async copyRegularly(command: RunningCommand): Promise<void> {
    const { checkpointIntervalMs: intervalMs } = this.setup.spec;
    const periodMs = intervalMs - Math.min(LEAD_MS, intervalMs / 10);
    let stuckSinceMs: number | undefined;
    let restMs = 0;
    while (this.isCopying) {
      const woken = new Promise<void>((resolve) => this.wake = resolve);
      const dueInMs = Math.min(periodMs, this.savedAtMs + periodMs - Date.now());
      await within(Math.max(restMs, dueInMs), woken);
      if (!this.isCopying) return;
      const startMs = Date.now();
      const obstacle = await this.copy(command).catch(messageOf);
      // Looking through a large folder must not take the task's processor.
      restMs = Math.max(RETRY_MS, 2 * (Date.now() - startMs));
      stuckSinceMs = obstacle === undefined ? undefined : stuckSinceMs ?? startMs;
      if (startMs - (stuckSinceMs ?? startMs) > STUCK_MS) this.warn(obstacle!);
    }
  }

  /** Saves the files if they have changed. Resolves to the obstacle, if they cannot be taken now. */
  private async copy(command: RunningCommand): Promise<string | undefined> {
    const before = this.look();
    if (before.paths.length === 0) return "no file matches";
    if (before.stamp === this.savedStamp) return undefined;
    await pause(QUIET_MS);
    // A file is emptied before its writer shows as one, which only a stop brings to light.
    const { written } = await this.inspect({ stops: before.hasEmptyFile });
    if (written) return `${show(written)} is always open for writing`;
    const isRecent = written === null && Date.now() - before.changedAtMs < BLIND_QUIET_MS;
    const files = isRecent ? undefined : this.read(before);
    if (files === undefined || this.look().stamp !== before.stamp) return "the files never rest";
    await pause(CONFIRM_MS);
    const { hasEnded } = await this.inspect();
    if (!hasEnded && command.ending === undefined) this.save(files, before);
    return undefined;
  }

  /** Passes SIGTERM on between two writes, and saves what the command leaves within the grace period. */
  private async handOver(command: RunningCommand): Promise<void> {
    const { graceMs = SAVE_GRACE_MS } = this.setup;
    const startMs = Date.now();
    const quietStamp = await this.terminate(command, startMs + graceMs / 4);
    const hasEnded = command.allExited().then(() => true);
    if (!await within(Math.max(1, startMs + graceMs - Date.now()), hasEnded)) return;
    const { status = Infinity, signal } = command.ending!;
    const last = this.look();
    // A program may save in its handler and then die of the signal, or its script may. That shows as
    // a change after a SIGTERM which has cut no write short.
    const isTerminated = signal === "SIGTERM" || status === TERMINATED_STATUS;
    const hasHandled = isTerminated && quietStamp !== undefined && last.stamp !== quietStamp;
    if (status > SIGNAL_STATUS && !hasHandled) return;
    if (last.paths.length === 0 || last.stamp === this.savedStamp) return;
    const { written } = await this.inspect();
    if (!written) this.save(this.read(last), last);
  }

  /**
   * Sends SIGTERM, and resolves to the stamp of the files if none was being written. From `latestMs`
   * on, it waits for that no longer.
   */
  private async terminate(command: RunningCommand, latestMs: number): Promise<string | undefined> {
    while (command.ending === undefined) {
      await this.copy(command).catch(() => {});
      const { stamp } = this.look();
      // Stopped processes cannot begin a write between the look and SIGTERM.
      const { written, hasEnded } = await this.inspect({ stops: true, terminates: true });
      if (written === undefined) return hasEnded ? undefined : stamp;
      if (written === null || Date.now() >= latestMs) {
        this.setup.children.terminate();
        break;
      }
      await pause(QUIET_MS);
    }
    return undefined;
  }

  private inspect({ stops = false, terminates = false } = {}): Promise<Inspection> {
    const { patterns, scratch: { path: folder }, setup: { children } } = this;
    return children.inspect({ folder, patterns, stops, terminates });
  }

  private look(): Look {
    const { patterns, scratch } = this;
    // The command may remove a file or a folder at any moment. The stamp then equals no other.
    const made = orUndefined(() => scratch.made()) ?? [];
    const paths = made.filter((path) => patterns.some((one) => matches(path, one))).sort();
    const stats = paths.map((path) => orUndefined(() => fs.statSync(`${scratch.path}/${path}`)));
    const stamps = stats.map((one, at) => [paths[at], one?.ino, one?.size, one?.mtimeMs]);
    const changedAtMs = stats.reduce((latest, one) => Math.max(latest, one?.mtimeMs ?? 0), 0);
    const hasEmptyFile = stats.some((one) => one?.size === 0);
    return { stamp: JSON.stringify(stamps), paths, changedAtMs, hasEmptyFile };
  }

  private read({ paths }: Look): TaskFile[] {
    const { path: folder } = this.scratch;
    return collect(folder, paths, this.patterns).files.map((file) => readTaskFile(folder, file));
  }

  private save(files: TaskFile[], { stamp, changedAtMs }: Look): void {
    this.running.save(toBytes({ files } satisfies SavedFiles));
    this.savedStamp = stamp;
    this.savedAtMs = changedAtMs;
  }

  private warn(obstacle: string): void {
    const patterns = this.patterns.map(show).join(", ");
    this.setup.warnOnce(
      "checkpoint",
      `--checkpoint ${patterns} has saved nothing new for ${STUCK_MS / 1000} s: ${obstacle}`,
    );
  }
}
