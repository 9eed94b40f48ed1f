/**
 * Fetches the contents of the jobs that other hosts offer. A pure state machine.
 *
 * It guarantees that a job, or its ending, enters the list only when all its chunks are stored. So
 * whoever lists a job can run it alone, and a result cannot be lost with the host that computed it
 * while the others believe that the job is done.
 */
import { Fetcher, type FetcherIo } from "../../runtime/contents/fetcher.ts";
import { CLUSTER_DOWNLOADS, CLUSTER_ENDED_JOBS, CLUSTER_JOBS } from "../../wire/limits.ts";
import { chunksNeededFor, type Job, type JobList, versionOf } from "./job_list.ts";

interface Offer<Peer> {
  job: Job;
  fetcher: Fetcher<Peer>;
  suppliers: Peer[];
}

/** Partitions that each accepted as many jobs as they may can merge into a longer list. */
const MAX_OFFERS = 10 * (CLUSTER_JOBS + CLUSTER_ENDED_JOBS);

export class Downloads<Peer> {
  /** One for each state of a job that some peer has. */
  offers: Offer<Peer>[] = [];
  /** Set when an offer goes, whose chunks may then be needless. */
  hasDropped = false;

  constructor(private readonly jobs: JobList, private readonly io: FetcherIo<Peer>) {}

  /** A peer has this state of a job, and so no longer any other. */
  offer(peer: Peer, job: Job): void {
    const { id } = job.submission;
    const same = this.offers.find((one) =>
      one.job.submission.id === id && versionOf(one.job) === versionOf(job)
    );
    this.withdraw(peer, id);
    if (same !== undefined) return void same.suppliers.push(peer);
    if (!this.jobs.isNews(job) || this.offers.length >= MAX_OFFERS) return;
    const own = this.jobs.get(id);
    const lacking = new Set(chunksNeededFor(job)).difference(new Set(own && chunksNeededFor(own)));
    this.offers.push({ job, fetcher: new Fetcher(lacking, this.io), suppliers: [peer] });
  }

  /** A peer no longer offers this job, or without `id` any job. */
  withdraw(peer: Peer, id?: string): void {
    for (const offer of this.offers) {
      if (id !== undefined && id !== offer.job.submission.id) continue;
      offer.suppliers = offer.suppliers.filter((other) => other !== peer);
    }
  }

  isFetching(id: string): boolean {
    return this.offers.some(({ job }) => job.submission.id === id);
  }

  /** Lists the jobs that are complete, and goes on with a few of the others. */
  advance(mayFetch: boolean): void {
    const { jobs, offers } = this;
    for (const { job, fetcher } of offers) if (fetcher.missing === 0) jobs.merge(job);
    // The smallest first, so that a large job does not hold up the others.
    this.offers = offers.filter(({ job, suppliers }) => suppliers.length > 0 && jobs.isNews(job))
      .sort((a, b) => a.fetcher.missing - b.fetcher.missing);
    this.hasDropped ||= this.offers.length < offers.length;
    let active = 0;
    for (const { fetcher, suppliers } of mayFetch ? this.offers : []) {
      fetcher.advance(suppliers);
      if (!fetcher.isStuck && ++active === CLUSTER_DOWNLOADS) break;
    }
  }
}
