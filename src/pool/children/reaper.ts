/**
 * Kills the processes that tasks leave behind. The killing is done by a small shell that finds them
 * by their tags, and that outlives its node just long enough to kill the rest: however the node
 * ends, the shell's input does. It reads /proc, so on other systems there is none.
 */
import { spawn } from "node:child_process";
import process from "node:process";
import type { Writable } from "node:stream";
import { TAG_VARIABLE } from "./tags.ts";

/** Each line of input is a pattern for tags. It looks again after a kill, for processes born since. */
const SCRIPT = `trap '' INT TERM HUP
reap() {
  for _ in 1 2 3 4 5 6 7 8 9 10; do
    found=$(grep -lsE "${TAG_VARIABLE}=($1)" /proc/[0-9]*/environ)
    [ -n "$found" ] || return
    for file in $found; do file=\${file#/proc/}; kill -9 "\${file%/environ}" 2>/dev/null; done
  done
}
while read -r tags; do reap "$tags"; done
reap "$1"`;

/** Each search reads every process's environment, so tags are gathered for this long. */
const GATHER_MS = 200;
const TAGS_IN_A_LINE = 1000;
/** Beyond this many, tags are dropped. Their processes are then killed when their worker ends. */
const MAX_WAITING_TAGS = 100_000;

const patternOf = (tags: string[]): string => tags.join("|").replaceAll(".", "\\.");

export class Reaper {
  /** The tag of this node. */
  readonly tag: string = `${crypto.randomUUID().slice(-12)}.`;
  private input: Writable | undefined;
  private waiting: string[] = [];
  private isResting = false;

  /** Call before any worker starts. */
  start(): void {
    if (process.platform !== "linux") return;
    const shell = spawn("/bin/sh", ["-c", SCRIPT, "skein-reaper", patternOf([this.tag])], {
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

  /** Kills the processes whose tags start with `tag`, at once or within `GATHER_MS`. */
  reap(tag: string): void {
    if (this.input === undefined || this.waiting.length >= MAX_WAITING_TAGS) return;
    this.waiting.push(tag);
    if (!this.isResting) this.flush();
  }

  private flush(): void {
    this.isResting = this.waiting.length > 0;
    if (!this.isResting) return;
    while (this.waiting.length > 0 && !this.input!.writableNeedDrain) {
      this.input!.write(`${patternOf(this.waiting.splice(0, TAGS_IN_A_LINE))}\n`);
    }
    setTimeout(() => this.flush(), GATHER_MS);
  }
}
