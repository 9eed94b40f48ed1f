/** What Linux shows of running processes. Any of them may end while it is being looked at. */
import { existsSync, readdirSync, readFileSync, readlinkSync } from "node:fs";
import { orUndefined } from "../../wire/errors.ts";

export const HAS_PROCESS_TABLE: boolean = existsSync("/proc/self/status");

/** The bits of an open file's flags that say whether it is open for writing. */
const ACCESS_MODE = 0o3;
/** The kernel's PF_EXITING, among the flags of a process. */
const EXITING = 0x4;

const read = (path: string): string => orUndefined(() => readFileSync(path, "latin1")) ?? "";
const list = (path: string): string[] => orUndefined(() => readdirSync(path)) ?? [];

/** These processes, and all that they have started. */
export function withDescendants(roots: Iterable<number>): number[] {
  const found = new Set(roots);
  for (const pid of found) {
    for (const thread of list(`/proc/${pid}/task`)) {
      const children = read(`/proc/${pid}/task/${thread}/children`);
      for (const child of children.match(/\d+/g) ?? []) found.add(Number(child));
    }
  }
  return [...found];
}

/**
 * The processes of each session, which a task's program leads. They include those whose parents have
 * ended. It reads about every process of the machine.
 */
export function sessions(): Map<number, number[]> {
  const pids = list("/proc").filter((name) => /^\d+$/.test(name)).map(Number);
  return Map.groupBy(pids, (pid) => statOf(pid).session);
}

/** A process that is killed closes its files first, and becomes a zombie only later. */
export function isEnding(pid: number): boolean {
  const { flags } = statOf(pid);
  return Number.isNaN(flags) || (flags & EXITING) !== 0;
}

/** Whether a process of one of these groups has a thread that has neither stopped nor ended. */
export function isRunningIn(groups: number[], pid: number): boolean {
  return list(`/proc/${pid}/task`).some((thread) => {
    const { state, group } = statOf(`${pid}/task/${thread}`);
    return groups.includes(group) && !/[TtZX]/.test(state);
  });
}

/** The numbers are NaN if there is no such process. */
function statOf(
  pid: number | string,
): { state: string; group: number; session: number; flags: number } {
  const stat = read(`/proc/${pid}/stat`);
  // The fields follow the program's name, which may have spaces and brackets in it.
  const fields = stat.slice(stat.lastIndexOf(")") + 2).split(" ");
  const [group, session, flags] = [2, 3, 6].map((at) => Number(fields[at]));
  return { state: fields[0], group, session, flags };
}

/** The memory that these processes hold, in swap too. Mapped files do not count, since they can be dropped. */
export function memoryOf(pids: number[]): number {
  return sumOf(pids, "status", /^(?:RssAnon|RssShmem|VmSwap):\s*(\d+)/gm);
}

/** The same, with pages that several processes share counted once. It takes far longer. */
export function exactMemoryOf(pids: number[]): number {
  const sum = sumOf(pids, "smaps_rollup", /^(?:Pss_Anon|Pss_Shmem|SwapPss):\s*(\d+)/gm);
  // Linux has these figures from version 5.3 on.
  return sum > 0 ? sum : memoryOf(pids);
}

function sumOf(pids: number[], file: string, kibibytes: RegExp): number {
  const found = pids.flatMap((pid) => [...read(`/proc/${pid}/${file}`).matchAll(kibibytes)]);
  return 1024 * found.reduce((sum, [, amount]) => sum + Number(amount), 0);
}

/** The files below `folder` that these processes have open or mapped for writing, by their paths from there. */
export function* filesBeingWritten(pids: number[], folder: string): Generator<string> {
  const prefix = `${folder}/`;
  for (const pid of pids) {
    for (const fd of list(`/proc/${pid}/fd`)) {
      const path = orUndefined(() => readlinkSync(`/proc/${pid}/fd/${fd}`));
      if (!path?.startsWith(prefix)) continue;
      const [, flags = "0"] = /^flags:\s*(\d+)/m.exec(read(`/proc/${pid}/fdinfo/${fd}`)) ?? [];
      if (parseInt(flags, 8) & ACCESS_MODE) yield path.slice(prefix.length);
    }
    const maps = orUndefined(() => readFileSync(`/proc/${pid}/maps`, "utf8")) ?? "";
    for (const [, path] of maps.matchAll(/^\S+ .w.s \S+ \S+ \S+ +(\/.*)$/gm)) {
      if (path.startsWith(prefix)) yield path.slice(prefix.length);
    }
  }
}
