/** What a master notes of each worker and its leases. */
import type { Host, Lease } from "../protocol.ts";

export interface OpenLease extends Lease {
  /** The first task that has not been reported. */
  next: number;
  sinceMs: number;
  /** How often its tasks have been handed to idle workers as well. */
  repeats: number;
  kind: "plain" | "retry" | "repeat" | "check";
  isCancelled?: boolean;
  /** Whether it has taken so long that its worker may never answer. */
  isStuck?: boolean;
}

export interface Worker {
  host: Host;
  /** False while it is finishing an earlier master's task. */
  isReady: boolean;
  leases: OpenLease[];
  /** The worker's time for one task. Undefined until it has finished a task. */
  taskMs: number | undefined;
  lastBatch: number;
}
