import type { FromPoolNode } from "../../pool/node/messages.ts";
import type { Segment } from "../../pool/protocol.ts";
import { joinerSettings } from "../../pool/supervisor/settings.ts";
import { PoolSupervisor } from "../../pool/supervisor/supervisor.ts";
import { STANDARD_OUTPUT } from "../../runtime/process/stdio.ts";
import { isWebSocket } from "../../transport/address.ts";
import { JobFailedError } from "../../wire/errors.ts";
import { packRecords } from "../result.ts";
import { jobSecret } from "../session.ts";
import type { Work } from "../state/host_map.ts";
import type { Job } from "../state/job_list.ts";
import type { PoolSubmission } from "../state/orders.ts";
import { workOf } from "../state/shares.ts";
import { type HostContext, listeningFor, type Run } from "./context.ts";

/** How many other members a host's node looks for, in case they have a pool of their own. */
const INTRODUCTIONS = 8;

/**
 * A host's part in one pool: an ordinary joiner, except that it already has the job. It is made
 * before there is a job, so that its node has loaded by the time one comes. It serves only one.
 */
export class PoolRun implements Run {
  readonly ended: Promise<void>;
  work: NonNullable<Work["pool"]> = { workers: 0, addresses: [] };
  private readonly supervisor: PoolSupervisor;
  private job: Job | undefined;
  private introduced = new Set<string>();

  constructor(private readonly host: HostContext) {
    const { replica: { hosts: { own: { name, zone } } }, listening, graceMs, grants } = host;
    const options = { name, zone, workers: 0, graceMs, ...listening };
    this.supervisor = new PoolSupervisor({
      ...joinerSettings({ secret: host.invite.secret, addresses: [] }, options, grants),
      progress: false,
      output: STANDARD_OUTPUT,
      awaitsJob: true,
    });
    this.supervisor.listeners.add((message) => this.receive(message));
    this.ended = this.run();
  }

  /** Whether trying again soon would be of no use. */
  get isUnusable(): boolean {
    return this.supervisor.isUnusable;
  }

  /** Joins the job's pool at one of `entry`, or founds it if that is empty. */
  start(job: Job, { manifest }: PoolSubmission, entry: string[][], workers: number): void {
    const { replica: { jobs, hosts }, store, journal, invite } = this.host;
    const { submission } = this.job = job;
    this.setWorkers(workers);
    this.supervisor.take({
      manifest,
      secret: jobSecret(invite.secret, submission),
      relay: listeningFor(this.host, job).relay,
      addresses: entry.slice(0, INTRODUCTIONS).flat(),
      takesTabs: hosts.live.some(({ addresses }) => addresses.some(isWebSocket)),
      journal: manifest.spec.isOpen ? undefined : journal?.folderOfJob(submission.id),
      copyBlobs: (storage) => store.read(submission.contents, storage),
      finished: async ({ result, tasks, failed }, segments) => {
        if (jobs.get(submission.id)?.ending?.type === "done") return;
        await store.write(
          packRecords({ result, tasks, failed }, segments),
          (result) =>
            jobs.merge({
              ...job,
              ending: { type: "done", atMs: jobs.endTime(Date.now()), result },
            }),
        );
        this.host.changed();
      },
    });
  }

  setWorkers(workers: number): void {
    if (workers === this.work.workers) return;
    this.work = { ...this.work, workers };
    this.supervisor.setWorkers(workers);
  }

  /**
   * If this host has the master, tells it of the other masters. Hosts that founded the pool apart
   * have never met, and could not find each other.
   */
  introduce(): void {
    if (this.work.status === undefined) return;
    const { live, own } = this.host.replica.hosts;
    const rivals = live.filter((host) => host !== own)
      .flatMap((host) => workOf(host, this.job!.submission.id)?.pool ?? [])
      .filter(({ status }) => status !== undefined).slice(0, INTRODUCTIONS);
    for (const { addresses } of rivals) {
      if (!this.introduced.has(addresses.join())) this.supervisor.introduce(addresses);
    }
    this.introduced = new Set(rivals.map(({ addresses }) => addresses.join()));
  }

  resultsFrom(start: number): Segment | undefined {
    return this.supervisor.resultsFrom(start);
  }

  leave(isOver: boolean): void {
    if (isOver) this.supervisor.abandon();
    else this.supervisor.leave();
  }

  private async run(): Promise<void> {
    const outcome = await this.supervisor.run();
    // Only a signed order ends a job early, so a host that hears of a stop joins again.
    if (outcome.status === "stopped") throw new JobFailedError("A member has stopped the pool");
    if (outcome.status !== "failed") return;
    const { message, exitCode } = outcome;
    if (!this.supervisor.hasHeardEnd) throw new JobFailedError(message);
    const { jobs } = this.host.replica;
    const atMs = jobs.endTime(Date.now());
    jobs.merge({ ...this.job!, ending: { type: "failed", atMs, message, exitCode } });
  }

  private receive(message: FromPoolNode): void {
    if (message.type !== "ready" && message.type !== "status") return;
    const status = message.type === "status" && message.isLeading ? message.status : undefined;
    if (message.type === "ready") this.introduced.clear();
    const isReady = message.type === "ready" || this.work.addresses.length > 0;
    const addresses = isReady ? this.supervisor.addresses : [];
    this.work = { ...this.work, addresses, status: message.type === "ready" ? undefined : status };
    this.host.changed();
  }
}
