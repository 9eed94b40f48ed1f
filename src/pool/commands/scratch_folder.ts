/**
 * The folder in which a worker runs commands. Each task finds the shipped files there, unchanged,
 * and nothing else. Rather than copy them for every task, it moves on those that are unchanged.
 */
import { malformed, orUndefined } from "../../wire/errors.ts";
import { isInside, type TaskFile } from "./command_result.ts";
import { CommandError } from "./start_program.ts";

// This file is also bundled for browsers, which never load it, and so it cannot import these.
const fs = globalThis.process?.getBuiltinModule("node:fs");
const paths = globalThis.process?.getBuiltinModule("node:path");

/** Throws if the file's path, which may have come from another host, leaves the folder. */
export function writeTaskFile(folder: string, file: TaskFile): void {
  if (!isInside(file.path)) throw malformed("a shipped file lies outside its folder");
  const path = paths.join(folder, file.path);
  fs.mkdirSync(file.isFolder ? path : paths.dirname(path), { recursive: true });
  if (!file.isFolder) {
    fs.writeFileSync(path, file.bytes, { mode: file.isExecutable ? 0o700 : 0o600 });
  }
}

export class ScratchFolder {
  /** Each task has a new folder, so that a process left by the last cannot write into it. */
  path: string;
  private uses = 0;
  /** For each shipped file that is in place, what changes when the file does. */
  private readonly stamps = new Map<string, string>();
  private readonly folders = new Set<string>();
  private readonly topNames: Set<string>;

  constructor(private readonly parent: string, private readonly shipped: TaskFile[]) {
    this.path = paths.join(parent, "none");
    this.topNames = new Set(shipped.map(({ path }) => path.split("/")[0]));
    for (const { path, isFolder } of shipped) {
      if (!isInside(path)) throw malformed("a shipped file lies outside its folder");
      if (isFolder) this.folders.add(path);
      for (let up = path; (up = paths.posix.dirname(up)) !== ".";) this.folders.add(up);
    }
  }

  prepare(): void {
    const path = paths.join(this.parent, String(this.uses++));
    fs.mkdirSync(path, { recursive: true });
    try {
      for (const name of this.topNames) fs.renameSync(this.at(name), paths.join(path, name));
      fs.rmdirSync(this.at(""));
    } catch {
      // This is the first task, or the last has removed a shipped file, or left one behind late.
      this.stamps.clear();
      fs.rm(this.path, { recursive: true, force: true }, () => {});
    }
    this.path = path;
    for (const file of this.shipped.filter(({ path }) => !this.stamps.has(path))) {
      writeTaskFile(path, file);
      if (file.isFolder) continue;
      // With an old time, a change shows even if it comes within the clock's resolution.
      fs.utimesSync(this.at(file.path), 1e9, 1e9);
      this.stamps.set(file.path, this.stampOf(file.path));
    }
  }

  /** The files and links that the task has made or changed. */
  made(): string[] {
    return [...this.changes("", true)];
  }

  has(path: string): boolean {
    return orUndefined(() => fs.existsSync(this.at(path))) ?? false;
  }

  /** If the system or a shell has refused a shipped program that may be run, its mount is why. */
  explainRefusal(error: Error): Error {
    const [, name] = /(\S+): (?:it is not executable|Permission denied)/.exec(error.message) ?? [];
    const file = this.shipped.find(({ path }) => path === name?.replace(/^\.\//, ""));
    const isIntact = file?.isExecutable && this.has(file.path) &&
      this.stamps.get(file.path) === this.stampOf(file.path);
    if (!isIntact) return error;
    const folder = JSON.stringify(this.path.replace(/\/skein-node-.*/, ""));
    return new CommandError(
      `Cannot start ${name}: tasks run in ${folder}, which seems to be mounted noexec. Set TMPDIR to a folder from which programs may be run`,
    );
  }

  clean(): void {
    try {
      for (const path of [...this.changes("", false)]) {
        fs.rmSync(this.at(path), { recursive: true, force: true });
        this.stamps.delete(path);
      }
      for (const path of this.stamps.keys()) {
        if (!fs.existsSync(this.at(path))) this.stamps.delete(path);
      }
    } catch {
      // The task has left something that cannot be removed, so nothing is taken over from this folder.
      this.path = paths.join(this.parent, "none");
    }
  }

  /** What is not as it was shipped. Unless `isDeep`, a new folder stands for all that is in it. */
  private *changes(folder: string, isDeep: boolean): Generator<string> {
    for (const entry of fs.readdirSync(this.at(folder), { withFileTypes: true })) {
      const path = paths.posix.join(folder, entry.name);
      if (entry.isDirectory() && (isDeep || this.folders.has(path))) {
        yield* this.changes(path, isDeep);
      } else if (!this.stamps.has(path) || this.stamps.get(path) !== this.stampOf(path)) yield path;
    }
  }

  private at(path: string): string {
    return paths.join(this.path, path);
  }

  private stampOf(path: string): string {
    const { ino, size, mode, mtimeMs } = fs.lstatSync(this.at(path));
    return `${ino} ${size} ${mode} ${mtimeMs}`;
  }
}
