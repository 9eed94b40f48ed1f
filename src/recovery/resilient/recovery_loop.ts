/**
 * The loop that every rank of a resilient program runs. Either all survivors return from the same
 * epoch, or all go on to the next one. An epoch has these steps:
 * 1. Plan: the ranks merge what they know, and restore the checkpoint.
 * 2. Vote on whether every rank has planned.
 * 3. Work: run the body (the user's function), hand its value to the supervisor, and pass a
 *    barrier.
 * 4. Vote on whether every survivor has finished.
 *
 * A failure in step 1 or 3 breaks the epoch: its communicators are revoked, which ends every rank's
 * waits, so all reach the next vote. A vote is an agreement, so all ranks take the same branch: if
 * it fails, they repair the communicator and start a new epoch. Old copies of a checkpoint are
 * dropped only after step 2, so a failure during a recovery loses nothing.
 */
import type { Communicator } from "../../mpi/comm/communicator.ts";
import { never } from "../../mpi/promises.ts";
import type { Context, Program } from "../../program/rank/rank.ts";
import type { RecoveryHooks } from "../../program/rank/recovery_hooks.ts";
import type { Wait } from "../../program/rank/waits.ts";
import { concat } from "../../wire/bytes.ts";
import { checkInteger, nameRanks, type SkeinError, stackOf } from "../../wire/errors.ts";
import { MAX_REPEATED_RECOVERIES } from "../../wire/limits.ts";
import { CheckpointManager } from "../checkpoints/checkpoint_manager.ts";
import { MessageLogging } from "../message_log/strategy.ts";
import { isFailure, vote } from "../scope/failure_scope.ts";
import { Attempt, type Body } from "./attempt.ts";
import { Checkpointer, encodeState } from "./checkpointer.ts";
import { type CommDescriptor, packSetup, unpackSetup } from "./comm_descriptor.ts";
import { AWAITING_NEWCOMERS, Entry } from "./entry.ts";
import { Epoch } from "./epoch.ts";
import { descriptorOf, GlobalRollback } from "./global_rollback.ts";
import {
  type EpochReport,
  merge,
  nextHistory,
  type RecoveryHistory,
  withProgress,
} from "./history.ts";
import { enforce, type Policy, unrecoverable } from "./options.ts";
import { nextPace, type Pace, poorProgressWarning, type Times } from "./pace.ts";
import { Repairer } from "./repairer.ts";

/** The outcome of planning an epoch. It is the same on all ranks. */
interface Plan {
  history: RecoveryHistory;
  /** Whether the survivors go on from where they are. */
  resumes: boolean;
  /**
   * The ids of live ranks that have no part in the checkpoint, because the run that wrote it had
   * lost them. These ranks must quit before the others go on.
   */
  surplus?: number[];
}

/** One rank's part in a resilient program. */
export class RecoveryLoop {
  private readonly repairer: Repairer;
  private readonly checkpoints: CheckpointManager;
  private readonly checkpointer: Checkpointer;
  private readonly hooks: RecoveryHooks;
  private readonly repairs = { recoveries: 0, lost: [] as number[] };
  private readonly entry: Entry;
  private history: RecoveryHistory | undefined;
  private attempt: Attempt | undefined;
  private logging: MessageLogging | undefined;
  /**
   * True until a vote confirms a restart. Until then some ranks may have abandoned their body and
   * others not, so none may resume.
   */
  private isRestarting: boolean;
  private cause: string | undefined;
  /** What this rank has seen of the epoch in which it last worked. */
  private times: Partial<Times> = {};
  /** What the rank waits for while it is in none of the user's code. */
  private waiting: string | undefined;
  /**
   * Whether `resilient` made the rank's main function. If other code calls the loop, that code may
   * return another value, so the body's value is not offered to the supervisor.
   */
  private isMain = false;

  constructor(
    private readonly body: Body<unknown, unknown, unknown>,
    private readonly policy: Policy,
    world: Communicator,
    private readonly context: Context,
  ) {
    const entry = this.entry = new Entry(context, policy, world.size);
    const hooks = this.hooks = entry.hooks;
    this.isRestarting = !entry.isNewcomer || entry.hasRestarted;
    if (!entry.isNewcomer) {
      for (const rank of policy.critical) checkInteger("A critical rank", rank, 0, world.size - 1);
      this.history = entry.history(world.size);
    }
    const ids = entry.hasRestarted ? [...Array(world.size).keys()] : this.history?.living;
    this.repairer = new Repairer(world, ids, policy);
    this.checkpoints = new CheckpointManager(
      policy,
      entry.isWhole ? hooks : { runLabel: hooks.runLabel },
    );
    const onSaved = (epoch: Epoch): void => {
      this.times.savedAtMs = Date.now();
      this.reportRedundant(epoch);
    };
    this.checkpointer = new Checkpointer(this.checkpoints, policy, hooks, onSaved);
  }

