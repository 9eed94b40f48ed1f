/**
 * Fetches the contents of the jobs that other hosts offer. A pure state machine.
 *
 * It guarantees that a job, or its ending, enters the list only when all its chunks are stored. So
 * whoever lists a job can run it alone, and a result cannot be lost with the host that computed it
 * while the others believe that the job is done.
 */
import { CLUSTER_CHUNK_REQUESTS, CLUSTER_ENDED_JOBS, CLUSTER_JOBS } from "../../wire/limits.ts";
import { contentsOf, type Job, type JobList, versionOf } from "./job_list.ts";

/** Chunks by their hashes. */
export interface ChunkStore {
  has(hash: string): boolean;
  get(hash: string): Uint8Array | undefined;
  /** Returns the hash. Throws if the chunk cannot be stored. */
  put(bytes: Uint8Array): string;
  keepOnly(hashes: Set<string>): void;
}

interface Offer {
  job: Job;
  /** The chunks that were missing when last looked at, the next one last. */
  missing: string[];
}

/** Partitions that each accepted as many jobs as they may can merge into a longer list. */
const MAX_OFFERS = 10 * (CLUSTER_JOBS + CLUSTER_ENDED_JOBS);

const hashesOf = (job: Job): string[] => contentsOf(job).flatMap(({ hashes }) => hashes);

export class Downloads<Peer> {
  private readonly offers = new Map<Peer, Map<string, Offer>>();
  /** Whom each chunk has been asked of. */
  private readonly requests = new Map<string, Peer>();
  private hasDropped = false;
  private sweptAtChange = -1;

  constructor(
    private readonly jobs: JobList,
    private readonly store: ChunkStore,
    private readonly request: (peer: Peer, hash: string) => void,
  ) {}

  offer(peer: Peer, job: Job): void {
    const offers = this.offers.get(peer) ?? new Map<string, Offer>();
    const earlier = offers.get(job.submission.id);
    if (earlier ? versionOf(earlier.job) >= versionOf(job) : offers.size >= MAX_OFFERS) return;
    offers.set(job.submission.id, { job, missing: hashesOf(job).reverse() });
    this.offers.set(peer, offers);
  }

  isFetching(id: string): boolean {
    return [...this.offers.values()].some((offers) => offers.has(id));
  }

  /** Takes a peer's answer to a request. Throws if the chunk cannot be stored. */
  receive(peer: Peer, hash: string, bytes: Uint8Array | undefined): void {
    if (this.requests.get(hash) !== peer) return;
    this.requests.delete(hash);
    if (bytes !== undefined && this.store.put(bytes) === hash) return;
    for (const [id, { missing }] of this.offers.get(peer) ?? []) {
      if (missing.includes(hash)) this.offers.get(peer)!.delete(id);
    }
    this.hasDropped = true;
  }

  forget(peer: Peer): void {
    this.hasDropped ||= (this.offers.get(peer)?.size ?? 0) > 0;
    this.offers.delete(peer);
    for (const [hash, asked] of this.requests) if (asked === peer) this.requests.delete(hash);
  }

  /** Lists the jobs that are complete, and asks for more chunks of the others. */
  advance(mayRequest: boolean): void {
    const { jobs, store, requests } = this;
    for (const [peer, offers] of this.offers) {
      if (offers.size === 0) this.offers.delete(peer);
      let open = [...requests.values()].filter((asked) => asked === peer).length;
      // The smallest first, so that a large job does not hold up the others.
      const bySize = [...offers].sort(([, a], [, b]) => a.missing.length - b.missing.length);
      for (const [id, { job, missing }] of bySize) {
        while (missing.length > 0 && store.has(missing.at(-1)!)) missing.pop();
        if (missing.length === 0) jobs.merge(job);
        if (!jobs.isNews(job)) {
          offers.delete(id);
          this.hasDropped = true;
          continue;
        }
        for (const hash of missing.slice(-4 * CLUSTER_CHUNK_REQUESTS).reverse()) {
          if (!mayRequest || open >= CLUSTER_CHUNK_REQUESTS) break;
          if (requests.has(hash) || store.has(hash)) continue;
          requests.set(hash, peer);
          open++;
          this.request(peer, hash);
        }
      }
    }
  }

  /** Removes the chunks that no job and no offer needs. */
  sweep(): void {
    if (!this.hasDropped && this.sweptAtChange === this.jobs.changes) return;
    [this.hasDropped, this.sweptAtChange] = [false, this.jobs.changes];
    const offered = [...this.offers.values()].flatMap((offers) => [...offers.values()]);
    const needed = [...this.jobs.all, ...offered.map(({ job }) => job)];
    this.store.keepOnly(new Set(needed.flatMap(hashesOf)));
  }
}
