/**
 * One host's view of a cluster's hosts. A pure state machine.
 *
 * As in link-state routing, each host describes itself and names its neighbours, and a host is
 * live if a path of neighbours leads to it. So only neighbours exchange heartbeats, an idle cluster
 * sends nothing else, and a host that was cut off is simply live again when a path is back.
 */
import type { Lent } from "../../pool/resources/fit.ts";
import { CLUSTER_LOST_HOSTS } from "../../wire/limits.ts";

/** A host's claim to supervise a program. */
export interface Supervision {
  /** Which of the program's starts this is. */
  start: number;
  /** The fewest live hosts that the supervisor has lately seen. It is low if it was cut off. */
  fewestHosts: number;
  /** Where agents connect. Empty until the supervisor listens. */
  addresses: string[];
  /** How many ranks each host is to have room for. */
  slots: [host: string, count: number][];
}

/** A host's place in a job's pool. */
export interface PoolWork {
  /** How many of the host's workers its tasks take. */
  workers: number;
  /** Empty until its node is ready. */
  addresses: string[];
  /** Present if the host has the master: the pool's tasks, and all its workers. */
  progress?: { done: number; total: number; workers: number };
}

/** What a host does for one job. */
export interface Work {
  job: string;
  pool?: PoolWork;
  supervision?: Supervision;
  /** Whether ranks of the program have run here, and may have left checkpoints. */
  hasHadRanks?: boolean;
  /** Present if the job has ended here, while others may lack that ending. It is the ending's rank. */
  endedWith?: number;
  /** Why the host cannot work on the job at present. */
  refusal?: string;
  /** Whether that is still so new that it may well pass. */
  mayRecover?: boolean;
  /** Present if the job has failed here. With `isFinal`, other hosts would do no better. */
  failure?: { start: number; isFinal: boolean };
  /** Whether the caller of this open pool is connected to the host. */
  hasCaller?: boolean;
}

/** What a host's owner has decided. */
export interface HostProfile extends Lent {
  /** New at each start. */
  id: string;
  name: string;
  zone?: string;
  hasJournal: boolean;
}

/**
 * Only the host itself changes its record, and counts `version` up when it does. Every change goes to
 * every host, so it holds only what decisions need.
 */
export interface HostRecord extends HostProfile {
  version: number;
  addresses: string[];
  /** Whether other hosts seem able to reach it. One behind NAT can only dial. */
  isReachable: boolean;
  /** Why it cannot store jobs at present. Nobody then waits for it. */
  diskProblem?: string;
  /** How many ids of jobs it has given out. */
  issued: number;
  /** Each with the version that its record had when the two connected. */
  neighbours: [host: string, version: number][];
  /** The unfinished jobs of which it has a whole copy. */
  holds: string[];
  work: Work[];
}

/** A record is kept at least this long, since the records that complete a path to it may follow. */
const SETTLE_MS = 60_000;

export class HostMap {
  /** This host included, by id. */
  live: HostRecord[];
  /** For each live host, the neighbour on the shortest path to it. */
  readonly routes = new Map<string, string>();
  private readonly records = new Map<string, HostRecord>();
  /** For how long each host that is not live has been so. The latest loss comes last. */
  private readonly lostMs = new Map<string, number>();

  constructor(public own: HostRecord) {
    this.records.set(own.id, own);
    this.live = [own];
  }

  /** The latest loss first. */
  get lost(): HostRecord[] {
    return [...this.lostMs.keys()].reverse().map((id) => this.records.get(id)!);
  }

  get(id: string): HostRecord | undefined {
    return this.records.get(id);
  }

  update(changes: Partial<HostRecord>): void {
    this.own = { ...this.own, ...changes, version: this.own.version + 1 };
    this.records.set(this.own.id, this.own);
    this.findLive();
  }

  merge(records: HostRecord[]): void {
    const fresh = records.filter(({ id, version }) =>
      id !== this.own.id && version > (this.records.get(id)?.version ?? -1)
    );
    for (const record of fresh) this.records.set(record.id, record);
    if (fresh.length > 0) this.findLive();
  }

  tick(elapsedMs: number): void {
    for (const [id, ms] of this.lostMs) {
      if (ms < SETTLE_MS || this.lostMs.size <= CLUSTER_LOST_HOSTS) {
        this.lostMs.set(id, ms + elapsedMs);
      } else {
        this.lostMs.delete(id);
        this.records.delete(id);
      }
    }
  }

  private findLive(): void {
    const reached = new Map([[this.own.id, this.own]]);
    this.routes.clear();
    for (const host of reached.values()) {
      for (const [id, version] of host.neighbours) {
        // A lost host's last record still names its neighbours. So both ends must name each other,
        // and a host that is back counts only once it has said what it does now.
        const other = this.records.get(id);
        if (other === undefined || other.version <= version || reached.has(id)) continue;
        if (!other.neighbours.some(([one]) => one === host.id)) continue;
        reached.set(id, other);
        this.routes.set(id, this.routes.get(host.id) ?? id);
      }
    }
    this.live = [...reached.values()].sort((a, b) => a.id < b.id ? -1 : 1);
    for (const id of this.records.keys()) {
      if (reached.has(id)) this.lostMs.delete(id);
      else if (!this.lostMs.has(id)) this.lostMs.set(id, 0);
    }
  }
}