  async run(program: Program): Promise<unknown> {
    const { hooks } = this;
    this.isMain = hooks.main === program;
    this.entry.announce();
    hooks.explainWaits = (waits) => this.explainWaits(waits);
    try {
      return await this.runEpochs();
    } finally {
      hooks.explainWaits = undefined;
      this.checkpoints.directory?.unlock();
    }
  }

  private async runEpochs(): Promise<unknown> {
    const { repairer, hooks, policy } = this;
    if (repairer.comm.rank === 0) hooks.redundant(-1);
    for (let repairs = 0, unplanned = 0;; repairs++) {
      const epoch = new Epoch(repairer.comm, repairer.blanks);
      const plan = await this.plan(epoch, repairs > 0).catch(epoch.breakOn);
      const isPlanned = await vote(repairer.comm, plan !== undefined);
      const surplus = isPlanned ? plan!.surplus : undefined;
      if (surplus?.includes(epoch.ids[epoch.rank])) {
        hooks.quit("the checkpoint that the job resumes from was made without it");
        return never();
      }
      if ((unplanned = isPlanned ? 0 : unplanned + 1) > MAX_REPEATED_RECOVERIES) {
        throw unrecoverable(
          `ranks were lost during ${MAX_REPEATED_RECOVERIES} recoveries in a row`,
        );
      }
      if (isPlanned && surplus === undefined) {
        const result = await this.work(epoch, plan!).catch(epoch.breakOn);
        this.times.brokeAtMs = Date.now();
        this.waiting = "for the other ranks to leave their body, in order to recover";
        // A rank that passed the last barrier knows that all ranks have offered their values, so a
        // death after it does not matter.
        if (await vote(repairer.comm, result !== undefined, true)) {
          if (this.isMain) hooks.concluded(plan!.history.epoch);
          this.checkpoints.discard();
          if ("value" in result!) return result.value;
          hooks.quit("it was replaced when the others had finished");
          return never();
        }
        if (policy.repair === "abort") await this.abort(epoch);
      }
      epoch.break();
      if (policy.repair === "abort") throw unrecoverable('a rank was lost, and repair is "abort"');
      if (repairer.comm.getFailed().length > 0) this.entry.checkReplaceable();
      await repairer.repair(surplus !== undefined);
    }
  }

  /** Step 1. Under rollback "local" or "none" it also decides whether the survivors can resume. */
  private async plan(epoch: Epoch, hasRepaired: boolean): Promise<Plan> {
    const { repairer, checkpoints, policy } = this;
    if (policy.rollback === "global") await this.abandonBody();
    this.waiting = "for the other ranks to enter resilient()";
    const merging = epoch.control.allreduce(this.ownReport(epoch), merge);
    if (hasRepaired) repairer.comm.during(AWAITING_NEWCOMERS, merging);
    const report = await merging;
    this.waiting = "for the other ranks, in order to restore a checkpoint";
    const past = report.history!;
    const everyone = [...Array(repairer.comm.size).keys()];
    const known = report.ids ?? (past.living.length === everyone.length ? past.living : everyone);
    const ids = epoch.ids = repairer.ids = policy.elastic ? report.ownIds : known;
    epoch.nonce = report.nonce;
    const living = new Set(epoch.livingIds);
    const fresh = new Set(report.fresh.map((rank) => ids[rank]));
    const lost = past.living.filter((id) => fresh.has(id) || !living.has(id));
    const isRepair = !policy.elastic || report.cause !== undefined;
    const next = nextHistory(past, [...living], lost, isRepair);
    // Progress is known only once the checkpoint is, but the other rules may end the program now.
    enforce(policy, withProgress(past, next, Infinity), report.cause);
    checkpoints.directory?.identify(next.identity);
    await checkpoints.recover(epoch, report, past.epoch < 0);
    const resumedRun = checkpoints.twoLevel?.resumedRun ?? past.resumedRun;
    const hasGained = checkpoints.number > past.progress.checkpoint;
    const pace = nextPace(past.pace, report.times, next.recoveries > past.recoveries, hasGained);
    const history = { ...withProgress(past, next, checkpoints.number), resumedRun, pace };
    enforce(policy, history, report.cause);
    const owners = new Set(checkpoints.checkpoint?.owners ?? living);
    const surplus = policy.elastic ? [] : [...living].filter((id) => !owners.has(id));
    if (surplus.length > 0) {
      if (policy.orShrink || ["shrink", "blank"].includes(policy.repair)) {
        return { history, resumes: false, surplus };
      }
      const made = `checkpoint ${checkpoints.number} was made without ${nameRanks(surplus)}`;
      throw unrecoverable(`${made}, and this job may not shrink`);
    }
    if (policy.rollback === "global") return { history, resumes: false };
    const isSetUp = policy.setup === undefined || checkpoints.setup !== undefined;
    const wentBack = checkpoints.number < (report.checkpoint?.number ?? 0) ||
      checkpoints.recovered?.isFallback;
    if (report.canResume && isSetUp && !wentBack && fresh.size < living.size) {
      this.logging ??= new MessageLogging(policy);
      const resumes = await this.logging.prepare(epoch, checkpoints.number, lost);
      if (resumes) return { history, resumes };
    }
    if (this.attempt && epoch.rank === epoch.living.find((rank) => !fresh.has(rank))) {
      const cause = isSetUp
        ? "the logs do not reach back to the checkpoint"
        : "a rank's set-up is lost";
      console.error(`skein: ${cause}, so all ranks roll back`);
    }
    this.isRestarting = true;
    await this.abandonBody();
    this.logging = new MessageLogging(policy);
    await this.logging.prepare(epoch, checkpoints.number, []);
    return { history, resumes: false };
  }

