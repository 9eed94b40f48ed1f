import { mkdir, rm } from "node:fs/promises";
import type { FromPoolNode } from "../../pool/node/messages.ts";
import type { JobResult, Manifest } from "../../pool/protocol.ts";
import type { PoolStatus } from "../../pool/status.ts";
import type { PoolNodes } from "../../pool/supervisor/pool_nodes.ts";
import { joinerSettings } from "../../pool/supervisor/settings.ts";
import {
  PoolSupervisor,
  type Preparation,
  type SupervisorOutcome,
} from "../../pool/supervisor/supervisor.ts";
import { STANDARD_OUTPUT } from "../../runtime/process/stdio.ts";
import { awaitDisk } from "../../runtime/storage/atomic_file.ts";
import { messageOf } from "../../wire/errors.ts";
import { packRecords, resegmented } from "../result.ts";
import type { Details, Peek } from "../session.ts";
import type { Outcome } from "../state/attempts.ts";
import type { AttemptEffect } from "../state/effects.ts";
import type { Results } from "../state/job_list.ts";
import type { AttemptContext, LiveAttempt, StopCause } from "./context.ts";
import { inTime } from "./disk.ts";

/**
 * A host's part in one pool. It is a joiner that has the job already, and so runs the signed manifest
 * whatever other members say, and founds the pool if there is none.
 */
export class PoolAttempt extends PoolSupervisor implements LiveAttempt {
  private status: PoolStatus | undefined;
  private cause: StopCause | undefined;
  private results: Results = {};
  /** Counts the changes of its share, so that a node's report from before the last one is not believed. */
  private serial = 0;

  constructor(
    private readonly host: AttemptContext,
    private readonly manifest: Manifest,
    { addresses, workers }: AttemptEffect & { role: "pool"; type: "start" },
    nodes: PoolNodes,
  ) {
    const { secret, name, zone, graceMs, listening, grants, takesTabs } = host;
    const settings = joinerSettings(
      { secret, addresses },
      { name, zone, workers, graceMs },
      grants,
    );
    const listenConfig = { ...listening, secret, takesTabs };
    super({
      ...settings,
      lent: { workers: host.workers, memoryBytes: host.memoryBytes, isStrict: host.isStrict },
      python: host.python,
      listenConfig,
      progress: false,
      missesWorkers: false,
      output: STANDARD_OUTPUT,
    }, nodes);
    this.listeners.add((message) => this.publish(message));
  }

  async attempt(): Promise<Outcome> {
    const outcome = await this.run();
    const { results, hasHeardEnd, isUnusable: isLasting } = this;
    if (outcome.status === "left") return { type: "interrupted", ...results };
    // Only a signed order ends a job early, so a host that hears of a stop joins again.
    if (outcome.status === "stopped") {
      return { type: "refused", reason: "A member has stopped the pool" };
    }
    if (outcome.status === "done") return { type: "done", ...results };
    const { message, exitCode } = outcome;
    if (hasHeardEnd) return { type: "failed", message, exitCode, blame: "host", ...results };
    return { type: "refused", reason: message, isLasting };
  }

  stop(cause: StopCause): void {
    this.cause = cause;
    if (cause === "leaving") this.leave();
    else this.endAfter({ status: "left" }, []);
  }

  /** A worker that is no longer wanted first finishes its task, or saves it. */
  setWorkers(count: number): void {
    this.settings.workers[0] = count;
    this.nodes.send(0, { type: "workers", count, serial: ++this.serial });
  }

  details({ start = Infinity, offset }: Peek): Details {
    const segment = this.isEnding ? undefined : this.jobState.segmentAt(start, offset);
    return { pool: this.status, segment, source: this.hostId };
  }

  protected override async prepare(): Promise<Preparation> {
    const { manifest, ended: { signal }, host: { disk, job, workers } } = this;
    await disk.load(manifest.contents, {
      write: (offset, bytes) => {
        // The file is closed once the supervisor has ended.
        signal.throwIfAborted();
        this.nodes.files.blobs.write(offset, bytes);
      },
    });
    if (disk.journal && !manifest.spec.isOpen) {
      await this.openJournal(disk.journal.folderOfJob(job.submission.id));
    }
    this.jobState.manifest = manifest;
    return { isSigned: true, mostWorkers: workers };
  }

  /** Stores what there is to keep, however the job has ended. */
  protected override async conclude(outcome: SupervisorOutcome): Promise<SupervisorOutcome> {
    const concluded = await super.conclude(outcome);
    // Another host's result often arrives while the journal closes, so the cause is read only now.
    const { jobState, cause, hasHeardEnd, host: { disk } } = this;
    const isWanted = cause === "cancelled" || (hasHeardEnd && cause !== "ended");
    const { result, tasks, failed = [] }: Partial<JobResult> = concluded.status === "done"
      ? concluded
      : jobState.soFar();
    if (!isWanted || tasks === undefined || concluded.status === "stopped") return concluded;
    const records = packRecords(
      { result, tasks, failed },
      resegmented(jobState.segmentsUpTo(tasks), tasks),
    );
    this.results = { result: await disk.store(records), tasks, failedTasks: failed.length };
    return concluded;
  }

  /** The journal only saves time, so one that cannot be used is not worth refusing the job for. */
  private async openJournal(folder: string): Promise<void> {
    const open = (): void => {
      this.ended.signal.throwIfAborted();
      this.jobState.openJournal(this.manifest, folder);
    };
    await inTime(mkdir(folder, { recursive: true }).then(() => awaitDisk(folder), () => {}));
    try {
      open();
    } catch (error) {
      this.ended.signal.throwIfAborted();
      this.host.say(
        `${
          messageOf(error).replace(/\. To start anew.*/, "")
        }. It is removed, and the job starts without it`,
      );
      await this.jobState.closeJournal();
      await rm(folder, { recursive: true, force: true }).catch(() => {});
      open();
    }
  }

  private publish(message: FromPoolNode): void {
    // A new node has not heard of the changes so far.
    if (message.type === "ready") this.setWorkers(this.settings.workers[0]);
    if (message.type === "workers" && message.serial === this.serial) {
      this.host.report({ alive: message.count });
    }
    if (message.type !== "ready" && message.type !== "status") return;
    const status = this.status = message.type === "status" && message.isLeading
      ? message.status
      : undefined;
    const progress = status && { done: status.done, total: status.total, workers: status.workers };
    this.host.report({ addresses: this.policy.hasBeenReady ? this.addresses : [], progress });
  }
}
