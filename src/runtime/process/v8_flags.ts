/**
 * The flags for V8 with which Skein's processes start under Deno. bin/skein.sh repeats them.
 *
 * Deno caches compiled code, its own included, for one set of flags at a time. A process with other
 * flags than the one before it compiles everything again and rewrites that cache, which takes about
 * 50 ms. So a child has its parent's flags, unless it cannot do without others.
 */

/** The name of the global function that collects garbage. */
export const COLLECTOR = "skeinCollect";

/** With this much room for new objects, a thread starts without collecting garbage. */
export const COMMAND_FLAGS = `--min-semi-space-size=8,--expose-gc-as=${COLLECTOR}`;

/** While rows stream through a process, the engine would let garbage double its memory. */
export const STREAMING_FLAGS = `${COMMAND_FLAGS},--max-semi-space-size=8,--heap-growing-percent=25`;

/** A child's flags by default. There are none if a user's script has started this process. */
export const INHERITED_FLAGS: string = COLLECTOR in globalThis ? COMMAND_FLAGS : "";
