import { PoolNodes } from "../../pool/supervisor/pool_nodes.ts";
import { guarded, STANDARD_OUTPUT } from "../../runtime/process/stdio.ts";
import { messageOf, orUndefined } from "../../wire/errors.ts";
import type { Details, Peek } from "../session.ts";
import type { Attempts, Outcome } from "../state/attempts.ts";
import type { AttemptEffect, Role } from "../state/effects.ts";
import type { Job } from "../state/job_list.ts";
import { manifestOf } from "../state/orders.ts";
import type { AttemptContext, LiveAttempt } from "./context.ts";
import { PoolAttempt } from "./pool_attempt.ts";
import { AgentAttempt, SupervisorAttempt } from "./program_attempts.ts";

/** Carries out what `Attempts` decides, with real processes. */
export class LiveAttempts {
  private readonly running = new Map<string, { attempt?: LiveAttempt; ended: Promise<void> }>();
  /** While the host is idle it keeps a node that has loaded, so that the next pool starts at once. */
  private spare: PoolNodes | undefined;
  private isClosed = false;

  /** `changed` is called whenever `attempts` has been told something. */
  constructor(
    private readonly attempts: Attempts,
    private readonly contextOf: (job: Job) => Omit<AttemptContext, "report">,
    private readonly changed: () => void,
  ) {
    this.prepareSpare();
  }

  perform(effect: AttemptEffect): void {
    if (effect.type === "start") {
      const run: { attempt?: LiveAttempt; ended: Promise<void> } = { ended: Promise.resolve() };
      this.running.set(`${effect.job.submission.id} ${effect.role}`, run);
      run.ended = this.run(effect, run);
    } else if (effect.type === "stop") this.get(effect.id, effect.role)?.stop(effect.cause);
    else {
      const pool = this.get(effect.id, "pool") as PoolAttempt | undefined;
      if (effect.type === "setWorkers") pool?.setWorkers(effect.workers);
      else pool?.nodes.broadcast({ type: "sibling", addresses: effect.addresses });
    }
  }

  hasPool(id: string): boolean {
    return this.get(id, "pool") !== undefined;
  }

  details(peek: Peek): Details {
    return (this.get(peek.job, "pool") ?? this.get(peek.job, "supervisor"))?.details?.(peek) ?? {};
  }

  /** Resolves once all attempts have ended. They must have been told to stop. */
  async close(): Promise<void> {
    this.isClosed = true;
    await Promise.all([this.dropSpare(), ...[...this.running.values()].map(({ ended }) => ended)]);
  }

  private get(id: string, role: Role): LiveAttempt | undefined {
    return this.running.get(`${id} ${role}`)?.attempt;
  }

  private async run(
    effect: AttemptEffect & { type: "start" },
    run: { attempt?: LiveAttempt },
  ): Promise<void> {
    const { job, job: { submission: { id } }, role } = effect;
    const context: AttemptContext = {
      ...this.contextOf(job),
      report: (news) => {
        this.attempts.report(id, role, news);
        this.changed();
      },
    };
    let outcome: Outcome;
    try {
      run.attempt = this.create(effect, context);
      outcome = await run.attempt.attempt();
    } catch (error) {
      outcome = { type: "refused", reason: messageOf(error) };
    }
    this.running.delete(`${id} ${role}`);
    this.attempts.ended(id, role, outcome);
    if (outcome.type !== "refused" && outcome.result) context.disk.release(outcome.result);
    this.changed();
    this.prepareSpare();
  }

  private create(effect: AttemptEffect & { type: "start" }, context: AttemptContext): LiveAttempt {
    const { submission } = effect.job;
    if (submission.kind === "pool") {
      const nodes = this.spare ?? newNodes();
      this.spare = undefined;
      return new PoolAttempt(
        context,
        manifestOf(submission),
        effect as typeof effect & { role: "pool" },
        nodes,
      );
    }
    this.dropSpare();
    if (effect.role === "agent") return new AgentAttempt(context, effect.addresses, effect.slots);
    return new SupervisorAttempt(context, submission);
  }

  private prepareSpare(): void {
    if (this.running.size > 0 || this.isClosed) return;
    // An error comes again when a job needs a node, and is then reported.
    orUndefined(() => (this.spare ??= newNodes()).spawn(0));
  }

  private async dropSpare(): Promise<void> {
    const { spare } = this;
    this.spare = undefined;
    await spare?.close();
    spare?.files.close();
  }
}

function newNodes(): PoolNodes {
  return new PoolNodes({ count: 1, output: guarded(STANDARD_OUTPUT), listens: true });
}
