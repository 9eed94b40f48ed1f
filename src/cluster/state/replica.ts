/**
 * One host's part in keeping a cluster's state: the hosts, and the list of jobs. A pure state
 * machine. It tells each neighbour whatever that one has not yet heard from it or told it.
 *
 * It guarantees that hosts which stay connected come to have the same list, that a job is not lost
 * while a host that lists it lives, that a cancelled job does not come back, and that nothing is
 * submitted, cancelled or stopped without the key's signature. It needs no leader and no quorum.
 */
import { messageOf } from "../../wire/errors.ts";
import {
  CLUSTER_MAX_NEIGHBOURS,
  CLUSTER_NEIGHBOURS,
  DEFAULT_FAILURE_TIMEOUT_MS,
} from "../../wire/limits.ts";
import { Dialler } from "./dialler.ts";
import { type ChunkStore, Downloads } from "./downloads.ts";
import { HostMap, type HostProfile } from "./host_map.ts";
import type { IdSet } from "./id_set.ts";
import { JobList, type JobRecord, recordOf, verified, versionOf } from "./job_list.ts";
import type { PeerMessage } from "./messages.ts";
import type { Signed, Verify } from "./orders.ts";

export const REPLICA_TICK_MS = 500;
export const BEAT_MS = 2000;
/** After a chunk could not be stored, none is fetched for this long. */
const FULL_DISK_PAUSE_MS = 10_000;
/** How many hosts should have a job before its submitter may go. */
const SAFE_COPIES = 3;

/** A connection to another host, or from a command. */
export interface Peer {
  send(message: PeerMessage): void;
  /** Nothing more may be received from the peer afterwards. */
  close(): void;
}

export interface ReplicaIo {
  store: ChunkStore;
  verify: Verify;
  random(): number;
  /** Connects, gives the connection to `opened`, and in any case calls `done`. */
  dial(addresses: string[], done: () => void): void;
  /** Called when the list has changed, before any other host is told. */
  save(): void;
  /** Something that `peer` sent is not obeyed, for this reason. */
  refused(peer: Peer, reason: string): void;
  /** The key's holder has stopped this host. */
  stopped(): void;
}

interface PeerState {
  isOutbound: boolean;
  /** The host at the other end, once it has said so. A command never does. */
  host?: string;
  /** The version that its record had then. */
  version: number;
  silentMs: number;
  /** The versions of hosts and jobs that the peer is known to have been told, or to have. */
  known: Map<string, number>;
}

const UNSIGNED = "The order is not signed with this cluster's key";

export class Replica {
  readonly hosts: HostMap;
  readonly jobs: JobList;
  readonly dialler: Dialler;
  readonly downloads: Downloads<Peer>;
  private readonly peers = new Map<Peer, PeerState>();
  private savedAtChange = 0;
  private told: { live: HostMap["live"]; changes: number } | undefined;
  private nowMs = 0;
  private pausedUntilMs = 0;
  private isStopped = false;

  constructor(
    profile: HostProfile,
    addresses: string[],
    private readonly io: ReplicaIo,
    endedEarlier?: IdSet,
  ) {
    const blank = { version: 0, isReachable: false, neighbours: [], holds: [], work: [] };
    this.hosts = new HostMap({ ...profile, ...blank, addresses });
    this.jobs = new JobList(endedEarlier);
    this.dialler = new Dialler(this.hosts, io);
    this.downloads = new Downloads(
      this.jobs,
      io.store,
      (peer, hash) => peer.send({ type: "want", hash }),
    );
  }

  /**
   * Whether the job's present state would survive the loss of this host: enough hosts have it, and
   * one with a journal if there is any. For an ended job, whether no live host thinks otherwise.
   */
  isSafe(id: string): boolean {
    const live = this.hosts.live.filter(({ isFull, holds }) => !isFull || holds.includes(id));
    const holders = live.filter(({ holds }) => holds.includes(id));
    if (this.jobs.get(id)?.ending !== undefined) return holders.length === 0;
    return holders.length >= Math.min(SAFE_COPIES, live.length) &&
      holders.some(({ hasJournal }) => hasJournal) === live.some(({ hasJournal }) => hasJournal);
  }

  /** The jobs that this host should refuse after a restart. */
  get endedForGood(): IdSet {
    const { live, lost } = this.hosts;
    return this.jobs.endedForGood(new Set([...live, ...lost].flatMap(({ holds }) => holds)));
  }

  opened(peer: Peer, isOutbound: boolean): void {
    this.peers.set(peer, { isOutbound, version: 0, silentMs: 0, known: new Map() });
    if (isOutbound) this.sayHello(peer);
  }

  closed(peer: Peer): void {
    const host = this.peers.get(peer)?.host;
    this.peers.delete(peer);
    this.downloads.forget(peer);
    if (host !== undefined) this.nameNeighbours();
  }

  receive(peer: Peer, message: PeerMessage): void {
    const state = this.peers.get(peer);
    if (state === undefined) return;
    state.silentMs = 0;
    switch (message.type) {
      case "hello":
        return this.greet(peer, state, message);
      case "update":
        for (const { id, version } of message.hosts) state.known.set(id, version);
        this.hosts.merge(message.hosts);
        this.jobs.forget(message.forgotten);
        return message.jobs.forEach((record) => this.consider(peer, state, record));
      case "want":
        return peer.send({ ...message, type: "chunk", bytes: this.io.store.get(message.hash) });
      case "chunk":
        try {
          this.downloads.receive(peer, message.hash, message.bytes);
          return void (this.hosts.own.isFull && this.hosts.update({ isFull: false }));
        } catch (error) {
          this.pausedUntilMs = this.nowMs + FULL_DISK_PAUSE_MS;
          if (!this.hosts.own.isFull) this.hosts.update({ isFull: true });
          return this.io.refused(peer, messageOf(error));
        }
      case "stop":
        return this.stop(peer, message.order);
    }
  }

