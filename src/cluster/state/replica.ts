/**
 * All that one host of a cluster decides. A pure state machine: after any other call, `ready` gives
 * the effects that are due, and the caller carries them out.
 *
 * It guarantees that hosts which stay connected come to have the same jobs with the same endings, that
 * a job is not lost while a host that lists it lives, that a cancelled job does not come back, and
 * that nothing is submitted, cancelled or stopped without the key's signature. It needs no leader and
 * no quorum, and never waits for its disk: it only claims nothing that the disk has not confirmed.
 */
import type { FetcherIo } from "../../runtime/contents/fetcher.ts";
import { Attempts } from "./attempts.ts";
import { Dialler } from "./dialler.ts";
import { Downloads } from "./downloads.ts";
import type { Effect } from "./effects.ts";
import { HostMap, type HostProfile, type HostRecord } from "./host_map.ts";
import { type IdRange, IdSet } from "./id_set.ts";
import {
  chunksKeptFor,
  chunksNeededFor,
  type Ending,
  type Job,
  JobList,
  type JobRecord,
  rankOf,
  recordOf,
  verified,
  versionOf,
  withoutResults,
} from "./job_list.ts";
import type { PeerMessage } from "./messages.ts";
import { Neighbours } from "./neighbours.ts";
import type { Signed, Verify } from "./orders.ts";
import { isHopeless, workOf } from "./shares.ts";

export const REPLICA_TICK_MS = 500;
export const DISK_STALL_MS = 5000;
export const DISK_IS_SILENT = "Its disk does not answer";
/** After a write has failed, none is tried for this long. */
const DISK_PAUSE_MS = 10_000;
/** A host that starts, or loses a chunk, gives the others this long to tell it better. */
const SETTLE_MS = 2000;
/** How many hosts should have a job before its submitter may go. */
const SAFE_COPIES = 3;

const UNSIGNED = "The order is not signed with this cluster's key";
const DAMAGED = "The job's code, data or result is gone or damaged on every host that had it";

export interface ReplicaSetup extends Pick<FetcherIo<unknown>, "hashOf"> {
  profile: HostProfile;
  addresses: string[];
  /** Where other hosts may be. */
  seeds: string[];
  /** What this host had stored when it last ran. */
  stored?: { jobs: JobRecord[]; forgotten: IdRange[] };
  endedEarlier?: IdSet;
  verify: Verify;
  random(): number;
  /** The time of day, which only says when a job has ended. */
  now(): number;
}

/** A `Peer` is whatever the caller knows a connection by, to another host or from a command. */
export class Replica<Peer> {
  readonly hosts: HostMap;
  readonly jobs: JobList;
  readonly dialler: Dialler;
  readonly downloads: Downloads<Peer>;
  readonly attempts: Attempts;
  private readonly neighbours: Neighbours<Peer>;
  private readonly effects: Effect<Peer>[] = [];
  private nowMs = 0;
  private settledAtMs: number;
  /** After the loss of a chunk, no ending is taken for final until then. */
  private doubtsUntilMs = 0;
  private sweptAtChange = -1;
  /** The unfinished jobs in the journal, and in the save that is under way, if any. */
  private savedIds: string[] = [];
  private savingIds: string[] | undefined;
  private savedAtChange = -1;
  /** How many effects the disk has yet to answer, and since when it has answered none. */
  private readonly disk = { owed: 0, sinceMs: 0 };
  private diskFailure: { text: string; untilMs: number } | undefined;
  private isJournalFailing = false;
  private isStopped = false;

  constructor(private readonly setup: ReplicaSetup) {
    const { profile, addresses, seeds, stored, verify } = setup;
    const emit = (effect: Effect<Peer>): void => void this.effects.push(effect);
    const blank = {
      version: 0,
      isReachable: false,
      issued: 0,
      neighbours: [],
      holds: [],
      work: [],
    };
    const hosts = this.hosts = new HostMap({ ...profile, ...blank, addresses });
    const jobs = this.jobs = new JobList(setup.endedEarlier);
    this.neighbours = new Neighbours(hosts, jobs, emit, (peer) => this.hangUp(peer));
    this.attempts = new Attempts(hosts, jobs, emit, setup.now);
    this.dialler = new Dialler(hosts, {
      random: setup.random,
      dial: (addresses) => emit({ type: "dial", addresses }),
    });
    this.downloads = new Downloads(jobs, {
      hashOf: setup.hashOf,
      look: (hash) => this.askDisk({ type: "look", hash }),
      keep: (hash, bytes) => this.askDisk({ type: "keep", hash, bytes }),
      ask: (peer, hash) => emit({ type: "send", peer, message: { type: "want", hash } }),
    });
    jobs.refuse(stored?.forgotten ?? []);
    for (const job of stored?.jobs.map((record) => verified(record, verify)) ?? []) {
      if (job !== undefined) jobs.replace(job);
      else emit({ type: "say", line: "a job in the journal is not signed, and is left out" });
    }
    this.settledAtMs = seeds.every((seed) => addresses.includes(seed)) ? 0 : SETTLE_MS;
    this.dialler.seeds = seeds;
    this.dialler.tick(0);
  }

