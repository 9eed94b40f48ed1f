import type { Communicator } from "../../mpi/comm/communicator.ts";
import { never } from "../../mpi/promises.ts";
import type { Context, Program, RecoveryHooks } from "../../program/rank/rank.ts";
import { checkInteger, nameRanks, type SkeinError, stackOf } from "../../wire/errors.ts";
import { Vault } from "../checkpoints/checkpoint_manager.ts";
import { LoggedWiring } from "../message_log/strategy.ts";
import { isFailure } from "../scope/failure_scope.ts";
import { Attempt, type Body } from "./attempt.ts";
import { packSetup, type Shape, unpackSetup } from "./comm_descriptor.ts";
import { Epoch } from "./epoch.ts";
import { DirectWiring, type Wiring } from "./global_rollback.ts";
import { enforce, givenUp, type Ledger, merge, type Notes } from "./history.ts";
import type { Policy } from "./options.ts";
import { Base } from "./repairer.ts";

/** What the ranks have settled for an epoch. */
interface Plan {
  ledger: Ledger;
  lost: number[];
  /** Whether the survivors go on from where they are. */
  resumes: boolean;
  /** The ids that an earlier run had lost when it made the checkpoint. They must leave first. */
  surplus?: number[];
}

/**
 * One rank's part in a resilient program. In each epoch the ranks compare notes and restore what
 * is missing, vote on that, run the body, and vote on whether all have finished. A vote that fails
 * is followed by a repair and a new epoch.
 */
export class Driver {
  private readonly base: Base;
  private readonly vault: Vault;
  private readonly supervision: RecoveryHooks;
  private readonly history = { recoveries: 0, lost: [] as number[] };
  private ledger: Ledger | undefined;
  private attempt: Attempt | undefined;
  private log: LoggedWiring | undefined;
  /** Until a vote confirms a restart, some ranks may have given up their body and others not. */
  private isRestarting: boolean;
  private cause: string | undefined;
  private isSaving = false;
  /** A program that wraps this one may go on after it, and return something else. */
  private isMain = false;

  constructor(
    private readonly body: Body<unknown, unknown, unknown>,
    private readonly policy: Policy,
    world: Communicator,
    private readonly context: Context,
  ) {
    this.supervision = Reflect.get(context ?? {}, Symbol.for("skein.supervision"));
    if (this.supervision === undefined) {
      throw new TypeError("A resilient program must be given the world and its rank's own context");
    }
    this.isRestarting = context.origin !== "rebuild";
    if (this.isRestarting) {
      for (const rank of policy.critical) checkInteger("A critical rank", rank, 0, world.size - 1);
      this.ledger = this.firstLedger(world.size);
    }
    this.base = new Base(world, this.ledger?.living, policy);
    this.vault = new Vault(policy);
  }

  async run(program: Program): Promise<unknown> {
    const { base, supervision, policy } = this;
    this.isMain = supervision.main === program;
    if (base.comm.rank === 0) supervision.redundant(-1);
    for (;;) {
      const epoch = new Epoch(base.comm, base.blanks);
      const plan = await this.within(epoch, this.plan(epoch));
      const isPlanned = await base.vote(plan !== undefined);
      const surplus = isPlanned ? plan!.surplus : undefined;
      if (surplus?.includes(epoch.ids[epoch.rank])) {
        supervision.quit("the checkpoint that the job resumes from was made without it");
        return never();
      }
      if (isPlanned && surplus === undefined) {
        const result = await this.within(epoch, this.work(epoch, plan!));
        // Whoever passed the last barrier knows that all have offered their values.
        if (await base.vote(result !== undefined, true)) {
          if (this.isMain) supervision.concluded(plan!.ledger.epoch);
          this.vault.discard();
          if ("value" in result!) return result.value;
          supervision.quit("it was replaced when the others had finished");
          return never();
        }
        epoch.break();
        if (policy.repair === "abort") await this.abort(epoch);
      }
      epoch.break();
      if (policy.repair === "abort") throw givenUp('a rank was lost, and repair is "abort"');
      await base.repair(surplus !== undefined);
    }
  }

  /** Gives undefined if a failure cuts the work short. */
  private within<T>(epoch: Epoch, work: Promise<T>): Promise<T | undefined> {
    return work.catch((error) => {
      if (!isFailure(error)) throw error;
      epoch.break();
      return undefined;
    });
  }

