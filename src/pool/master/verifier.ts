/**
 * Holds back the values of a share of the tasks until a second run has given the same bits. Pure.
 *
 * The second run is on another host if there is one. If the two differ, a third decides: on a third
 * host if there is one, and otherwise on the starter, which is then taken to be right.
 */
import { equals } from "uint8arrays/equals";
import type { Payload } from "../../wire/codec.ts";
import { USUAL_CAUSES } from "../math/math.ts";
import type { Host, JobSpec } from "../protocol.ts";
import { repeatOf, rowOf, taskName } from "../study/study.ts";
import type { HostHealth } from "./host_health.ts";

export interface Run {
  host: Host;
  value: Payload;
  /** Whether it went on from a checkpoint, which may have come from another host. */
  isResumed: boolean;
}

/** Multiples of this fall evenly between whole numbers, and so spread the checks over the job. */
const GOLDEN_RATIO = 0.6180339887498949;

const agree = (a: Run, b: Run): boolean =>
  a.value.format === b.value.format && equals(a.value.bytes, b.value.bytes);

export class Verifier {
  /** The tasks that need another run, and have not been handed out for it. */
  readonly waiting = new Set<number>();
  private readonly runs = new Map<number, Run[]>();
  /** A fault of the job's code shows in most tasks, so each kind is reported once. */
  private readonly reported = new Set<string>();

  constructor(
    private readonly policy: Pick<JobSpec, "verifiedShare" | "study">,
    private readonly health: HostHealth,
    private readonly warn: (text: string, about?: Host) => void,
  ) {}

  wants(index: number): boolean {
    const share = this.policy.verifiedShare;
    // The product with a very large index, as in a study, would have no digits after the point.
    return share > 0 && (rowOf(index) + repeatOf(index)) * GOLDEN_RATIO % 1 < share;
  }

  isHolding(index: number): boolean {
    return this.runs.has(index);
  }

  /** Gives up on a task, and returns its first value. */
  release(index: number): Payload | undefined {
    const first = this.runs.get(index)?.[0].value;
    this.runs.delete(index);
    this.waiting.delete(index);
    return first;
  }

  /** Whether `host` is as good a place for the task's next run as any of `usable`. */
  suits(index: number, host: Host, usable: Host[]): boolean {
    const used = this.runs.get(index)!.map((run) => run.host.id);
    const merit = ({ id, isStarter }: Host): number => !used.includes(id) ? 2 : isStarter ? 1 : 0;
    return merit(host) === 2 || usable.every((other) => merit(other) <= merit(host));
  }

  /** Returns the task's value once that is decided. */
  add(index: number, run: Run): Payload | undefined {
    const runs = [...this.runs.get(index) ?? [], run];
    const value = runs.length === 3
      ? this.decide(index, runs)
      : runs.length === 2 && agree(runs[0], run)
      ? run.value
      : undefined;
    if (value !== undefined) this.release(index);
    else {
      this.runs.set(index, runs);
      this.waiting.add(index);
    }
    return value;
  }

  private decide(index: number, runs: Run[]): Payload {
    const [first, second, third] = runs;
    const [winner, loser] = agree(second, third) ? [second, first] : [first, second];
    const [right, wrong] = [winner, loser].map(({ host }) => this.health.label(host));
    const task = taskName(index, this.policy.study);
    const differs = `${task} gave different values on ${right} and on ${wrong}`;
    const unsteady = runs.find((a) => runs.some((b) => a.host.id === b.host.id && !agree(a, b)));
    if (agree(winner, third) && loser.isResumed) {
      const cause = "The saved state must hold all that the task changes";
      this.warnOnce(
        "resumed",
        `${task} gave another value when it went on from a checkpoint. ${cause}`,
      );
    } else if (unsteady !== undefined || !agree(winner, third)) {
      const where = unsteady ? `twice on ${this.health.label(unsteady.host)}` : "on three hosts";
      const start = first.host.id === second.host.id ? `${task} is` : `${differs}. It is`;
      this.warnOnce(
        "unsteady",
        `${start} not deterministic: it differed when run ${where}. ${USUAL_CAUSES}`,
      );
    } else if (third.host.id === winner.host.id && !winner.host.isStarter) {
      this.warnOnce(
        "undecided",
        `${differs}. With no third host to ask, the value of ${right} is kept`,
      );
    } else if (!this.health.givesWrongValues(loser.host)) {
      this.health.gaveWrongValue(loser.host);
      const doubt = this.policy.verifiedShare < 1
        ? ". Its earlier values that were not verified are in the result"
        : "";
      this.warn(
        `${differs}. A third run agrees with ${right}, so ${wrong} is set aside${doubt}`,
        loser.host,
      );
    }
    return winner.value;
  }

  private warnOnce(kind: string, text: string): void {
    if (!this.reported.has(kind)) this.warn(text);
    this.reported.add(kind);
  }
}