  /** Until then, this host may yet hear of any job, and works on none. */
  get isSettled(): boolean {
    return this.nowMs >= this.settledAtMs;
  }

  get keptChunks(): Set<string> {
    const jobs = [...this.jobs.all, ...this.downloads.offers.map(({ job }) => job)];
    return new Set([...jobs.flatMap(chunksKeptFor), ...this.attempts.keptChunks]);
  }

  /** The jobs that this host should refuse after a restart. */
  get endedForGood(): IdSet {
    const { live, lost } = this.hosts;
    return this.jobs.endedForGood(new Set([...live, ...lost].flatMap(({ holds }) => holds)));
  }

  /**
   * Whether the job would survive the loss of this host: enough hosts have it, and one with a journal
   * if there is any. For an ended job, whether no live host thinks otherwise, or has more of its rows.
   */
  isSafe(id: string): boolean {
    const { ending } = this.jobs.get(id) ?? {};
    const live = this.hosts.live.filter(({ diskProblem, holds }) =>
      !diskProblem || (!ending && holds.includes(id))
    );
    const holders = live.filter(({ holds }) => holds.includes(id));
    if (ending === undefined) {
      return holders.length >= Math.max(1, Math.min(SAFE_COPIES, live.length)) &&
        holders.some(({ hasJournal }) => hasJournal) === live.some(({ hasJournal }) => hasJournal);
    }
    const mayHaveMore = (host: HostRecord): boolean => {
      const { pool, endedWith = 0 } = workOf(host, id) ?? {};
      return pool !== undefined || endedWith > rankOf(ending);
    };
    const isInDoubt = this.nowMs < this.doubtsUntilMs || this.downloads.isFetching(id);
    return holders.length === 0 && !live.some(mayHaveMore) && !isInDoubt;
  }

  newJobId(): string {
    this.hosts.update({ issued: this.hosts.own.issued + 1 });
    return `${this.hosts.own.id}-${this.hosts.own.issued}`;
  }

  opened(peer: Peer, isOutbound: boolean): void {
    this.neighbours.opened(peer, isOutbound);
  }

  closed(peer: Peer): void {
    this.neighbours.closed(peer);
    this.downloads.withdraw(peer);
  }

  receive(peer: Peer, message: PeerMessage): void {
    const state = this.neighbours.peers.get(peer);
    if (state === undefined) return;
    switch (message.type) {
      case "hello":
        return this.neighbours.greet(peer, message);
      case "update":
        for (const { id, version } of message.hosts) state.hosts.set(id, version);
        this.hosts.merge(message.hosts);
        this.jobs.refuse(message.forgotten.filter((range) => this.isCredible(range)));
        return message.jobs.forEach((record) => this.consider(peer, record));
      case "want":
        return void this.effects.push({ type: "supply", peer, hash: message.hash });
      case "chunk":
        for (const { fetcher } of this.downloads.offers) {
          fetcher.received(peer, message.hash, message.bytes);
        }
        return;
      case "stop":
        return this.stop(peer, message.order);
      case "letter":
        return this.post(message.to, message.body, message);
    }
  }

  /** Sends a letter to a live host, which may be this one. */
  post(to: string, body: unknown, { from, hops } = { from: this.hosts.own.id, hops: 0 }): void {
    if (to === this.hosts.own.id) this.effects.push({ type: "letter", from, body });
    else this.neighbours.forward({ type: "letter", from, to, hops, body });
  }

  /** With a `problem`, the chunk could not be stored. */
  found(hash: string, isHere: boolean, problem?: string): void {
    this.diskAnswered(problem);
    for (const { fetcher } of this.downloads.offers) fetcher.found(hash, isHere);
  }

  /** A host whose journal fails goes on working, and tells the others not to rely on it. */
  saved(problem?: string): void {
    this.diskAnswered(problem);
    this.isJournalFailing = problem !== undefined;
    if (this.isJournalFailing) this.savedAtChange = -1;
    else this.savedIds = this.savingIds!;
    this.savingIds = undefined;
  }

  /**
   * Steps back from the jobs that need a chunk which is gone. A host that has one whole then offers it
   * again. If none does, the failure stands.
   */
  lostChunk(hash: string): void {
    this.attempts.lostChunk(hash);
    for (const job of this.jobs.all.filter((job) => chunksNeededFor(job).includes(hash))) {
      const { submission: { id, name }, ending } = job;
      const atMs = this.setup.now();
      const failure: Ending = { type: "failed", message: DAMAGED, exitCode: 1, atMs };
      const rest = ending && ending.type !== "done" ? ending : failure;
      this.jobs.replace({ ...job, ending: withoutResults(rest) });
      this.doubtsUntilMs = this.nowMs + SETTLE_MS;
      this.effects.push({
        type: "say",
        line: `this host's copy of ${name} (${id}) is gone or damaged`,
      });
    }
  }

