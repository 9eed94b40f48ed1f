/** A program on a cluster, for the command that submits it or attaches to it. */
import type { LaunchOptions } from "../../program/launch_options.ts";
import { launchSettings } from "../../program/launch_settings.ts";
import { guarded, isOutputFull, notify, STANDARD_OUTPUT } from "../../runtime/process/stdio.ts";
import { MemoryStorage } from "../../runtime/storage/storage.ts";
import { basename } from "node:path";
import type { ProgramResult } from "../result.ts";
import type { OutputPiece } from "../state/host_map.ts";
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
  const { module, name, ranks, spares } = launchSettings(subject, { ...options, inviteFile: "-" }, {
    keepsValues,
  });
  return async (client) => {
    const { bundleProgram, programHash } = await import(
      "../../runtime/bundling/bundler.ts"
    );
    const [bundle, codeHash] = await Promise.all([bundleProgram(module), programHash(module)]);
    const storage = new MemoryStorage();
    storage.write(0, bundle);
    const program = { module, ranks, spares, codeHash, keepsValues, options };
    return await ClusterJob.create(client, basename(name), { kind: "program", ...program }, {
      storage,
      bytes: bundle.length,
    });
  };
}

/** Prints the program's output until it has ended. Resolves to undefined if it was cancelled. */
export async function followProgram(job: ClusterJob): Promise<ProgramResult | undefined> {
  const output = guarded(STANDARD_OUTPUT);
  /** How far each run's output has been printed. After a partition, an earlier run may be back. */
  const runs = new Map<string, { bytes: number; isBehind: boolean }>();
  const print = (run: string, pieces: Iterable<OutputPiece>, isLast: boolean): void => {
    if (!runs.has(run)) {
      if (runs.size > 0) notify(output, "the program has been started again");
      runs.set(run, { bytes: 0, isBehind: false });
    }
    const printed = runs.get(run)!;
    for (const { stream, offset, lines } of pieces) {
      if (offset < printed.bytes) continue;
      if (offset > printed.bytes && !isLast) {
        if (!printed.isBehind) {
          notify(output, "there is too much output to show now; it follows at the end");
        }
        return void (printed.isBehind = true);
      }
      if (offset > printed.bytes) {
        notify(output, `${offset - printed.bytes} bytes of output were not kept`);
      }
      output[stream === "stdout" ? "stdout" : "stderr"](lines);
      printed.bytes = offset + lines.length;
    }
  };
  let result: ProgramResult | undefined;
  const ending = await job.follow({
    // What a slow reader misses now is printed at the end.
    show: ({ output }) => output && !isOutputFull() && print(output.run, output.pieces, false),
    finished: (records) => {
      result = records.next().value as ProgramResult;
      print(result.run, records as Iterable<OutputPiece>, true);
    },
  });
  return ending.type === "failed" ? result ?? { run: "", outcomes: [], failure: ending } : result;
}
