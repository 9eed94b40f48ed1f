import type { ModuleHost } from "../host.ts";

export interface SavedClock {
  /** The time of day at which the rank first started. */
  startedAtMs: number;
  elapsedMs: number;
}

/** A rank's clock. A rollback does not set it back, even on a host whose own clock is behind. */
export class Clock {
  readonly startedAtMs: number;
  private readonly offsetMs: number;

  constructor(private readonly host: Pick<ModuleHost, "nowMs">, saved?: SavedClock) {
    const nowMs = Math.round(Date.now());
    this.startedAtMs = saved?.startedAtMs ?? nowMs;
    this.offsetMs = Math.max(nowMs - this.startedAtMs, saved?.elapsedMs ?? 0) - host.nowMs();
  }

  elapsedMs(): number {
    return this.host.nowMs() + this.offsetMs;
  }

  save(): SavedClock {
    return { startedAtMs: this.startedAtMs, elapsedMs: this.elapsedMs() };
  }
}
