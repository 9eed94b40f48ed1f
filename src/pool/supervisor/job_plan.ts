/** On the starter: completes what the planner found with the user's files and the journal. */
import { skipParts } from "../../collectives/bundle.ts";
import { chunksOf } from "../../runtime/contents/contents.ts";
import { TemporaryFile } from "../../runtime/storage/file_storage.ts";
import { sha256, sha256Of } from "../../runtime/storage/sha256.ts";
import { type Extent, readExtent } from "../../runtime/storage/storage.ts";
import { toBytes } from "../../wire/codec.ts";
import { JobFailedError, messageOf } from "../../wire/errors.ts";
import { MAX_STUDY_ROWS } from "../../wire/limits.ts";
import { BlobWriter } from "../blobs/blob_writer.ts";
import type { HostFiles } from "../blobs/host_files.ts";
import { countOf, pageOf, readPage } from "../blobs/pages.ts";
import { checkPlaceholders } from "../commands/template.ts";
import { isTemplated, kindOf } from "../kinds.ts";
import { FractionFinder } from "../python/fractions.ts";
import { JobFiles } from "./job_files.ts";
import type { Inputs } from "../files/read_input.ts";
import type { BlobExtents, JobFacts, Manifest, Planned, Snapshot } from "../protocol.ts";
import { JobRows } from "../results/job_rows.ts";
import { ResultLog } from "../results/result_log.ts";
import { crossedWith } from "../study/grid.ts";
import { unitOf } from "../study/study.ts";
import { type Identity, Journal } from "../journal/journal.ts";
import { counted } from "./progress_display.ts";
import { checkIdentity, countRetryable, restore, rewound } from "./resume.ts";
import type { Starter, SupervisorSettings } from "./settings.ts";

const PIECE_BYTES = 1024 * 1024;

function endOf(blobs: BlobExtents): number {
  return Math.max(0, ...Object.values(blobs).map(({ offset, length }) => offset + length));
}

/** The job's code as other hosts get it, and the hash of its files for a journal, as far as they are needed. */
export interface Bundled {
  code?: Uint8Array;
  source?: string;
}

export async function bundle(
  { module, ships, spec }: Starter,
  hasJournal: boolean,
): Promise<Bundled> {
  if (kindOf(spec) !== "module" || !(ships || hasJournal)) return {};
  const { bundleJob, sourceHash } = await import("../../runtime/bundling/bundler.ts");
  const [code, source] = await Promise.all([
    ships ? bundleJob(module!) : undefined,
    hasJournal ? sourceHash(module!) : undefined,
  ]);
  return { code, source };
}

/** Commands have no module for a planner to evaluate. */
export function planOfCommands({ spec, tasks = 0 }: Starter): Planned & { type: "planned" } {
  const skipsFailures = spec.command!.onError === "skip";
  const facts = {
    total: tasks,
    isCollected: true,
    isLogged: true,
    isStreamed: true,
    skipsFailures,
  };
  return { type: "planned", facts: { ...facts, math: "any", fingerprint: "" }, blobs: {} };
}

/** Whether the starter passes the values on as they come, so that nobody prints their list. */
export function isStreamed({ starter, outputFile, onResult }: SupervisorSettings): boolean {
  const { command, study } = starter!.spec;
  return (outputFile ?? onResult) !== undefined || (command !== undefined && study === undefined);
}

export class JobPlan {
  journal: Journal | undefined;
  /** What the journal has. Its results are in the first node's log. */
  snapshot: Snapshot | undefined;
  private readonly starter: Starter;
  private readonly facts: JobFacts;
  private readonly blobs: BlobExtents;
  private readonly writer: BlobWriter;
  private readonly own: JobFiles;

  constructor(
    { facts, blobs, notice, modules }: Planned & { type: "planned" },
    private readonly settings: SupervisorSettings,
    private readonly files: HostFiles,
    private readonly say: (line: string) => void,
  ) {
    this.starter = settings.starter!;
    this.blobs = { ...blobs };
    this.facts = { ...facts, isStreamed: isStreamed(settings) };
    this.facts.isLogged ||= this.facts.isStreamed;
    if (notice !== undefined) say(notice);
    for (const line of this.starter.shipment?.notices ?? []) say(`warning: ${line}`);
    this.own = new JobFiles(this.starter, modules);
    if (facts.python) this.facts.python = { ...facts.python, modules: this.own.modulePaths };
    const piece = new Uint8Array(PIECE_BYTES);
    this.writer = new BlobWriter(
      piece,
      ({ offset, length }) => files.blobs.write(offset, piece.subarray(0, length)),
      endOf(blobs),
    );
  }

