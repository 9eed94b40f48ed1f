/**
 * Kills the processes that tasks leave behind. It knows them in two ways, since a process can leave
 * its group, and can also hide its tag by setting its title.
 *
 * Tags are found by a small shell, which outlives its node just long enough to kill the rest: however
 * the node ends, the shell's input does. A node whose shell is killed starts another, and if both are
 * killed, the supervisor does. It reads /proc, so on other systems only groups are killed.
 */
import process from "node:process";
import type { Writable } from "node:stream";
import { launch, type Launched, signalProcess } from "../../runtime/process/launcher.ts";
import { FOLDER_LOCK, privateFolderPrefix } from "../../runtime/sandbox/private_folder.ts";
import { messageOf } from "../../wire/errors.ts";
import { natural } from "../../wire/validators.ts";
import { TAG_VARIABLE } from "./tags.ts";

/**
 * `$1` is the node's tag. A line of input lists the present groups, after a colon, or else has a word
 * `WORKER.TRY` for a worker's tries up to that one, or `WORKER.all`. After a kill it looks again, for
 * processes born since. A process shows no environment while it is in `exec`, so every search is also
 * repeated later. Last, it removes the private folders that a kill has left behind: those whose paths
 * start with `$2`, and whose locks nobody holds.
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
      has_ended "$1" && kill -9 "\${pid%%/*}" && killed=yes
    done
    [ -n "$killed" ] || return
  done
}
exec 2>/dev/null
groups=
while read -r line; do
  case $line in :*) groups=\${line#:} ;; *) reap "$line" ;; esac
done
for group in $groups; do kill -9 "-$group"; done
reap all
(
  sleep 0.3
  reap all
  for folder in "$2"*; do
    (flock -n -s 3 && rm -rf "$folder") 3< "$folder/${FOLDER_LOCK}"
  done
) >/dev/null &`;

/** Each search reads every process's environment, so there is at most one in this time. */
const PAUSE_MS = 500;
/** How many searches in a row look for what has ended. */
const SEARCHES = 3;

function startShell(tag: string): Launched | undefined {
  if (process.platform !== "linux") return undefined;
  const shell = launch(["/bin/sh", "-c", SCRIPT, "skein-reaper", tag, privateFolderPrefix()], {
    // So that it survives a kill of the node's whole group.
    hasOwnGroup: true,
    stdin: "pipe",
    baseEnv: { PATH: process.env.PATH, LC_ALL: "C" },
  });
  shell.read({ stdout() {}, stderr() {} });
  return shell;
}

/** For a supervisor: resolves once the processes of a node that has ended have been killed. */
export async function reapAfter(tag: string): Promise<void> {
  const shell = startShell(tag);
  shell?.stdin?.end();
  await shell?.exited.catch(() => {});
}

export class Reaper {
  private tag: string | undefined;
  private input: Writable | undefined;
  /** The tries that have started the groups which may still have a member. */
  private readonly groups = new Map<number, { worker: number; serial: number }>();
  /** For each worker, the last of its tries that have ended, and how many more searches look for them. */
  private readonly waiting = new Map<number, { lastTry: number | "all"; searches: number }>();
  private isResting = false;

  /** Call before any of the job's code runs. A second call does nothing. */
  start(tag: string): void {
    if (this.tag !== undefined) return;
    // Whatever is started in a way that sets no tag of its own inherits this one.
    this.tag = process.env[TAG_VARIABLE] = tag;
    this.startShell();
  }

  /** A worker's try has started this process group. The numbers may come from a sandbox. */
  watch(worker: number, serial: number, group: number): void {
    if (this.tag === undefined || !natural(group) || group < 2) return;
    this.groups.set(group, { worker, serial });
    this.listGroups();
    if (!this.isResting) this.search();
  }

  /** The groups of a worker that may still have a member, with the tries that have started them. */
  groupsOf(worker: number): { group: number; serial: number }[] {
    return [...this.groups].filter(([, owner]) => owner.worker === worker)
      .map(([group, { serial }]) => ({ group, serial }));
  }

  /** Kills what a worker has started in its tries up to `serial`, or else all that it has started. */
  reap(worker: number, serial?: number): void {
    if (this.tag === undefined || !(serial === undefined || natural(serial))) return;
    for (const [group, owner] of this.groups) {
      const hasEnded = serial === undefined || (owner.serial > 0 && owner.serial <= serial);
      if (owner.worker !== worker || !hasEnded) continue;
      signalProcess(group, "SIGKILL", true);
      this.groups.delete(group);
    }
    this.waiting.set(worker, { lastTry: serial ?? "all", searches: SEARCHES });
    if (!this.isResting) this.search();
  }

  private startShell(): void {
    const shell = startShell(this.tag!);
    this.input = shell?.stdin;
    this.listGroups();
    shell?.exited.then(({ signal }) => signal && this.startShell(), (error) => {
      console.error(
        `skein: warning: processes that tasks start may outlive them: ${messageOf(error)}`,
      );
    });
  }

  private listGroups(): void {
    if (!this.input?.writableNeedDrain) {
      this.input?.write(`:${[...this.groups.keys()].join(" ")}\n`);
    }
  }

  private search(): void {
    // The number of a group that has no member left may be given to a stranger. A process that has
    // only just started may not lead its group yet.
    for (const group of this.groups.keys()) {
      if (!signalProcess(group, 0) && !signalProcess(group, 0, true)) this.groups.delete(group);
    }
    this.listGroups();
    this.isResting = this.waiting.size + this.groups.size > 0;
    if (!this.isResting) return;
    setTimeout(() => this.search(), PAUSE_MS);
    if (this.input?.writableNeedDrain || this.waiting.size === 0) return;
    const words = Array.from(this.waiting, ([worker, { lastTry }]) => `${worker}.${lastTry}`);
    this.input?.write(`${words.join(" ")}\n`);
    for (const [worker, entry] of this.waiting) {
      if (--entry.searches === 0) this.waiting.delete(worker);
    }
  }
}