  private firstLedger(firstSize: number): Ledger {
    const identity = JSON.stringify([this.supervision.program, firstSize, this.context.args]);
    return { epoch: -1, identity, firstSize, living: [...Array(firstSize).keys()], fruitful: 0 };
  }

  private async plan(epoch: Epoch): Promise<Plan> {
    const { base, vault, policy } = this;
    if (policy.rollback === "global") await this.giveUpBody();
    const notes = await epoch.control.allreduce<Notes>({
      ledger: this.ledger,
      ids: base.ids,
      checkpoint: vault.checkpoint,
      setup: vault.setup,
      fresh: this.context.origin === "rebuild" && this.ledger === undefined ? [epoch.rank] : [],
      canResume: !this.isRestarting && this.log?.isWhole !== false,
      nonce: crypto.getRandomValues(new Uint32Array(2)).reduce((a, b) => a * 2 ** 20 + b),
      cause: this.cause,
    }, merge);
    const past = notes.ledger ?? this.firstLedger(base.comm.size);
    const ids = epoch.ids = base.ids = notes.ids ?? past.living;
    epoch.nonce = notes.nonce;
    const living = new Set(epoch.livingIds);
    const fresh = new Set(notes.fresh.map((rank) => ids[rank]));
    const lost = past.living.filter((id) => fresh.has(id) || !living.has(id));
    const ledger = { ...past, epoch: past.epoch + 1, living: [...living] };
    // A death before the first epoch got under way counts as a recovery too.
    if (ledger.epoch === 0 && lost.length > 0) ledger.epoch++;
    enforce(policy, ledger, lost, notes.cause);
    vault.directory?.identify(ledger.identity);
    await vault.recover(epoch, notes);
    const owners = new Set(vault.checkpoint?.owners ?? living);
    const surplus = [...living].filter((id) => !owners.has(id));
    if (surplus.length > 0) {
      if (policy.orShrink || ["shrink", "blank"].includes(policy.repair)) {
        return { ledger, lost, resumes: false, surplus };
      }
      throw givenUp(
        `checkpoint ${vault.number} was made without ${
          nameRanks(surplus)
        }, and this job may not shrink`,
      );
    }
    if (policy.rollback === "global") return { ledger, lost, resumes: false };
    const isSetUp = policy.setup === undefined || vault.setup !== undefined;
    const wentBack = vault.number < (notes.checkpoint?.number ?? 0);
    if (notes.canResume && isSetUp && !wentBack) {
      this.log ??= new LoggedWiring(policy);
      if (await this.log.prepare(epoch, vault.number, lost)) return { ledger, lost, resumes: true };
    }
    if (this.attempt && epoch.rank === epoch.living.find((rank) => !fresh.has(rank))) {
      const cause = isSetUp
        ? "the logs do not reach back to the checkpoint"
        : "a rank's set-up is lost";
      console.error(`skein: ${cause}, so all ranks roll back`);
    }
    this.isRestarting = true;
    await this.giveUpBody();
    this.log = new LoggedWiring(policy);
    await this.log.prepare(epoch, vault.number, []);
    return { ledger, lost, resumes: false };
  }

  private async work(epoch: Epoch, { ledger, lost, resumes }: Plan): Promise<{ value?: unknown }> {
    const { vault, policy, supervision, log } = this;
    const isFresh = this.ledger === undefined;
    [this.ledger, this.isRestarting, this.cause] = [ledger, false, undefined];
    vault.settle();
    const recoveries = ledger.epoch;
    Object.assign(this.history, {
      recoveries,
      lost: lost.length ? lost : vault.recovered?.missing ?? [],
    });
    for (const handler of recoveries > 0 ? policy.onRepair : []) {
      await handler({ lost: [...lost], recoveries, size: epoch.living.length });
    }
    log?.bind(epoch);
    if (policy.setup !== undefined && vault.setup === undefined) await this.setUp(epoch);
    if (policy.rollback === "none") this.isRedundant(epoch);
    this.attempt ??= this.enter(epoch, log ?? new DirectWiring(epoch, "body"), resumes && isFresh);
    vault.recovered = undefined;
    const outcome = await epoch.race(this.attempt.outcome);
    if ("error" in outcome) {
      const isLate = policy.rollback === "none" && this.context.generation > 0 &&
        (outcome.error as SkeinError)?.code === "RANK_EXITED";
      if (log === undefined) await this.explain(epoch, outcome.error);
      if (!isLate) {
        throw isFailure(outcome.error)
          ? givenUp(`nothing caught ${stackOf(outcome.error)}`)
          : outcome.error;
      }
    } else if (this.isMain) await supervision.offer(ledger.epoch, outcome.value);
    log?.finish();
    // On `control`, a rank that calls checkpoint once more than the others gets a clear error.
    await (policy.rollback === "none" ? epoch.open("end") : epoch.control).barrier();
    return "value" in outcome ? outcome : {};
  }