  /** `source` is the hash of the job's files, if there is a journal. */
  async complete(
    code: Uint8Array | undefined,
    source: string,
    signal: AbortSignal,
  ): Promise<Manifest> {
    const { facts, blobs, own, starter: { spec, timeoutMs, ships } } = this;
    if (code !== undefined) blobs.code = this.writer.blob("code", code);
    if (own.shipped.length > 0) blobs.files = this.writer.blob("files", toBytes(own.shipped));
    await this.readInput(signal);
    const { args, seed } = spec;
    const { total, fingerprint } = facts;
    const { study, commonRandom } = spec;
    const sampling = { ...study && { study }, ...commonRandom && { commonRandom } };
    const env = spec.env && sha256(JSON.stringify(Object.entries(spec.env).sort()));
    const numpy = facts.python?.numpy;
    const setting = { ...env && { env }, ...numpy && { numpy } };
    const identity = { source, args, seed, total, fingerprint, ...sampling, ...setting };
    if (this.settings.journal !== undefined) {
      identity.source = own.sourceHash(source);
      await this.openJournal(this.settings.journal, {
        ...identity,
        inputs: this.inputsHash(blobs.inputs),
      });
    }
    const length = endOf(blobs);
    // Only other hosts check chunks, and hashing a large blob takes time.
    const chunks = ships ? this.chunks({ offset: 0, length }) : [];
    const contents = { bytes: length, hashes: Array.from(chunks, (bytes) => sha256(bytes)) };
    // An open pool gets a random id, since two pools of one module have different tasks and must
    // not merge.
    const id = spec.isOpen || !ships ? crypto.randomUUID() : sha256(
      JSON.stringify([identity, blobs, contents, facts.isLogged, spec.command, spec.runner]),
    );
    return { id, spec, facts, blobs, contents, timeoutMs };
  }

  private async readInput(signal: AbortSignal): Promise<void> {
    const { facts, starter: { input, grid, spec, isInputOptional } } = this;
    const finder = facts.python && new FractionFinder(this.writer);
    const writer = grid ? crossedWith(grid, finder ?? this.writer) : finder ?? this.writer;
    const axes = grid?.axes.map(([name]) => name) ?? [];
    for (const warning of grid?.warnings ?? []) this.say(`warning: ${warning}`);
    let inputs: Inputs | undefined;
    if (input !== undefined) {
      const { readInput } = await import("../files/read_input.ts");
      inputs = await readInput(input, writer, this.say, signal);
    } else if (grid !== undefined) {
      writer.beginParts("grid");
      writer.addInput({});
      inputs = { blob: writer.endParts(), columns: [], fields: [] };
    }
    if (inputs !== undefined && isInputOptional && countOf(inputs.blob) === 0) {
      this.say("standard input is empty, so the study has one row");
      facts.total = 1;
      spec.command!.appendsInput = false;
    } else if (inputs !== undefined) {
      this.blobs.inputs = inputs.blob;
      facts.total = countOf(inputs.blob);
      facts.columns = inputs.columns && [...inputs.columns, ...axes];
      const fractions = finder?.with([...inputs.fractions ?? [], ...grid?.fractions ?? []]);
      if (fractions?.length) facts.fractions = fractions;
      if (facts.total === 0) {
        return this.say("warning: the input has no rows, so there are no tasks");
      }
    }
    if (spec.study !== undefined && facts.total > MAX_STUDY_ROWS) {
      throw new JobFailedError(
        `The study has ${facts.total} rows, and the limit is ${MAX_STUDY_ROWS}`,
        2,
      );
    }
    try {
      const fields = [...inputs?.fields ?? [], ...axes];
      if (isTemplated(spec)) {
        checkPlaceholders(spec.args, fields, spec.study !== undefined);
      }
    } catch (error) {
      throw new JobFailedError(messageOf(error), 2);
    }
  }

