/** How a rank has come to a resilient program, and what it therefore knows of that program. */
import type { Context } from "../../program/rank/rank.ts";
import { HOOKS, type RecoveryHooks } from "../../program/rank/recovery_hooks.ts";
import { firstHistory, type RecoveryHistory } from "./history.ts";
import { type Policy, unrecoverable } from "./options.ts";

const FROM_THE_TOP = "A new rank runs the module from the top";
const ONLY_ONE = `${FROM_THE_TOP}, and would enter the first. Put both parts in one body`;

/** What a rank is doing while a new one may still be in the code before `resilient`. */
export const AWAITING_NEWCOMERS = {
  action: "is recovering inside resilient()",
  advice: `${FROM_THE_TOP}, so communicate in the "setup" option and not before resilient()`,
};

export class Entry {
  readonly hooks: RecoveryHooks;
  /** Whether the rank had entered no other resilient program before this one. */
  readonly isFirst: boolean;
  /** Whether this is also the supervisor's own program, on all of its ranks. */
  readonly isWhole: boolean;
  /** Whether the supervisor has started all ranks again. */
  readonly hasRestarted: boolean;
  /** Whether this rank has come to a program that was already running. */
  readonly isNewcomer: boolean;

  /** `size` is that of the communicator which the program was given. */
  constructor(private readonly context: Context, private readonly policy: Policy, size: number) {
    const hooks = this.hooks = Reflect.get(context ?? {}, HOOKS);
    if (hooks === undefined) {
      throw new TypeError("A resilient program must be given the world and its rank's own context");
    }
    const { origin } = context;
    this.isFirst = hooks.entries++ === 0;
    this.isWhole = this.isFirst && hooks.id !== undefined && size === hooks.worldSize;
    this.hasRestarted = origin === "start" && this.isWhole && hooks.recollection !== undefined;
    const hasCome = origin === "rebuild" || (origin === "grow" && policy.elastic);
    this.isNewcomer = (hasCome && this.isFirst) || this.hasRestarted;
    if (policy.elastic && !this.isWhole) {
      throw new TypeError('Only the first resilient() of a program\'s world can be "elastic"');
    }
  }

  /** Tells the supervisor how the program recovers, and warns the user of what will not work. */
  announce(): void {
    const { hooks, policy: { repair, sparesOnly, elastic: isElastic, store } } = this;
    const usesCache = this.isWhole && this.policy.usesCache;
    if (this.isFirst) {
      hooks.announce({
        restarts: usesCache && repair !== "abort",
        sparesOnly,
        isElastic,
        usesCache,
      });
    } else if (repair === "replace") {
      hooks.notify(`a second resilient() cannot replace a lost rank. ${ONLY_ONE}`);
    }
    if (this.isFirst && hooks.cache?.resumes && !usesCache && !("directory" in store)) {
      hooks.notify(
        "--resume has no effect, since this program keeps its checkpoints only in memory",
      );
    }
  }

  /** Throws if a replacement for a lost rank would not find its way to this program. */
  checkReplaceable(): void {
    if (this.isFirst || this.policy.repair !== "replace") return;
    throw unrecoverable(`a rank was lost in a second resilient(). ${ONLY_ONE}`);
  }

  /**
   * What the rank knows of the past before it has worked: what the supervisor was last told, if the
   * rank is new. Any rank that has worked knows at least as much.
   */
  history(size: number): RecoveryHistory {
    const { hooks, context, policy } = this;
    const { past, restarts = 0 } = this.isNewcomer && this.isWhole && hooks.recollection || {};
    const known = past as RecoveryHistory | undefined;
    if (known === undefined) {
      return firstHistory(
        hooks.program,
        size,
        context.args,
        policy.elastic,
        hooks.runLabel?.runName,
      );
    }
    // Each restart but this one has used up an epoch that the supervisor never heard of.
    const unheard = Math.max(0, restarts - 1);
    return { ...known, epoch: known.epoch + unheard, recoveries: known.recoveries + unheard };
  }
}
