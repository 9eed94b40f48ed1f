/** A supervisor's part in running a compiled program: it has the program's folder, and prints its lines. */
import { hostname } from "node:os";
import type { Host } from "../../runtime/hosts/host.ts";
import { guarded, type Output, outputRoom, outputWritten } from "../../runtime/process/stdio.ts";
import { tagged } from "../../runtime/threads/output_capture.ts";
import type { LaunchSettings } from "../launch_settings.ts";
import { Outside } from "../outside/outside.ts";
import type { ProgramFolder } from "../outside/program_folder.ts";
import type { CompiledSetup } from "../outside/protocol.ts";
import type { CachedRun } from "./cached_run.ts";

export class CompiledRun {
  readonly outside: Outside;

  constructor(
    private readonly settings: LaunchSettings,
    private readonly folder: ProgramFolder,
    output: Output,
    cachedRun: CachedRun,
    notify: (text: string) => void,
  ) {
    const { ranks, spansHosts, jobId, tagOutput } = settings;
    // On a cluster, whoever watches does the guarding.
    const shown = spansHosts && jobId === undefined ? guarded(output) : output;
    this.outside = new Outside(folder, ranks, {
      write({ rank, stream, line, lines }): Promise<void> | undefined {
        shown[stream](tagged(lines, tagOutput ? `[${rank}] ` : ""), { rank, line });
        return jobId === undefined ? outputWritten(stream) : undefined;
      },
      notify,
      room: outputRoom,
      historyPlaces: () => cachedRun.historyPlaces(),
    });
  }

  setupFor({ name, isRemote }: Host): CompiledSetup {
    const { settings: { recovery, checkpointIntervalMs }, folder: { access, input } } = this;
    return {
      folder: access.name,
      hostName: isRemote ? name : hostname(),
      access: isRemote ? undefined : access,
      isInteractive: input.isInteractive,
      recovery,
      checkpointIntervalMs,
    };
  }
}
