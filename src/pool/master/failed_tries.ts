/** The tasks that are to be tried again, and where they have failed so far. Pure. */
import type { Failure, Host } from "../protocol.ts";
import type { HostHealth } from "./host_health.ts";

/** A task that has failed only on doubtful hosts gets at most this many times its tries. */
const MAX_TRIES_FACTOR = 4;

export class FailedTries {
  /** Tasks that are to run alone, because they failed or may have brought down a worker. */
  readonly waiting = new Set<number>();
  private readonly byTask = new Map<number, { host: Host; message: string }[]>();

  constructor(private readonly tries: number, private readonly health: HostHealth) {}

  /**
   * Returns the failure if it is the task's last. Tries on a host that is set aside do not count,
   * and a task is not given up while it has failed only on hosts that may be broken.
   */
  add(index: number, host: Host, failure: Failure, usable: Host[]): Failure | undefined {
    const { health, tries } = this;
    const all = [...this.byTask.get(index) ?? [], { host, message: failure.message }];
    const counted = all.filter(({ host }) => !health.isSetAside(host));
    const mayBeInnocent = tries > 1 && counted.length < MAX_TRIES_FACTOR * tries &&
      !counted.some(({ host }) => health.isProven(host)) &&
      usable.some(({ id }) => all.every(({ host }) => host.id !== id));
    if (counted.length >= tries && !mayBeInnocent) {
      this.byTask.delete(index);
      return { ...failure, tries: counted.length };
    }
    this.byTask.set(index, all.slice(-MAX_TRIES_FACTOR * tries));
    return undefined;
  }

  /** The task has succeeded on `host`, which counts against the others on which it had failed. */
  succeeded(index: number, host: Host, nowMs: number): void {
    const failures = this.byTask.size > 0 ? this.byTask.get(index) : undefined;
    if (failures === undefined) return;
    this.byTask.delete(index);
    for (const failure of new Map(failures.map((one) => [one.host.id, one])).values()) {
      if (failure.host.id !== host.id) this.health.blame(failure.host, failure.message, nowMs);
    }
  }

  forget(index: number): void {
    this.byTask.delete(index);
    this.waiting.delete(index);
  }

  /** Whether the task has not failed on `host`, or there is no better place among `usable`. */
  suits(index: number, host: Host, usable: Host[]): boolean {
    const failures = this.byTask.get(index) ?? [];
    const hasFailedOn = ({ id }: Host): boolean => failures.some(({ host }) => host.id === id);
    if (!hasFailedOn(host)) return true;
    return usable.every(hasFailedOn) && (usable.length === 0 || !this.health.isSuspect(host));
  }
}