  private ownReport(epoch: Epoch): EpochReport {
    const { checkpoints, hooks, policy } = this;
    const nowMs = Date.now();
    return {
      history: this.history ?? this.entry.history(this.repairer.comm.size),
      ids: this.repairer.ids,
      ownIds: policy.elastic ? [hooks.id!] : [],
      checkpoint: checkpoints.checkpoint,
      setup: checkpoints.setup,
      fresh: this.entry.isNewcomer && this.history === undefined ? [epoch.rank] : [],
      canResume: !this.isRestarting && this.logging?.isComplete !== false,
      usesCache: checkpoints.twoLevel !== undefined,
      nonce: crypto.getRandomValues(new Uint32Array(2)).reduce((a, b) => a * 2 ** 20 + b),
      times: { savedAtMs: nowMs, brokeAtMs: nowMs, ...this.times, nowMs },
      cause: this.cause,
    };
  }

  private explainWaits(waits: Wait[]): Wait[] {
    if (waits.length === 0) return waits;
    if (this.waiting !== undefined) return [[this.waiting]];
    if (this.checkpointer.isSaving) return [["in checkpoint() for the other ranks"]];
    return this.logging?.explainWaits(waits) ?? waits;
  }

  /** Step 3. The result has no `value` in a replacement that came after the others had finished. */
  private async work(epoch: Epoch, { history, resumes }: Plan): Promise<{ value?: unknown }> {
    const { checkpoints, policy, hooks, logging } = this;
    const isFresh = this.history === undefined;
    [this.history, this.isRestarting, this.cause] = [history, false, undefined];
    checkpoints.prune(epoch);
    if (checkpoints.twoLevel && epoch.rank === epoch.living[0]) hooks.record(history);
    const { recoveries, lost } = history;
    const isRepair = recoveries > this.repairs.recoveries && (lost.length > 0 || !policy.elastic);
    this.times = {};
    if (isRepair) this.adapt(history.pace!);
    this.waiting = undefined;
    this.repairs.recoveries = recoveries;
    this.repairs.lost = lost.length > 0 ? lost : checkpoints.recovered?.missing ?? [];
    for (const handler of isRepair ? policy.onRepair : []) {
      await handler({ lost: [...lost], recoveries, size: epoch.living.length });
    }
    logging?.bind(epoch);
    if (policy.setup !== undefined && checkpoints.setup === undefined) await this.setUp(epoch);
    if (policy.rollback === "none") this.reportRedundant(epoch);
    this.attempt ??= this.enter(epoch, resumes && isFresh);
    checkpoints.recovered = undefined;
    const outcome = await epoch.race(this.attempt.outcome);
    if ("error" in outcome) {
      const isLate = policy.rollback === "none" && this.context.generation > 0 &&
        (outcome.error as SkeinError)?.code === "RANK_EXITED";
      if (logging === undefined) await this.throwIfFailed(epoch, outcome.error);
      if (!isLate) {
        throw isFailure(outcome.error)
          ? unrecoverable(`nothing caught ${stackOf(outcome.error)}`)
          : outcome.error;
      }
    } else if (this.isMain) await hooks.offer(history.epoch, outcome.value);
    logging?.finish();
    this.waiting = "for the other ranks to finish, since its own body has returned";
    // Checkpoints use `control` too, so a rank that takes one more checkpoint than the others meets
    // this barrier and gets a `MISMATCH` error.
    await (policy.rollback === "none" ? epoch.open("end") : epoch.control).collectiveAs("return");
    return "value" in outcome ? outcome : {};
  }

