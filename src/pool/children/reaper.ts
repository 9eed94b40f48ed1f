/**
 * Kills the processes that tasks leave behind. The killing is done by a small shell that finds them
 * by their tags, and that outlives its node just long enough to kill the rest: however the node
 * ends, the shell's input does. It reads /proc, so on other systems there is none.
 */
import { spawn } from "node:child_process";
import process from "node:process";
import type { Writable } from "node:stream";
import { FOLDER_LOCK, privateFolderPrefix } from "../../runtime/sandbox/private_folder.ts";
import { natural } from "../../wire/validators.ts";
import { TAG_VARIABLE } from "./tags.ts";

/**
 * `$1` is the node's tag. Each word of input is `WORKER.TRY`, for a worker's tries up to that one, or
 * `WORKER.all`. After a kill it looks again, for processes born since. A process shows no environment
 * while it is in `exec`, so every search is also repeated later. Last, it removes the private folders
 * that a kill has left behind: those whose paths start with `$2`, and whose locks nobody holds.
 */
const SCRIPT = `trap '' INT TERM HUP USR1 USR2
node=$1
has_ended() {
  for ended in $1; do
    case $ended in
      all | "$worker.all") return 0 ;;
      "$worker".*) [ "\${try:-0}" -gt 0 ] && [ "$try" -le "\${ended#*.}" ] && return 0 ;;
    esac
  done
  return 1
}
reap() {
  for _ in 1 2 3 4 5 6 7 8 9 10; do
    killed=
    for found in $(grep -saoH "${TAG_VARIABLE}=$node[0-9.]*" /proc/[0-9]*/environ); do
      pid=\${found#/proc/} rest=\${found#*"=$node"}
      worker=\${rest%%.*} try=\${rest#*.}
      try=\${try%%.*}
      has_ended "$1" && kill -9 "\${pid%%/*}" 2>/dev/null && killed=yes
    done
    [ -n "$killed" ] || return
  done
}
while read -r line; do reap "$line"; done
reap all
exec 2>/dev/null
sleep 0.3
reap all
for folder in "$2"*; do
  (flock -n -s 3 && rm -rf "$folder") 3< "$folder/${FOLDER_LOCK}"
done`;

/** Each search reads every process's environment, so there is at most one in this time. */
const PAUSE_MS = 500;
/** How many searches in a row look for what has ended. */
const SEARCHES = 3;

export class Reaper {
  /** The tag of this node. */
  readonly tag: string = `${crypto.randomUUID().slice(-12)}.`;
  private input: Writable | undefined;
  /** For each worker, the last of its tries that have ended, and how many more searches look for them. */
  private readonly waiting = new Map<number, { lastTry: number | "all"; searches: number }>();
  private isResting = false;

  /** Call before any of the job's code runs. A second call does nothing. */
  start(): void {
    if (process.platform !== "linux" || this.input !== undefined) return;
    const shell = spawn("/bin/sh", [
      "-c",
      SCRIPT,
      "skein-reaper",
      this.tag,
      privateFolderPrefix(),
    ], {
      // Outside the process group, so that it survives a kill of the whole group. It holds the
      // node's standard error open, which makes the supervisor wait for it.
      detached: true,
      stdio: ["pipe", "ignore", "inherit"],
      env: { PATH: process.env.PATH, LC_ALL: "C", [TAG_VARIABLE]: "" },
    });
    shell.on("error", (error) => {
      console.error(
        `skein: warning: processes that tasks start may outlive them: ${error.message}`,
      );
    });
    this.input = shell.stdin?.on("error", () => {});
    // Whatever is started in a way that sets no tag of its own inherits this one.
    process.env[TAG_VARIABLE] = this.tag;
  }

  /** Kills what a worker has started in its tries up to `serial`, or else all that it has started. */
  reap(worker: number, serial?: number): void {
    // The number may come from a sandbox, and goes to a shell.
    if (this.input === undefined || !(serial === undefined || natural(serial))) return;
    this.waiting.set(worker, { lastTry: serial ?? "all", searches: SEARCHES });
    if (!this.isResting) this.search();
  }

  private search(): void {
    this.isResting = this.waiting.size > 0;
    if (!this.isResting) return;
    setTimeout(() => this.search(), PAUSE_MS);
    if (this.input!.writableNeedDrain) return;
    const words = Array.from(this.waiting, ([worker, { lastTry }]) => `${worker}.${lastTry}`);
    this.input!.write(`${words.join(" ")}\n`);
    for (const [worker, entry] of this.waiting) {
      if (--entry.searches === 0) this.waiting.delete(worker);
    }
  }
}
