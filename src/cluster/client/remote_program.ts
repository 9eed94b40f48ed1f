/** A program on a cluster, for the command that submits it or attaches to it. */
import type { LaunchOptions } from "../../program/launch_options.ts";
import { launchSettings } from "../../program/launch_settings.ts";
import { guarded, notify, outputRoom, STANDARD_OUTPUT } from "../../runtime/process/stdio.ts";
import { locate } from "../../runtime/modules/module_resolution.ts";
import { chunksOf } from "../../runtime/contents/contents.ts";
import { sha256 } from "../../runtime/storage/sha256.ts";
import { MemoryStorage, readExtent } from "../../runtime/storage/storage.ts";
import { basename } from "node:path";
import type { OutputPiece, ProgramResult } from "../result.ts";
import type { ClusterClient } from "./cluster_client.ts";
import { ClusterJob } from "./cluster_job.ts";

/** Checks the options, and returns what bundles and signs the program. */
export function prepareProgram(
  subject: string | URL,
  { signal: _, ...options }: LaunchOptions,
  keepsValues: boolean,
): (client: ClusterClient) => Promise<ClusterJob> {
  if (options.ranks === undefined) {
    throw new TypeError("On a cluster, say how many ranks to run, with -n");
  }
  // Given an invite, the ranks are checked as for a program that spans hosts.
  const { module, name, ranks, spares } = launchSettings(locate(subject), {
    ...options,
    inviteFile: "-",
  }, {
    keepsValues,
  });
  return async (client) => {
    const { bundleProgram, programHash } = await import(
      "../../runtime/bundling/bundler.ts"
    );
    const [bundle, codeHash] = await Promise.all([bundleProgram(module), programHash(module)]);
    const storage = new MemoryStorage();
    storage.write(0, bundle);
    const hashes = chunksOf({ offset: 0, length: bundle.length }).map((chunk) =>
      sha256(readExtent(storage, chunk))
    );
    const program = { module, ranks, spares, codeHash, keepsValues, options };
    return await ClusterJob.create(client, basename(name), { kind: "program", ...program }, {
      storage,
      contents: { bytes: bundle.length, hashes },
    });
  };
}

/** Prints the program's output until it has ended. Resolves to undefined if it was cancelled. */
export async function followProgram(job: ClusterJob): Promise<ProgramResult | undefined> {
  const output = guarded(STANDARD_OUTPUT);
  /** How far each run's output has been printed. After a partition, an earlier run may be back. */
  const printed = new Map<string, number>();
  const print = (run: string, pieces: Iterable<OutputPiece>): void => {
    if (!printed.has(run) && printed.size > 0) notify(output, "the program has been started again");
    let bytes = printed.get(run) ?? 0;
    for (const { stream, offset, lines } of pieces) {
      if (offset < bytes) continue;
      if (offset > bytes) notify(output, `${offset - bytes} bytes of output were not kept`);
      output[stream === "stdout" ? "stdout" : "stderr"](lines);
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
      print(result.run, records as Iterable<OutputPiece>);
    },
  });
  return ending.type === "failed" ? result ?? { run: "", outcomes: [], failure: ending } : result;
}
