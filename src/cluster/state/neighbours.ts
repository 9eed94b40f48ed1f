/**
 * A host's connections, and what each neighbour has been told. A pure state machine. A neighbour hears
 * of each record of a host that it lacks, and of each change to this host's copy of a job.
 */
import { CLUSTER_MAX_NEIGHBOURS, CLUSTER_NEIGHBOURS } from "../../wire/limits.ts";
import type { Effect } from "./effects.ts";
import type { HostMap } from "./host_map.ts";
import { type JobList, recordOf, versionOf } from "./job_list.ts";
import type { PeerMessage } from "./messages.ts";

interface PeerState {
  isOutbound: boolean;
  /** Whether it has been told nothing yet. */
  isNew: boolean;
  /** The host at the other end, once it has said so. A command never does. */
  host?: string;
  /** The version that its record had then. */
  version: number;
  /** The versions of the hosts that it has or has been told, and of the jobs that it has been told. */
  hosts: Map<string, number>;
  jobs: Map<string, string>;
}

export class Neighbours<Peer> {
  readonly peers = new Map<Peer, PeerState>();
  private toldAt: { live: HostMap["live"]; changes: number } | undefined;

  /** `hangUp` must end in `closed`. */
  constructor(
    private readonly hosts: HostMap,
    private readonly jobs: JobList,
    private readonly emit: (effect: Effect<Peer>) => void,
    private readonly hangUp: (peer: Peer) => void,
  ) {}

  opened(peer: Peer, isOutbound: boolean): void {
    this.peers.set(peer, {
      isOutbound,
      isNew: true,
      version: 0,
      hosts: new Map(),
      jobs: new Map(),
    });
    if (isOutbound) this.sayHello(peer);
  }

  closed(peer: Peer): void {
    const host = this.peers.get(peer)?.host;
    this.peers.delete(peer);
    if (host !== undefined) this.publish();
  }

  greet(peer: Peer, { host, version }: PeerMessage & { type: "hello" }): void {
    const { own } = this.hosts;
    const state = this.peers.get(peer)!;
    if (host === own.id || state.host !== undefined) return this.hangUp(peer);
    if (!state.isOutbound) {
      this.sayHello(peer);
      if (!own.isReachable) this.hosts.update({ isReachable: true });
    }
    const twin = this.peerOf(host);
    // If both have dialled, both keep the connection that the lower id dialled.
    const isWorse = this.peers.get(twin!)?.isOutbound === !state.isOutbound &&
      state.isOutbound !== (own.id < host);
    if (isWorse) return this.hangUp(peer);
    Object.assign(state, { host, version });
    if (twin !== undefined) this.hangUp(twin);
    this.publish();
  }

  /** A peer that shows an older copy of a job may have lost the newer one, and is told that again. */
  compare(peer: Peer, id: string, version: string): void {
    const { jobs } = this.peers.get(peer)!;
    if (version < (jobs.get(id) ?? "") && jobs.delete(id)) this.toldAt = undefined;
  }

  /** Passes a letter on towards its host. */
  forward(letter: PeerMessage & { type: "letter" }): void {
    const { routes, live } = this.hosts;
    const peer = routes.has(letter.to) ? this.peerOf(routes.get(letter.to)!) : undefined;
    // While hosts differ about the paths, it could go round in a circle.
    if (peer !== undefined && letter.hops < live.length) {
      this.send(peer, { ...letter, hops: letter.hops + 1 });
    }
  }

  /** All hosts first dial the same few. Those let go of the ones that have found others since. */
  shedOne(): void {
    if (this.hosts.own.neighbours.length <= CLUSTER_MAX_NEIGHBOURS) return;
    const spare = [...this.peers].find(([, { host = "" }]) =>
      (this.hosts.get(host)?.neighbours.length ?? 0) >= CLUSTER_NEIGHBOURS
    );
    if (spare !== undefined) this.hangUp(spare[0]);
  }

  tellNews(): void {
    const { jobs, hosts: { live } } = this;
    // `live` is replaced whenever a record changes, as this host's does for a new neighbour.
    if (this.toldAt?.live === live && this.toldAt.changes === jobs.changes) return;
    this.toldAt = { live, changes: jobs.changes };
    const newlyForgotten = jobs.newlyForgotten.splice(0);
    for (const [peer, state] of this.peers) {
      if (state.host === undefined) continue;
      const update = {
        hosts: live.filter(({ id, version }) => version > (state.hosts.get(id) ?? -1)),
        jobs: jobs.all.filter((job) => state.jobs.get(job.submission.id) !== versionOf(job)).map(
          recordOf,
        ),
        forgotten: state.isNew ? jobs.forgotten.ranges : newlyForgotten,
      };
      state.isNew = false;
      // Building the maps anew drops what is gone. A host that is live again is then told again.
      state.hosts = new Map(
        live.map(({ id, version }) => [id, Math.max(version, state.hosts.get(id) ?? -1)]),
      );
      state.jobs = new Map(jobs.all.map((job) => [job.submission.id, versionOf(job)]));
      if (Object.values(update).some(({ length }) => length > 0)) {
        this.send(peer, { type: "update", ...update });
      }
    }
  }

  private peerOf(host: string): Peer | undefined {
    return [...this.peers].find(([, state]) => state.host === host)?.[0];
  }

  private send(peer: Peer, message: PeerMessage): void {
    this.emit({ type: "send", peer, message });
  }

  private sayHello(peer: Peer): void {
    const { id: host, version } = this.hosts.own;
    this.send(peer, { type: "hello", host, version });
  }

  private publish(): void {
    const neighbours = [...this.peers.values()].flatMap(({ host, version }): [string, number][] =>
      host === undefined ? [] : [[host, version]]
    );
    this.hosts.update({ neighbours });
  }
}
