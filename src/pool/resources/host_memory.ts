/** How much memory a host lends if its owner does not say. */
import { readFileSync } from "node:fs";
import { totalmem } from "node:os";
import { posix } from "node:path";
import { orUndefined } from "../../wire/errors.ts";

/** The rest is left for the system, and for Skein's own processes. */
const LENT_SHARE = 0.9;

const readText = (path: string): string => orUndefined(() => readFileSync(path, "utf8")) ?? "";

export function defaultHostMemory(read = readText, totalBytes = totalmem()): number {
  return Math.floor(LENT_SHARE * Math.min(totalBytes, ...cgroupLimits(read)));
}

/** The limits of this process's cgroup and of those above it, in versions 2 and 1. */
function* cgroupLimits(read: (path: string) => string): Generator<number> {
  for (const [, controllers, own] of read("/proc/self/cgroup").matchAll(/^\d+:(.*?):(\/.*)$/gm)) {
    if (controllers !== "" && !controllers.split(",").includes("memory")) continue;
    const [root, file] = controllers === ""
      ? ["/sys/fs/cgroup", "memory.max"]
      : ["/sys/fs/cgroup/memory", "memory.limit_in_bytes"];
    // A container may see only the top of this path, which is then its own cgroup.
    for (let group = own;; group = posix.dirname(group)) {
      const limit = Number(read(posix.join(root, group, file)));
      if (limit > 0) yield limit;
      if (group === "/") break;
    }
  }
}
