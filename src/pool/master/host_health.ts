/**
 * Tells a broken host from a bad task, by whether what fails there succeeds elsewhere. Pure.
 *
 * A host whose last tries have all failed is suspect, and is given few tasks while others do better.
 * It is set aside once the tasks that failed only there outnumber its successes. Even then it gets
 * a task now and then, since its fault may be mended. One that gave a wrong value gets none again.
 */
import { labelOf } from "../status.ts";
import type { Host, SetAside } from "../protocol.ts";

interface HostRecord {
  host: Host;
  hasSucceeded: boolean;
  failuresInARow: number;
  /** Its successes, minus its failures of tasks that then succeeded elsewhere. */
  score: number;
  setAside?: SetAside;
  nextTrialMs: number;
}

const SUSPECT_FAILURES = 3;
const SET_ASIDE_SCORE = -3;
/** Past successes outweigh at most this many later failures. */
const MAX_SCORE = 20;
const SUSPECT_TRIAL_MS = 1000;
const SET_ASIDE_TRIAL_MS = 60_000;
/** Beyond this many, the records of hosts that have left are dropped. */
const MAX_FORMER_HOSTS = 1000;

export class HostHealth {
  private readonly records = new Map<string, HostRecord>();

  constructor(private readonly warn: (text: string, about: Host) => void) {}

  get setAside(): [id: string, SetAside][] {
    return [...this.records].flatMap(([id, { setAside }]) => setAside ? [[id, setAside]] : []);
  }

  /** Starts a record for the host, if it has none. `present` are the hosts that have workers. */
  meet(host: Host, present: ReadonlyMap<string, unknown>, setAside?: SetAside): void {
    if (this.records.has(host.id)) return;
    const score = setAside ? SET_ASIDE_SCORE : 0;
    const record = {
      host,
      hasSucceeded: false,
      failuresInARow: 0,
      score,
      setAside,
      nextTrialMs: 0,
    };
    this.records.set(host.id, record);
    for (const id of this.records.keys()) {
      if (this.records.size <= present.size + MAX_FORMER_HOSTS) break;
      if (!present.has(id) && id !== host.id) this.records.delete(id);
    }
  }

  label(host: Host): string {
    return labelOf(host, Array.from(this.records.values(), ({ host }) => host));
  }

  isSetAside({ id }: Host): boolean {
    return this.records.get(id)?.setAside !== undefined;
  }

  givesWrongValues({ id }: Host): boolean {
    return this.records.get(id)?.setAside === "wrong values";
  }

  isSuspect(host: Host): boolean {
    return this.isSetAside(host) || this.records.get(host.id)?.failuresInARow! >= SUSPECT_FAILURES;
  }

  /** Whether the host is known to be able to run the job's tasks. */
  isProven(host: Host): boolean {
    return this.records.get(host.id)?.hasSucceeded === true && !this.isSuspect(host);
  }

  isDueForTrial(host: Host, nowMs: number): boolean {
    return !this.givesWrongValues(host) && nowMs >= this.records.get(host.id)!.nextTrialMs;
  }

  startedTrial(host: Host, nowMs: number): void {
    const pauseMs = this.isSetAside(host) ? SET_ASIDE_TRIAL_MS : SUSPECT_TRIAL_MS;
    this.records.get(host.id)!.nextTrialMs = nowMs + pauseMs;
  }

  succeeded(host: Host, count: number): void {
    const record = this.records.get(host.id)!;
    const score = Math.min(MAX_SCORE, record.score + count);
    Object.assign(record, { hasSucceeded: true, failuresInARow: 0, score, nextTrialMs: 0 });
    if (record.setAside !== "failures" || score < 0) return;
    record.setAside = undefined;
    this.warn(`${this.label(host)} finishes tasks again, and is no longer set aside`, host);
  }

  failed(host: Host): void {
    this.records.get(host.id)!.failuresInARow++;
  }

  /** A task that had failed on this host, with this message, has succeeded on another. */
  blame(host: Host, message: string, nowMs: number): void {
    const record = this.records.get(host.id);
    if (record === undefined) return;
    record.score = Math.max(SET_ASIDE_SCORE, record.score - 1);
    if (record.score > SET_ASIDE_SCORE || record.setAside) return;
    record.setAside = "failures";
    this.startedTrial(host, nowMs);
    const reason = `tasks that fail there succeed elsewhere. ${message}`;
    this.warn(`${this.label(host)} is set aside, as ${reason}`, host);
  }

  gaveWrongValue({ id }: Host): void {
    const record = this.records.get(id);
    if (record !== undefined) record.setAside = "wrong values";
  }
}
