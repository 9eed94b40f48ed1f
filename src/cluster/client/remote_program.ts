/** A program on a cluster, for the command that submits it or attaches to it. */
import { fstatSync, readFileSync } from "node:fs";
import { basename } from "node:path";
import type { TaskFile } from "../../pool/commands/command_result.ts";
import { storeCollected } from "../../pool/commands/command_sinks.ts";
import { readShippedFiles } from "../../pool/commands/shipped_files.ts";
import type { LaunchOptions } from "../../program/launch_options.ts";
import { checkLists, launchSettings } from "../../program/launch_settings.ts";
import { LineCounts } from "../../program/outside/line_counts.ts";
import { refuseCompiledOptions } from "../../program/supervisor/program_code.ts";
import { guarded, notify, outputRoom, STANDARD_OUTPUT } from "../../runtime/process/stdio.ts";
import { locate } from "../../runtime/modules/module_resolution.ts";
import { chunksOf } from "../../runtime/contents/contents.ts";
import { sha256 } from "../../runtime/storage/sha256.ts";
import { MemoryStorage, readExtent } from "../../runtime/storage/storage.ts";
import { checkBooleans, checkTexts } from "../../runtime/process/supervision.ts";
import { readCompiled } from "../../wasm/module/compiled_file.ts";
import { JobFailedError, orUndefined } from "../../wire/errors.ts";
import { MAX_COMMAND_RESULT_BYTES } from "../../wire/limits.ts";
import { packCompiled } from "../compiled_program.ts";
import type { OutputPiece, ProgramResult } from "../result.ts";
import type { ClusterClient } from "./cluster_client.ts";
import { ClusterJob } from "./cluster_job.ts";

/** Checks the options, and returns what bundles and signs the program. */
export function prepareProgram(
  subject: string | URL,
  { signal: _, ...given }: LaunchOptions,
  keepsValues: boolean,
): (client: ClusterClient) => Promise<ClusterJob> {
  const located = locate(subject);
  const binary = readCompiled(located.module);
  const { files = [], collect = [], collectInto, overwrite, ...others } = given;
  // For any other program, `launchSettings` refuses the options of a folder.
  const options = binary === undefined ? given : others;
  if (binary === undefined) refuseCompiledOptions(given);
  checkLists({ files, collect });
  checkTexts({ collectInto });
  checkBooleans({ overwrite });
  if (options.ranks === undefined) {
    throw new TypeError("On a cluster, say how many ranks to run, with -n");
  }
  // Given an invite, the ranks are checked as for a program that spans hosts.
  const { module, name, ranks, spares } = launchSettings(located, {
    ...options,
    inviteFile: "-",
  }, {
    keepsValues,
  });
  const shipment = readShippedFiles(files);
  return async (client) => {
    for (const notice of shipment.notices) client.say(notice);
    const [bundle, codeHash] = binary === undefined ? await bundled(module) : [
      packCompiled({ module: binary, files: shipment.files, input: redirectedInput() }),
      sha256(binary),
    ];
    const storage = new MemoryStorage();
    storage.write(0, bundle);
    const hashes = chunksOf({ offset: 0, length: bundle.length }).map((chunk) =>
      sha256(readExtent(storage, chunk))
    );
    const compiled = binary && { collect: [...collect] };
    const program = { module, ranks, spares, codeHash, keepsValues, options, compiled };
    return await ClusterJob.create(client, basename(name), { kind: "program", ...program }, {
      storage,
      contents: { bytes: bundle.length, hashes },
    });
  };
}

async function bundled(module: string): Promise<[bundle: Uint8Array, hash: string]> {
  const { bundleProgram, programHash } = await import("../../runtime/bundling/bundler.ts");
  return await Promise.all([bundleProgram(module), programHash(module)]);
}

/** Only a file is read, since a pipe or a terminal may never end. */
function redirectedInput(): Uint8Array | undefined {
  const stats = orUndefined(() => fstatSync(0));
  if (!stats?.isFile()) return undefined;
  if (stats.size <= MAX_COMMAND_RESULT_BYTES) return new Uint8Array(readFileSync(0));
  throw new JobFailedError(`Standard input has more than ${MAX_COMMAND_RESULT_BYTES} bytes`, 2);
}

/**
 * Prints the program's output until it has ended, and writes its collected files. Resolves to
 * undefined if it was cancelled.
 */
export async function followProgram(
  job: ClusterJob,
  { collectInto = "results", overwrite = false }: Pick<LaunchOptions, "collectInto" | "overwrite">,
): Promise<ProgramResult | undefined> {
  const output = guarded(STANDARD_OUTPUT);
  /** How far each run's output has been printed. After a partition, an earlier run may be back. */
  const printed = new Map<string, number>();
  /** A compiled program's next run has the lines of the last again. */
  const counts = new LineCounts();
  const print = (run: string, pieces: Iterable<OutputPiece>): void => {
    if (!printed.has(run) && printed.size > 0) notify(output, "the program has been started again");
    let bytes = printed.get(run) ?? 0;
    for (const { stream: name, offset, lines, place } of pieces) {
      if (offset < bytes) continue;
      if (offset > bytes) notify(output, `${offset - bytes} bytes of output were not kept`);
      const stream = name === "stdout" ? "stdout" : "stderr";
      const fresh = place === undefined ? lines : counts.take({ ...place, stream, lines })?.lines;
      if (fresh !== undefined) output[stream](fresh);
      bytes = offset + lines.length;
    }
    printed.set(run, bytes);
  };
  let result: ProgramResult | undefined;
  const ending = await job.follow({
    wanted: () => ({ printed: [...printed] }),
    show: async ({ output }) => {
      if (output !== undefined) print(output.run, output.pieces);
      await outputRoom();
      return output !== undefined && output.pieces.length > 0;
    },
    finished: (records) => {
      result = records.next().value as ProgramResult;
      print(result.run, []);
      for (const record of records as Iterable<OutputPiece | TaskFile>) {
        if ("path" in record) storeCollected(collectInto, record, overwrite);
        else print(result.run, [record]);
      }
    },
  });
  return ending.type === "failed" ? result ?? { run: "", outcomes: [], failure: ending } : result;
}
