/**
 * The flags for V8 with which Skein's processes start under Deno. bin/skein.sh repeats them.
 *
 * Deno caches compiled code, its own included, for one set of flags at a time. A process with other
 * flags than the one before it compiles everything again and rewrites that cache, which takes about
 * 50 ms. So a child has its parent's flags, unless it cannot do without others.
 */

/** The name of the global function that collects garbage. */
const COLLECTOR = "skeinCollect";

/** That function, if this process has it under either of its names: see `flagsBeside`. */
export const exposedCollector: ((options?: { type: "minor" }) => void) | undefined =
  Reflect.get(globalThis, COLLECTOR) ?? Reflect.get(globalThis, "gc");

/** With this much room for new objects, a thread starts without collecting garbage. */
export const COMMAND_FLAGS = `--min-semi-space-size=8,--expose-gc-as=${COLLECTOR}`;

/** While rows stream through a process, the engine would let garbage double its memory. */
export const STREAMING_FLAGS = `${COMMAND_FLAGS},--max-semi-space-size=8,--heap-growing-percent=25`;

/** A sandbox has a cache of its own, and so is free to save memory. */
export const SANDBOX_FLAGS =
  `--expose-gc-as=${COLLECTOR},--max-semi-space-size=8,--no-concurrent-array-buffer-sweeping`;

/**
 * The engine starts WebAssembly in code that is quick to make and slow to run, and never replaces a
 * function while it runs. A program's main loop would stay slow, so its processes get this too.
 */
export const COMPILED_FLAG = "--no-liftoff";

/** A child's flags by default. There are none if a user's script has started this process. */
export const INHERITED_FLAGS: string = exposedCollector ? COMMAND_FLAGS : "";

/** The function has only one name, so it keeps `gc` for a user whose `DENO_V8_FLAGS` ask for that. */
export function flagsBeside(flags: string, userFlags = ""): string {
  return /expose[-_]gc/.test(userFlags) ? flags.replace(COLLECTOR, "gc") : flags;
}
