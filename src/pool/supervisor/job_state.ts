import { NO_BYTES } from "../../wire/bytes.ts";
import { JobFailedError } from "../../wire/errors.ts";
import type { HostFiles } from "../blobs/host_files.ts";
import { CheckpointTable } from "../checkpoints/checkpoint_table.ts";
import { stateOf, toSnapshot } from "../master/snapshot.ts";
import {
  isAhead,
  type JobResult,
  type Manifest,
  type Planned,
  type Segment,
  type Snapshot,
  type TaskCheckpoint,
} from "../protocol.ts";
import { flatRow, JobRows } from "../results/job_rows.ts";
import { collect, type ResultLog } from "../results/result_log.ts";
import { type Bundled, JobPlan } from "./job_plan.ts";
import { Journal } from "../journal/journal.ts";
import { counted } from "./progress_display.ts";
import type { Reporter } from "./reporter.ts";
import { ResultStream } from "./result_stream.ts";
import { checkIdentity, restore } from "./resume.ts";
import type { SupervisorSettings } from "./settings.ts";

/** What a host keeps of a job, so that a new node can carry it on even if no other is left. */
export class JobState {
  /** Set once this host has the job's blobs too. */
  manifest: Manifest | undefined;
  snapshot: Snapshot | undefined;
  readonly checkpoints: CheckpointTable = new CheckpointTable((index) =>
    this.journal?.dropCheckpoint(index)
  );
  /** The log that holds the snapshot's results. */
  private log: ResultLog;
  private journal: Journal | undefined;
  private saving = Promise.resolve();
  private passing = Promise.resolve();
  private stream: Promise<ResultStream | undefined> | undefined;

  constructor(
    private readonly settings: SupervisorSettings,
    private readonly files: HostFiles,
    private readonly reporter: Reporter,
  ) {
    this.log = files.logs[0];
  }

  /** On the starter: draws up the manifest, and opens the journal and the output. */
  async plan(
    planned: Planned & { type: "planned" },
    { code, source = "" }: Bundled,
    signal: AbortSignal,
  ): Promise<void> {
    const plan = new JobPlan(planned, this.settings, this.files, (line) => this.reporter.say(line));
    const manifest = await plan.complete(code, source, signal).finally(() =>
      this.journal = plan.journal
    );
    signal.throwIfAborted();
    this.resume(plan.snapshot);
    const { size } = this.checkpoints.byTask;
    if (size > 0) this.reporter.say(`the journal has checkpoints of ${counted(size, "task")}`);
    await this.openStream(manifest);
    this.manifest = manifest;
  }

  /** For a host that is given the job whole: goes on from the journal in `folder`, if that has anything. */
  openJournal({ id, spec: { args, seed }, facts }: Manifest, folder: string): void {
    const { total, fingerprint, isCollected } = facts;
    // A manifest's id covers the job's code, inputs and data.
    const identity = { source: id, args, seed, total, inputs: "", fingerprint };
    const journal = this.journal = new Journal(
      folder,
      { identity, isCollected },
      (line) => this.reporter.say(line),
    );
    if (journal.stored) checkIdentity(journal, identity, () => "", false);
    journal.tidy();
    this.resume(journal.stored && restore(journal, facts, this.log, false));
  }

  /** The logged results of the first `length` tasks, or a few more. */
  segmentsUpTo(length: number): Iterable<Segment> {
    return length > 0 ? this.resultsUpTo(length)?.from(0) ?? [] : [];
  }

  /** The next segment from task `start` on, or the piece at `offset` of a long one. */
  segmentAt(start: number, offset?: number): Segment | undefined {
    const { folded = 0 } = this.snapshot ?? {};
    return start < folded ? this.resultsUpTo(folded)?.read(start, undefined, offset) : undefined;
  }

  /** This host has the job's blobs. Resolves once the rows that it has are written. */
  async ready(manifest: Manifest): Promise<void> {
    this.manifest = manifest;
    this.openStream(manifest);
    await this.passOn(this.snapshot?.folded ?? 0);
  }

  /** Keeps a snapshot from one of this host's nodes. Rejects if it or its rows cannot be written. */
  async keep(snapshot: Snapshot, nodeIndex: number): Promise<void> {
    if (!isAhead(snapshot, this.snapshot)) return;
    this.snapshot = snapshot;
    this.log = this.files.logs[nodeIndex];
    this.checkpoints.prune(snapshot);
    this.saving = this.journal?.save(snapshot, this.resultsUpTo(snapshot.folded)) ?? this.saving;
    await this.passOn(snapshot.folded);
  }

  keepCheckpoint(checkpoint: TaskCheckpoint): Promise<void> {
    if (!this.checkpoints.keep(checkpoint)) return this.saving;
    return this.saving = this.journal?.saveCheckpoint(checkpoint) ?? this.saving;
  }