  /** Call every `REPLICA_TICK_MS`. */
  tick(): void {
    this.nowMs += REPLICA_TICK_MS;
    if (this.nowMs >= (this.diskFailure?.untilMs ?? Infinity)) this.diskFailure = undefined;
    for (const { fetcher } of this.downloads.offers) if (fetcher.isStuck) fetcher.retry();
    this.neighbours.shedOne();
    for (const part of [this.hosts, this.dialler, this.attempts]) part.tick(REPLICA_TICK_MS);
  }

  /** Acts on all that has happened since the last call. */
  ready(): Effect<Peer>[] {
    const { jobs, hosts, downloads, attempts } = this;
    if (hosts.live.length > 1) this.settledAtMs = 0;
    downloads.advance(this.diskFailure === undefined);
    this.publish();
    if (this.isSettled) attempts.adjust();
    this.publish();
    if (downloads.hasDropped || this.sweptAtChange !== jobs.changes) {
      this.effects.push({ type: "sweep" });
    }
    downloads.hasDropped = false;
    this.sweptAtChange = jobs.changes;
    this.neighbours.tellNews();
    return this.effects.splice(0);
  }

  /** Saves the list if it has changed, and brings this host's record up to date. */
  private publish(): void {
    const { jobs, hosts, disk, setup: { profile } } = this;
    const unfinished = jobs.unfinished.map(({ submission }) => submission.id);
    const maySave = profile.hasJournal && !this.savingIds &&
      !(this.isJournalFailing && this.diskFailure);
    if (maySave && this.savedAtChange !== jobs.changes) {
      this.savedAtChange = jobs.changes;
      this.savingIds = unfinished;
      this.askDisk({
        type: "save",
        jobs: jobs.all.map(recordOf),
        forgotten: jobs.forgotten.ranges,
      });
    }
    const isStalled = disk.owed > 0 && this.nowMs - disk.sinceMs > DISK_STALL_MS;
    const hasJournal = profile.hasJournal && !this.isJournalFailing && !isStalled;
    const holds = hasJournal ? this.savedIds : unfinished;
    const diskProblem = isStalled ? DISK_IS_SILENT : this.diskFailure?.text;
    const { own } = hosts;
    const present = { hasJournal, diskProblem, holds, work: this.attempts.work };
    if (JSON.stringify({ ...own, ...present }) !== JSON.stringify(own)) hosts.update(present);
  }

  private askDisk(effect: Effect<Peer>): void {
    if (this.disk.owed++ === 0) this.disk.sinceMs = this.nowMs;
    this.effects.push(effect);
  }

  private diskAnswered(problem: string | undefined): void {
    this.disk.owed--;
    this.disk.sinceMs = this.nowMs;
    if (problem !== undefined) {
      this.diskFailure = { text: problem, untilMs: this.nowMs + DISK_PAUSE_MS };
    }
  }

  /** Ranges of ids are not signed. One that has a live job, or an id that is yet to come, is wrong. */
  private isCredible(range: IdRange): boolean {
    const ids = new IdSet([range]);
    return range[2] <= (this.hosts.get(range[0])?.issued ?? Infinity) &&
      !this.jobs.unfinished.some(({ submission }) => ids.has(submission.id));
  }

  private consider(peer: Peer, record: JobRecord): void {
    const job = verified(record, this.setup.verify);
    if (job === undefined) {
      return void this.effects.push({ type: "refuse", peer, reason: UNSIGNED });
    }
    const own = this.jobs.get(job.submission.id);
    if (own !== undefined && this.overrules(own, job)) {
      this.jobs.merge({ ...own, starts: job.starts + 1 });
    }
    this.neighbours.compare(peer, job.submission.id, versionOf(job));
    this.downloads.offer(peer, job);
  }

  /** Whoever has seen a job fail may have been cut off from the hosts that can finish it. */
  private overrules(own: Job, theirs: Job): boolean {
    return own.ending === undefined && theirs.ending?.type === "failed" &&
      this.jobs.isNews(theirs) &&
      !isHopeless(this.hosts.live, own);
  }

  private stop(from: Peer, signed: Signed): void {
    const order = this.setup.verify(signed);
    const refuse = (reason: string): void =>
      void this.effects.push({ type: "refuse", peer: from, reason });
    if (order?.type !== "stop") return refuse(UNSIGNED);
    if (!order.hosts.includes(this.hosts.own.id)) {
      return refuse("The order to stop is from before this host started");
    }
    if (this.isStopped) return;
    this.isStopped = true;
    for (const peer of this.neighbours.peers.keys()) {
      this.effects.push({ type: "send", peer, message: { type: "stop", order: signed } });
    }
    this.effects.push({ type: "stopped" });
  }

  private hangUp(peer: Peer): void {
    this.closed(peer);
    this.effects.push({ type: "hangUp", peer });
  }
}