  private async openJournal(folder: string, identity: Identity): Promise<void> {
    const { facts, settings: { acceptChanges = false, retryFailed }, files } = this;
    const journal = this.journal = new Journal(folder, {
      identity,
      isCollected: facts.isCollected,
    }, this.say);
    if (journal.stored === undefined) return journal.tidy();
    const change = checkIdentity(
      journal,
      identity,
      (count) => this.inputsHash(this.firstInputs(count)),
      acceptChanges,
    );
    // A journal that has all the values so far keeps having them, for a later run with an output.
    facts.isLogged ||= journal.stored.results !== undefined;
    const scratch = TemporaryFile.open();
    try {
      const earlier = new ResultLog(scratch);
      let snapshot = restore(
        journal,
        facts,
        retryFailed ? earlier : files.logs[0],
        change !== undefined,
      );
      const failed = retryFailed && snapshot ? countRetryable(journal, snapshot, facts) : 0;
      journal.tidy();
      const { numpy = identity.numpy } = journal.stored.identity;
      if (numpy !== identity.numpy) {
        this.say(`warning: the journal's tasks ran with NumPy ${numpy}, whose bits may differ`);
      }
      if (change !== undefined) this.say(`keeping the results of a run with ${change}`);
      if (snapshot !== undefined && snapshot.done > 0) {
        const again = failed > 0
          ? `; retrying the ${counted(failed, unitOf(identity.study))} that failed`
          : "";
        const { folded, done } = snapshot;
        // The snapshot of a study that has ended counts only its rows.
        const counts = [
          ...identity.study ? [counted(folded, "row")] : [],
          ...identity.study && done <= folded ? [] : [counted(done, "task")],
        ];
        this.say(`resuming from the journal, with ${counts.join(" and ")} done${again}`);
      }
      if (failed > 0) await this.clearOutput(earlier, snapshot!.folded);
      else for (const segment of earlier.from(0)) files.logs[0].append(segment);
      journal.restoreEarlier(earlier);
      if (failed > 0) await journal.startOver(snapshot = rewound(snapshot!), earlier);
      if (failed > 0 || journal.stored.earlier) this.writeEarlier(earlier);
      this.snapshot = snapshot;
    } finally {
      scratch.close();
    }
  }

  /** Retried tasks change their rows, so the output starts afresh, once it is known to be this job's. */
  private async clearOutput(log: ResultLog, length: number): Promise<void> {
    const { outputFile, overwrite = false } = this.settings;
    if (outputFile === undefined) return;
    const rows = new JobRows(this.starter.spec, this.files.blobs, this.blobs.inputs, () => log);
    const writer = (await import("../files/output_file.ts")).openOutput(
      outputFile,
      overwrite,
      this.facts,
      rows,
      // The run that follows writes the same rows, and says what there is to say of them.
      () => {},
    );
    try {
      for (const some of rows.between(0, length)) writer.write(some);
      writer.clear();
    } finally {
      writer.close();
    }
  }

  private writeEarlier(log: ResultLog): void {
    this.writer.beginParts("earlier results");
    for (const part of log.parts()) this.writer.addPart(part);
    this.blobs.earlier = this.writer.endParts();
  }

  /** Where the inputs of the first `count` tasks lie. */
  private firstInputs(count: number): Extent | undefined {
    const { inputs } = this.blobs;
    if (inputs === undefined) return undefined;
    const page = pageOf(inputs.pages, count);
    const within = skipParts(
      readPage(this.files.blobs, inputs, page),
      0,
      count - inputs.pages.starts[page],
    );
    return { offset: inputs.offset, length: inputs.pages.offsets[page] + within };
  }

  private inputsHash(inputs: Extent | undefined): string {
    const { data, wasm } = this.blobs;
    return sha256([inputs, data, wasm].map((blob) => this.hashOf(blob)).join());
  }

  private hashOf(blob: Extent | undefined): string | undefined {
    return blob && sha256Of(this.chunks(blob));
  }

  private *chunks(blob: Extent): Generator<Uint8Array> {
    for (const chunk of chunksOf(blob)) yield readExtent(this.files.blobs, chunk);
  }
}