  /**
   * Before a node starts: copies the results that the snapshot counts into that node's result log.
   */
  prepare(nodeIndex: number): void {
    const source = this.resultsUpTo(this.snapshot?.folded ?? 0);
    const target = this.files.logs[nodeIndex].scan();
    for (const segment of source?.from(target.length) ?? []) target.append(segment);
  }

  /** Call once the nodes have ended. Gives the job's result, with the values from the log if any. */
  finish<Finished extends JobResult>(finished: Finished): Finished {
    const { result: total, tasks, failed } = finished;
    this.log = this.files.logs.find((log) => log.scan().length >= tasks) ?? this.log;
    this.checkpoints.prune({ folded: Infinity });
    if (this.journal !== undefined) {
      const state = { total, hasTotal: true, failed, window: NO_BYTES, isOver: true };
      this.saving = this.journal.save(toSnapshot(tasks, tasks, state), this.resultsUpTo(tasks));
    }
    if (!this.manifest!.facts.isCollected) return finished;
    const { onResult, outputFile, output } = this.settings;
    // Values that have gone to `onResult` take memory only if the caller asks for them again.
    const isStudy = this.manifest!.spec.study !== undefined;
    if (onResult !== undefined && outputFile === undefined) {
      if (isStudy) return { ...finished, result: this.values(tasks) };
      return this.files.withLazyResult(finished, this.log, () => collect(this.log, tasks));
    }
    const { result: _, ...rest } = finished;
    // A host that was launched prints nothing, so it need not build the array.
    // A study's table is small, so a joiner prints it even if the starter, which may be gone, writes it.
    const isWanted = (isStudy || !this.manifest!.facts.isStreamed) && outputFile === undefined &&
      !output;
    return isWanted ? { ...finished, result: this.values(tasks) } : rest as Finished;
  }

  /** For a job that has ended early: the tasks that this host knows to be folded, and their total if they have one. */
  soFar(): Partial<JobResult> {
    const { snapshot, manifest } = this;
    if (!snapshot?.folded || !manifest) return {};
    const { total: result, failed } = stateOf(snapshot);
    return { ...!manifest.facts.isCollected && { result }, tasks: snapshot.folded, failed };
  }

  /** Adds the list of the values so far, if the job collects them and they have gone nowhere else. */
  withValues(sofar: Partial<JobResult>): Partial<JobResult> {
    const { tasks } = sofar;
    if (!tasks || !this.manifest!.facts.isCollected || this.manifest!.facts.isStreamed) {
      return sofar;
    }
    return { result: this.values(tasks), ...sofar };
  }

  /** Waits for the journal. */
  closeJournal(): Promise<void> {
    return this.saving.finally(() => this.journal?.close());
  }

  /** Writes the remaining rows. `tasks` is how many the job has, if it is done. */
  async closeOutput(tasks: number | undefined): Promise<void> {
    const { outputFile } = this.settings;
    if (this.stream === undefined && outputFile !== undefined && tasks !== undefined) {
      throw new JobFailedError(
        `Cannot write ${JSON.stringify(outputFile)}: the job ended before this host had its inputs`,
      );
    }
    // An error here has been reported already, or is thrown again below.
    await this.passing.catch(() => {});
    const stream = await this.stream;
    if (tasks !== undefined) stream?.advance(tasks);
    await stream?.close(tasks !== undefined);
  }

  /** Goes on from what the journal has. */
  private resume(snapshot: Snapshot | undefined): void {
    this.snapshot = snapshot;
    for (const checkpoint of this.journal?.checkpoints() ?? []) this.checkpoints.keep(checkpoint);
    if (snapshot) this.checkpoints.prune(snapshot);
  }

  /** The first values of a job that collects them. A study's stand beside their inputs. */
  private values(count: number): unknown[] {
    const manifest = this.manifest!;
    // A joiner may have heard of the end before it had the inputs.
    const hasInputs = this.stream !== undefined;
    if (!(manifest.spec.study && hasInputs)) return collect(this.log.scan(count), count);
    return [...this.rowsOf(manifest).between(0, count)].flat().map(flatRow);
  }

  private rowsOf({ spec, blobs }: Manifest): JobRows {
    return new JobRows(spec, this.files.blobs, blobs.inputs, (length) => this.log.scan(length));
  }

  private openStream(manifest: Manifest): Promise<ResultStream | undefined> {
    const { settings, reporter } = this;
    return this.stream ??= ResultStream.open(settings, manifest, this.rowsOf(manifest), reporter);
  }

  /** Rows follow the journal, so that a resumed job finds none in its file that it must compute again. */
  private passOn(length: number): Promise<void> {
    return this.passing = Promise.all([this.stream, this.saving]).then(([stream]) =>
      stream?.advance(length)
    );
  }

  private resultsUpTo(length: number): ResultLog | undefined {
    return this.manifest?.facts.isLogged ? this.log.scan(length) : undefined;
  }
}