  /**
   * If a failure may have caused the body's `error`, this breaks the epoch and throws a failure
   * error, so the ranks recover. If it was a bug after all, it happens again after the rollback.
   */
  private async throwIfFailed(epoch: Epoch, error: unknown): Promise<void> {
    const { control } = epoch;
    if (isFailure(error) && !control.isRevoked) this.cause = stackOf(error);
    if (!isFailure(error) && !control.isRevoked) return;
    epoch.break();
    await control.barrier();
  }

  /** After a repair: fits the checkpoint interval to the failures, and warns if that is not enough. */
  private adapt(pace: Pace): void {
    this.checkpointer.interval.repaired(pace.stretches.map(({ uptimeMs }) => uptimeMs));
    // Without a rollback, no work is repeated.
    const warning = this.policy.rollback === "none" ? undefined : poorProgressWarning(pace);
    if (warning !== undefined) this.hooks.notify(warning, "progress");
  }

  private async setUp(epoch: Epoch): Promise<void> {
    const strategy = new GlobalRollback(epoch, "setup");
    try {
      const value = await this.policy.setup!(strategy.open(worldOf(epoch)), this.context);
      await this.checkpoints.saveSetup(epoch, strategy.balance, packSetup(value, descriptorOf));
    } catch (error) {
      await this.throwIfFailed(epoch, error);
      throw error;
    }
  }

  private enter(epoch: Epoch, rejoins: boolean): Attempt {
    const strategy = this.logging ?? new GlobalRollback(epoch, "body");
    const { checkpoints, checkpointer, context, repairs, policy } = this;
    const comm = strategy.open(worldOf(epoch));
    const caller = { strategy, comms: [comm], id: epoch.ids[epoch.rank] };
    const open = (descriptor: CommDescriptor): Communicator => {
      if (descriptor.name === 0) return comm;
      caller.comms.push(strategy.open(descriptor));
      return caller.comms.at(-1)!;
    };
    return new Attempt(this.body, {
      comm,
      context,
      repairs,
      rejoins,
      setup: checkpoints.setupPart && unpackSetup(checkpoints.setupPart, open),
      id: caller.id,
      parts: checkpoints.recovered?.parts ?? new Map(),
      savesOnFailure: policy.repair === "abort" && checkpoints.directory !== undefined,
      hooks: this.hooks,
      interval: checkpointer.interval,
      repeats: this.history!.repeats,
      checkpoint: (state, handsOver = false) => checkpointer.save(caller, state, handsOver),
      checkpointIfDue: (state) => checkpointer.saveIfDue(caller, state),
    });
  }

  /** Tells the supervisor that the program could now survive the loss of a node. */
  private reportRedundant({ rank, living }: Epoch): void {
    if (rank === living[0]) this.hooks.redundant(this.history!.epoch);
  }

  private async abandonBody(): Promise<void> {
    this.logging?.close();
    await this.attempt?.unwind();
    this.attempt = this.logging = undefined;
  }

  /** Checkpoint-on-Failure: each survivor saves what it has, and the program ends. */
  private async abort(epoch: Epoch): Promise<never> {
    const { repairer, checkpoints, attempt } = this;
    epoch.break();
    await attempt?.end();
    const state = attempt?.stateAtFailure();
    const part = state && concat(encodeState(state));
    await this.abandonBody();
    await repairer.repair();
    const missing = epoch.ids.filter((id) => !repairer.ids!.includes(id));
    const what = missing.length > 0 ? `the loss of ${nameRanks(missing)}` : "a revoke";
    const newest = await repairer.comm.allreduce(checkpoints.number, "max").catch(() => undefined);
    const isSaved = part !== undefined && newest !== undefined;
    // A regular checkpoint with this number may have been under way, and its files must not mix in.
    epoch.nonce++;
    if (isSaved) checkpoints.directory!.write(epoch, newest + 1, part, missing);
    const hint = await vote(repairer.comm, isSaved, true)
      ? ". The survivors have saved their state: run the same command again"
      : checkpoints.directory && newest
      ? `. Checkpoint ${newest} is kept: run the same command again`
      : "";
    throw unrecoverable(`repair is "abort", and there came ${what}${hint}`);
  }
}

function worldOf({ ids }: Epoch): CommDescriptor {
  return { name: 0, members: ids, options: {} };
}