  /**
   * Call every `REPLICA_TICK_MS`. Counting ticks keeps a host that was suspended from blaming
   * others.
   */
  tick(): void {
    this.nowMs += REPLICA_TICK_MS;
    for (const [peer, state] of this.peers) {
      state.silentMs += REPLICA_TICK_MS;
      if (state.silentMs > DEFAULT_FAILURE_TIMEOUT_MS) this.hangUp(peer);
      else if (this.nowMs % BEAT_MS === 0) peer.send({ type: "beat" });
    }
    this.shedNeighbour();
    this.hosts.tick(REPLICA_TICK_MS);
    this.dialler.tick(REPLICA_TICK_MS);
  }

  /** Brings the list, and this host's record of it, up to date with what has been received. */
  settle(): void {
    const { jobs, hosts } = this;
    this.downloads.advance(this.nowMs >= this.pausedUntilMs);
    if (jobs.changes !== this.savedAtChange) {
      this.savedAtChange = jobs.changes;
      this.io.save();
      hosts.update({ holds: jobs.unfinished.map(({ submission }) => submission.id) });
    }
    this.downloads.sweep();
  }

  /** Settles, and tells the neighbours what is new to them. Call it after any other call. */
  flush(): void {
    const { jobs, hosts } = this;
    this.settle();
    // `live` is replaced whenever a record changes, as this host's does for a new neighbour.
    if (this.told?.live === hosts.live && this.told.changes === jobs.changes) return;
    this.told = { live: hosts.live, changes: jobs.changes };
    const [all, forgotten] = [jobs.all, jobs.newlyForgotten.splice(0)];
    for (const [peer, state] of this.peers) {
      if (state.host === undefined) continue;
      // Building the map anew drops what is gone. A host that is live again is then told again.
      const [before, known] = [state.known, state.known = new Map<string, number>()];
      const isNews = (id: string, version: number): boolean => {
        known.set(id, Math.max(version, before.get(id) ?? -1));
        return version > (before.get(id) ?? -1);
      };
      const update = {
        hosts: hosts.live.filter(({ id, version }) => isNews(id, version)),
        jobs: all.filter((job) => isNews(job.submission.id, versionOf(job))).map(recordOf),
        forgotten,
      };
      if (Object.values(update).some(({ length }) => length > 0)) {
        peer.send({ type: "update", ...update });
      }
    }
  }

  private sayHello(peer: Peer): void {
    const { id: host, version } = this.hosts.own;
    peer.send({ type: "hello", host, version });
  }

  private greet(
    peer: Peer,
    state: PeerState,
    { host, version }: PeerMessage & { type: "hello" },
  ): void {
    const { own } = this.hosts;
    if (host === own.id || state.host !== undefined) return this.hangUp(peer);
    if (!state.isOutbound) {
      this.sayHello(peer);
      if (!own.isReachable) this.hosts.update({ isReachable: true });
    }
    const [twin, twinState] = [...this.peers].find(([, other]) => other.host === host) ?? [];
    // If both have dialled, both keep the connection that the lower id dialled.
    const isWorse = twinState?.isOutbound === !state.isOutbound &&
      state.isOutbound !== (own.id < host);
    if (isWorse) return this.hangUp(peer);
    Object.assign(state, { host, version });
    if (twin !== undefined) this.hangUp(twin);
    this.nameNeighbours();
    peer.send({ type: "update", hosts: [], jobs: [], forgotten: this.jobs.forgotten.ranges });
  }

  private consider(peer: Peer, state: PeerState, record: JobRecord): void {
    const job = verified(record, this.io.verify);
    if (job === undefined) return this.io.refused(peer, UNSIGNED);
    const { id } = job.submission;
    state.known.set(id, Math.max(versionOf(job), state.known.get(id) ?? -1));
    if (this.jobs.isNews(job)) this.downloads.offer(peer, job);
  }

  private stop(from: Peer, signed: Signed): void {
    const order = this.io.verify(signed);
    if (order?.type !== "stop") return this.io.refused(from, UNSIGNED);
    if (!order.hosts.includes(this.hosts.own.id)) {
      return this.io.refused(from, "The order to stop is from before this host started");
    }
    if (this.isStopped) return;
    this.isStopped = true;
    for (const peer of this.peers.keys()) peer.send({ type: "stop", order: signed });
    this.io.stopped();
  }

  /** All hosts first dial the same few. Those let go of the ones that have found others since. */
  private shedNeighbour(): void {
    if (this.hosts.own.neighbours.length <= CLUSTER_MAX_NEIGHBOURS) return;
    const spare = [...this.peers].find(([, { host = "" }]) =>
      (this.hosts.get(host)?.neighbours.length ?? 0) >= CLUSTER_NEIGHBOURS
    );
    if (spare !== undefined) this.hangUp(spare[0]);
  }

  private hangUp(peer: Peer): void {
    this.closed(peer);
    peer.close();
  }

  private nameNeighbours(): void {
    const neighbours = [...this.peers.values()].flatMap(({ host, version }): [string, number][] =>
      host === undefined ? [] : [[host, version]]
    );
    this.hosts.update({ neighbours });
  }
}
