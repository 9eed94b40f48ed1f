import type { Actor } from "../../actors/actor.ts";
import { DEADLOCK_NOTICE_MS } from "../../wire/limits.ts";

const CHECK_MS = 1000;

/**
 * Notices when a rank has long waited for other ranks, with nothing arriving and without computing.
 * If that holds for all ranks at once, the supervisor reports a deadlock.
 */
export class StallWatch {
  private traffic = -1;
  private checkedAtMs = 0;
  private quietSinceMs = 0;
  private hasReported = false;

  constructor(private readonly actor: Actor, private readonly isBlocked: () => boolean) {}

  /** Calls `onStall` once for each stall. */
  start(onStall: () => void): void {
    setInterval(() => {
      const isStalled = this.check();
      if (isStalled && !this.hasReported) onStall();
      this.hasReported = isStalled;
    }, CHECK_MS);
  }

  /** Whether the rank is stalled now. */
  check(): boolean {
    const nowMs = performance.now();
    // A check comes late if the thread has been computing or suspended.
    const isLate = nowMs - this.checkedAtMs > 2 * CHECK_MS;
    if (isLate || this.traffic !== this.actor.traffic || !this.isBlocked()) {
      this.quietSinceMs = nowMs;
      this.hasReported = false;
    }
    [this.checkedAtMs, this.traffic] = [nowMs, this.actor.traffic];
    return nowMs - this.quietSinceMs >= DEADLOCK_NOTICE_MS;
  }
}