  /** Throws a failure if one may have caused the error. If it is a bug after all, it comes again. */
  private async explain(epoch: Epoch, error: unknown): Promise<void> {
    const { control } = epoch;
    if (isFailure(error) && !control.isRevoked) this.cause = stackOf(error);
    if (!isFailure(error) && !control.isRevoked) return;
    epoch.break();
    await control.barrier();
  }

  private async setUp(epoch: Epoch): Promise<void> {
    const wiring = new DirectWiring(epoch, "setup");
    try {
      const value = await this.policy.setup!(wiring.open(wholeOf(epoch)), this.context);
      await this.vault.saveSetup(epoch, wiring, packSetup(value, (item) => wiring.shapeOf(item)));
    } catch (error) {
      await this.explain(epoch, error);
      throw error;
    }
  }

  private enter(epoch: Epoch, wiring: Wiring, rejoins: boolean): Attempt {
    const { vault, context, history, policy } = this;
    const comm = wiring.open(wholeOf(epoch));
    const open = (shape: Shape): Communicator => shape.name === 0 ? comm : wiring.open(shape);
    return new Attempt(this.body, {
      comm,
      context,
      history,
      rejoins,
      setup: vault.setupPart && unpackSetup(vault.setupPart, open),
      id: epoch.ids[epoch.rank],
      parts: vault.recovered?.parts ?? new Map(),
      savesOnFailure: policy.repair === "abort" && vault.directory !== undefined,
      checkpoint: (part) => this.checkpoint(wiring, part),
    });
  }

  private async checkpoint(wiring: Wiring, part: Uint8Array): Promise<void> {
    if (this.isSaving) throw new RangeError("Cannot checkpoint: the last one has not been awaited");
    const number = this.vault.number + 1;
    this.isSaving = true;
    try {
      await wiring.checkpoint(number, async (epoch) => {
        await this.vault.save(epoch, wiring, number, part);
        this.ledger!.fruitful = this.ledger!.epoch;
        this.isRedundant(epoch);
      });
    } finally {
      this.isSaving = false;
    }
  }

  private isRedundant({ rank, living }: Epoch): void {
    if (rank === living[0]) this.supervision.redundant(this.ledger!.epoch);
  }

  private async giveUpBody(): Promise<void> {
    this.log?.close();
    await this.attempt?.unwind();
    this.attempt = this.log = undefined;
  }

  /** Checkpoint-on-Failure: each survivor saves what it has, and the job ends. */
  private async abort(epoch: Epoch): Promise<never> {
    const { base, vault, attempt } = this;
    await attempt?.outcome;
    const part = attempt?.lastWords();
    await this.giveUpBody();
    await base.repair();
    const missing = epoch.ids.filter((id) => !base.ids!.includes(id));
    const what = missing.length > 0 ? `the loss of ${nameRanks(missing)}` : "a revoke";
    const newest = await base.comm.allreduce(vault.number, "max").catch(() => undefined);
    const isSaved = part !== undefined && newest !== undefined;
    // Another nonce, since a checkpoint with this number may have been under way.
    epoch.nonce++;
    if (isSaved) await vault.directory!.save(epoch, newest + 1, part, missing);
    const hint = await base.vote(isSaved, true)
      ? ". The survivors have saved their state: run the same command again"
      : vault.directory && newest
      ? `. Checkpoint ${newest} is kept: run the same command again`
      : "";
    throw givenUp(`repair is "abort", and there came ${what}${hint}`);
  }
}

function wholeOf({ ids }: Epoch): Shape {
  return { name: 0, members: ids, options: {} };
}
