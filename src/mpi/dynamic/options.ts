/** The options of the calls that bring in new ranks. */

/** The options of `spawn`. All ranks give the same. */
export interface SpawnOptions {
  /** How many ranks to start. */
  ranks: number;
  /** The new ranks' `context.args`. */
  args?: readonly string[];
}

/** Where replacements come from. */
export interface RebuildOptions {
  /**
   * Takes only spares, and raises `SPAWN_FAILED` on all ranks if there are too few. Default false.
   */
  sparesOnly?: boolean;
}

/** How to wait at a port. */
export interface PortOptions {
  /** The rank whose port and timeout count. Default 0. */
  root?: number;
  /** Raises `CONNECT_FAILED` after this long. Default: never. */
  timeoutMs?: number;
}
