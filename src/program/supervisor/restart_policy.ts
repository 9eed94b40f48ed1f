/**
 * Decides whether a program whose ranks have all been lost starts again, and keeps what its new
 * ranks must then be told. A pure state machine.
 */
import { MAX_FUTILE_RECOVERIES } from "../../wire/limits.ts";
import type { RankReport } from "../rank/rank.ts";
import type { Past, Recollection, RecoveryRules } from "../rank/recovery_hooks.ts";

/** How often ranks are started only to find out whether the program is resilient. */
const MAX_TRIALS = 2;

export class RestartPolicy {
  /** Set once a rank has entered `resilient`. */
  rules: RecoveryRules | undefined;
  /** Names the folder of the program's checkpoints in the cache. */
  program: string | undefined;
  past: Past | undefined;
  /** Set once the program has agreed that it is done, or has been told to stop. */
  isFinal = false;
  /** Whether the module's default export is resilient. Undefined until a rank has loaded it. */
  private isResilient: boolean | undefined;
  private restarts = 0;

  /** What to tell new ranks. */
  get recollection(): Recollection {
    return { past: this.past, restarts: this.restarts };
  }

  /** Whether the ranks of a restart may run, once they have loaded their module. */
  get isConfirmed(): boolean {
    return !this.isFinal && (this.rules?.restarts ?? this.isResilient === true);
  }

  get isExhausted(): boolean {
    return this.restarts > MAX_FUTILE_RECOVERIES;
  }

  /** Takes note of a report from one of the program's own ranks, as opposed to a spawned one. */
  observe(report: RankReport): void {
    if (report.type === "loaded") this.isResilient ??= report.isResilient === true;
    else if (report.type === "concluded") this.isFinal = true;
    else if (report.type === "rules") {
      this.rules ??= report.rules;
      this.program ??= report.program;
    } else if (report.type === "past" && report.past.epoch > (this.past?.epoch ?? -1)) {
      [this.past, this.restarts] = [report.past, 0];
    }
  }

  /**
   * Call when the last rank is lost. Returns whether to start new ones. If the nodes died before
   * any rank had loaded the module, the new ranks load it to find out whether it is resilient.
   */
  begin(hasNodeDied: boolean): boolean {
    const isUnknown = this.isResilient === undefined && this.rules === undefined;
    const isTrial = isUnknown && hasNodeDied && !this.isFinal && this.restarts < MAX_TRIALS;
    if (!isTrial && !this.isConfirmed) return false;
    this.restarts++;
    return true;
  }
}
