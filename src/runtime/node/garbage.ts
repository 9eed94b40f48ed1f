/**
 * Bounds the garbage that bulk traffic leaves in a thread. Each byte passes through
 * several short-lived buffers there, and the engine would let about 100 MB of them pile up.
 */
import { IS_DENO } from "../../wire/engine.ts";
import { COLLECT_ALL_BYTES, COLLECT_YOUNG_BYTES } from "../../wire/limits.ts";
import { COMMAND_FLAGS, exposedCollector, INHERITED_FLAGS } from "../process/v8_flags.ts";
import type { Storage } from "../storage/storage.ts";

/** Frees dead buffers at once, and not on a thread that busy ranks may starve. */
const SWEEPING_FLAG = "--no-concurrent-array-buffer-sweeping";

/**
 * A node's flags for the engine, under Deno. A node that starts alone seldom has bulk traffic. So it
 * goes without the collector if this process lacks that, since it then starts faster (v8_flags.ts).
 * Deno's cache of compiled code does not depend on `SWEEPING_FLAG`.
 */
export function collectorFlags(isAlone = false): string {
  return [isAlone ? INHERITED_FLAGS : COMMAND_FLAGS, SWEEPING_FLAG].filter(Boolean).join();
}

/** A full collection takes tens of milliseconds, so it waits until the traffic has paused. */
const PAUSE_MS = 300;

type Collect = (options?: { type: "minor" }) => void;

let collector: Collect | undefined;
let youngBytes = 0;
let oldBytes = 0;
let timer: ReturnType<typeof setTimeout> | undefined;

/** Call with the size of each payload that passes through this thread. */
export function countTraffic(bytes: number): void {
  if ((youngBytes += bytes) < COLLECT_YOUNG_BYTES) return;
  oldBytes += youngBytes;
  youngBytes = 0;
  const collect = collector ??= findCollector();
  collect({ type: "minor" });
  if (oldBytes < COLLECT_ALL_BYTES) return;
  clearTimeout(timer);
  timer = setTimeout(() => {
    oldBytes = 0;
    collect();
  }, PAUSE_MS);
}

/** The same storage, with all that passes through it counted. */
export function withTrafficCounted<Some extends Storage>(storage: Some): Some {
  const own: Storage = {
    read: (offset, into) => (countTraffic(into.length), storage.read(offset, into)),
    write: (offset, bytes) => (countTraffic(bytes.length), storage.write(offset, bytes)),
  };
  return Object.assign(Object.create(storage), own);
}

function findCollector(): Collect {
  // Deno only imitates the way that works on Node.js. The function that it gives ignores its
  // options, and makes two full collections at each call.
  if (IS_DENO) return exposedCollector ?? (() => {});
  const { process } = globalThis;
  const { setFlagsFromString } = process.getBuiltinModule("node:v8");
  setFlagsFromString("--expose-gc");
  const collect = process.getBuiltinModule("node:vm").runInNewContext("globalThis.gc");
  setFlagsFromString("--no-expose-gc");
  return collect ?? (() => {});
}
