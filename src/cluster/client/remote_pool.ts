/** A job of tasks on a cluster, for the command that submits it or attaches to it. */
import { HostFiles } from "../../pool/blobs/host_files.ts";
import type { FromPoolNode, ToPoolNode } from "../../pool/node/messages.ts";
import type { JobOutcome, Manifest, Planned, Segment } from "../../pool/protocol.ts";
import { type PoolStatus, progressOf } from "../../pool/status.ts";
import { JobPlan, planOfCommands } from "../../pool/supervisor/job_plan.ts";
import { JobState } from "../../pool/supervisor/job_state.ts";
import { Reporter } from "../../pool/supervisor/reporter.ts";
import type { SupervisorSettings } from "../../pool/supervisor/settings.ts";
import { ownFile } from "../../runtime/process/entry_points.ts";
import { NodeProcess } from "../../runtime/process/node_process.ts";
import { NO_BYTES } from "../../wire/bytes.ts";
import { JobFailedError } from "../../wire/errors.ts";
import type { PoolResult } from "../result.ts";
import type { ClusterClient } from "./cluster_client.ts";
import { ClusterJob } from "./cluster_job.ts";

/** How many bytes of a host's storage the blobs take. */
export function blobBytes({ blobs }: Manifest): number {
  return Math.max(0, ...Object.values(blobs).map(({ offset, length }) => offset + length));
}

/** It plans the job and writes its results as a starter does, but has no node in the pool. */
export class RemotePool {
  readonly reporter: Reporter;
  private readonly files = new HostFiles(1);
  private readonly state: JobState;
  private isDone = false;

  constructor(private readonly settings: SupervisorSettings) {
    // The job says why it waits. The reporter would say so too, if it knew that this host has no
    // workers.
    this.reporter = new Reporter({ ...settings, workers: [1] }, "");
    this.state = new JobState(settings, this.files, this.reporter);
  }

  /** Evaluates and bundles the job, and reads its input. */
  async plan(signal: AbortSignal): Promise<Manifest> {
    const { settings, files, reporter } = this;
    const bundling = this.state.bundle();
    // If the job does not load, the planner reports that more clearly than the bundler would.
    bundling.catch(() => {});
    const planned = await this.evaluate(signal);
    if (planned.type === "failed") throw new JobFailedError(planned.message, planned.exitCode);
    const plan = new JobPlan(planned, settings, files, (line) => reporter.say(line));
    return await plan.complete((await bundling).code, "", signal);
  }

  create(client: ClusterClient, manifest: Manifest): Promise<ClusterJob> {
    const contents = { storage: this.files.blobs, bytes: blobBytes(manifest) };
    return ClusterJob.create(client, manifest.spec.name, { kind: "pool", manifest }, contents);
  }

  /**
   * Follows a job that another command has submitted. Rows need its inputs, so those are fetched.
   */
  async attach(job: ClusterJob, manifest: Manifest): Promise<JobOutcome> {
    if (job.isCancelled) return { status: "stopped" };
    if (this.wantsRows) await job.download(this.files.blobs);
    await this.open(manifest);
    return await this.follow(job);
  }

  /** Opens the output, and throws if that is refused. */
  open(manifest: Manifest): Promise<void> {
    // Values that the submitter would have written to a file are printed if this command has none.
    const facts = { ...manifest.facts, isStreamed: this.wantsRows };
    return this.state.ready({ ...manifest, facts });
  }

  /** Shows progress and passes rows on, until the job has ended. */
  async follow(job: ClusterJob): Promise<JobOutcome> {
    const { state, reporter, files: { logs: [log] } } = this;
    const failing = Promise.withResolvers<never>();
    let shown: PoolStatus | undefined;
    let result: PoolResult | undefined;
    const following = job.follow({
      connected: (connection) => {
        if (this.wantsRows) connection.send({ type: "read", start: log.length });
      },
      show: ({ pool }, connection) => {
        if (pool !== undefined && pool !== shown) {
          // Hosts come and go as the cluster shares them out, which is no news to one job's user.
          reporter.status({ ...shown = pool, events: [] });
          reporter.progress(progressOf(pool));
        }
        if (connection.results === undefined) return;
        log.append(connection.results);
        connection.results = undefined;
        state.keep({ folded: log.length, done: log.length, bytes: NO_BYTES }, 0)
          .then(() => connection.send({ type: "read", start: log.length }), failing.reject);
      },
      finished: (records) => {
        result = records.next().value as PoolResult;
        for (const segment of records) log.append(segment as Segment);
      },
    });
    following.catch(() => {});
    const ending = await Promise.race([following, failing.promise]);
    if (ending.type === "cancelled") return { status: "stopped" };
    if (ending.type === "failed") {
      return { status: "failed", message: ending.message, exitCode: ending.exitCode };
    }
    const finished = state.finish({ status: "done" as const, ...result! });
    this.isDone = true;
    await state.closeOutput(finished.tasks);
    reporter.close(finished.failed);
    return finished;
  }

  /** Call in any case. */
  async close(): Promise<void> {
    this.reporter.close();
    if (!this.isDone) await this.state.closeOutput(undefined).catch(() => {});
    this.files.close();
  }

  private get wantsRows(): boolean {
    const { outputFile, onResult, starter } = this.settings;
    return (outputFile ?? onResult ?? starter!.spec.command) !== undefined;
  }

  /** As on any starter, the job's module is loaded in another process, under its own import map. */
  private async evaluate(signal: AbortSignal): Promise<Planned> {
    const starter = this.settings.starter!;
    const { module, spec, input } = starter;
    if (module === undefined) return planOfCommands(starter);
    const { promise, resolve, reject } = Promise.withResolvers<Planned>();
    const node = new NodeProcess<FromPoolNode, ToPoolNode>({
      entry: ownFile("pool_node"),
      module,
      inherits: this.files.descriptorsFor(0),
      // Standard output is for the job's id or its result.
      output: { stdout: this.reporter.output.stderr, stderr: this.reporter.output.stderr },
      message: (message) =>
        (message.type === "planned" || message.type === "failed") && resolve(message),
      exited: (reason) =>
        reject(new JobFailedError(`Cannot load ${spec.name}: its process ${reason}`)),
    });
    const request = { module, spec, isCompared: true, hasInput: input !== undefined };
    node.send({ type: "plan", request, hasWorkers: false });
    const abort = (): void => reject(signal.reason);
    signal.addEventListener("abort", abort);
    try {
      return await promise;
    } finally {
      signal.removeEventListener("abort", abort);
      node.kill();
    }
  }
}
