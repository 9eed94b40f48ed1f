/** A job of tasks on a cluster, for the command that submits it or attaches to it. */
import type { HostFiles } from "../../pool/blobs/host_files.ts";
import type { JobOutcome, Manifest, Planned, Segment } from "../../pool/protocol.ts";
import { progressOf } from "../../pool/status.ts";
import { bundle, isStreamed, JobPlan, planOfCommands } from "../../pool/supervisor/job_plan.ts";
import { JobState } from "../../pool/supervisor/job_state.ts";
import { Reporter } from "../../pool/supervisor/reporter.ts";
import type { SupervisorSettings } from "../../pool/supervisor/settings.ts";
import { PoolNodes } from "../../pool/supervisor/pool_nodes.ts";
import { NO_BYTES } from "../../wire/bytes.ts";
import { JobFailedError } from "../../wire/errors.ts";
import type { PoolResult } from "../result.ts";
import type { Ending } from "../state/job_list.ts";
import type { ClusterClient } from "./cluster_client.ts";
import { ClusterJob } from "./cluster_job.ts";

/** For a job that has not finished. */
function outcomeOf(ending: Ending, sofar: Partial<PoolResult>): JobOutcome {
  if (ending.type !== "failed") return { status: "stopped", ...sofar };
  return { status: "failed", message: ending.message, exitCode: ending.exitCode, ...sofar };
}

/** It plans the job and writes its results as a starter does, but has no node in the pool. */
export class RemotePool {
  readonly reporter: Reporter;
  private readonly nodes: PoolNodes;
  private readonly files: HostFiles;
  private readonly state: JobState;
  private isDone = false;

  constructor(private readonly settings: SupervisorSettings) {
    this.reporter = new Reporter({ ...settings, missesWorkers: false }, "");
    // Standard output is for the job's id or its result.
    const { stderr } = this.reporter.output;
    const module = settings.starter?.module;
    this.nodes = new PoolNodes({
      count: 1,
      module,
      output: { stdout: stderr, stderr },
      listens: false,
    });
    this.files = this.nodes.files;
    this.state = new JobState(settings, this.files, this.reporter);
  }

  /** Evaluates and bundles the job, and reads its input. */
  async plan(signal: AbortSignal): Promise<Manifest> {
    const { settings, files, reporter } = this;
    const bundling = bundle(settings.starter!, false);
    // If the job does not load, the planner reports that more clearly than the bundler would.
    bundling.catch(() => {});
    const planned = await this.evaluate(signal);
    if (planned.type === "failed") throw new JobFailedError(planned.message, planned.exitCode);
    const plan = new JobPlan(planned, settings, files, (line) => reporter.say(line));
    return await plan.complete((await bundling).code, "", signal);
  }

  create(client: ClusterClient, manifest: Manifest): Promise<ClusterJob> {
    const contents = { storage: this.files.blobs, contents: manifest.contents };
    return ClusterJob.create(client, manifest.spec.name, { kind: "pool", manifest }, contents);
  }

  /**
   * Follows a job that another command has submitted. Rows need its inputs, so those are fetched.
   */
  async attach(job: ClusterJob, manifest: Manifest): Promise<JobOutcome> {
    if (job.ending && !job.ending.result) return outcomeOf(job.ending, {});
    if (this.wantsRows) await job.download(this.files.blobs);
    await this.open(manifest);
    return await this.follow(job);
  }

  /** Opens the output, and throws if that is refused. */
  open(manifest: Manifest): Promise<void> {
    // Values that the submitter would have written to a file are printed if this command has none.
    const facts = { ...manifest.facts, isStreamed: isStreamed(this.settings) };
    return this.state.ready({ ...manifest, facts });
  }

  /** Shows progress and passes rows on, until the job has ended. */
  async follow(job: ClusterJob): Promise<JobOutcome> {
    const { state, reporter, files: { logs: [log] } } = this;
    const { study } = this.settings.starter!.spec;
    const passOn = (folded: number): Promise<void> =>
      state.keep({ folded, done: folded, bytes: NO_BYTES }, 0);
    let result: PoolResult | undefined;
    const ending = await job.follow({
      wanted: () => ({ start: this.wantsRows ? log.length : undefined, offset: log.partialBytes }),
      show: async ({ pool, segment, source }) => {
        if (pool !== undefined) {
          // Hosts come and go as the cluster shares them out, which is no news to one job's user.
          reporter.status({ ...pool, events: [] });
          reporter.progress(progressOf(pool));
        }
        if (segment === undefined) return false;
        log.append(segment, source);
        await passOn(log.length);
        return true;
      },
      finished: (records) => {
        result = records.next().value as PoolResult;
        for (const segment of records) log.append(segment as Segment);
      },
    });
    if (ending.type !== "done") {
      if (result === undefined) return outcomeOf(ending, {});
      await passOn(result.tasks);
      reporter.close(result.failed, study);
      const { result: total, ...counts } = result;
      return outcomeOf(ending, state.withValues(total === undefined ? counts : result));
    }
    const finished = state.finish({ status: "done" as const, ...result! });
    this.isDone = true;
    await state.closeOutput(finished.tasks);
    reporter.close(finished.failed, study);
    return finished;
  }

  /** Call in any case. */
  async close(): Promise<void> {
    this.reporter.close();
    if (!this.isDone) await this.state.closeOutput(undefined).catch(() => {});
    this.files.close();
  }

  private get wantsRows(): boolean {
    return isStreamed(this.settings) || this.settings.starter!.spec.study !== undefined;
  }

  /** As on any starter, the job's module is loaded in another process, under its own import map. */
  private async evaluate(signal: AbortSignal): Promise<Planned> {
    const starter = this.settings.starter!;
    const { module, spec, input, grid } = starter;
    if (module === undefined) return planOfCommands(starter);
    const { promise, resolve, reject } = Promise.withResolvers<Planned>();
    const { nodes } = this;
    nodes.events = {
      message: (_, message) =>
        (message.type === "planned" || message.type === "failed") && resolve(message),
      exited: (_, reason) =>
        reject(new JobFailedError(`Cannot load ${spec.name}: its process ${reason}`)),
    };
    nodes.spawn(0);
    const hasInput = (input ?? grid) !== undefined;
    const request = { module, spec, isCompared: true, hasInput, python: this.settings.python };
    nodes.send(0, { type: "plan", request, childTag: nodes.childTag(0) });
    const abort = (): void => reject(signal.reason);
    signal.addEventListener("abort", abort);
    try {
      return await promise;
    } finally {
      signal.removeEventListener("abort", abort);
      nodes.close();
    }
  }
}
