import { locate } from "../../runtime/modules/module_resolution.ts";
import { NodeProcess } from "../../runtime/process/node_process.ts";
import { ownFile } from "../../runtime/process/entry_points.ts";
import { STANDARD_OUTPUT } from "../../runtime/process/stdio.ts";
import type { SimOptions } from "../../sim/options.ts";
import { Simulation } from "../../sim/simulation.ts";
import { readCompiled } from "../../wasm/module/compiled_file.ts";
import { checkInteger } from "../../wire/errors.ts";
import { nodesInZones, type RunFlags } from "./run.ts";
import { complain, onSignals } from "../terminal.ts";

export interface SimFlags extends RunFlags {
  seed?: number;
  seeds?: number;
  kills?: number;
  kill?: SimOptions["faults"];
  explore?: boolean;
  compare?: boolean;
  trace?: string;
}

export interface SimRequest {
  program: string;
  options: SimOptions;
  flags: SimFlags;
}

/** The simulation runs in a process of its own, which has the program's import map. */
export function prepareSim(
  program: string,
  args: string[],
  flags: SimFlags,
): () => Promise<number> {
  const { module } = locate(program);
  const isCompiled = readCompiled(module) !== undefined;
  const options: SimOptions = {
    ranks: flags.ranks,
    nodes: nodesInZones(flags.nodes, flags.zone),
    spares: flags.spares,
    seed: flags.seed,
    args,
    allowRead: flags.allowRead,
    allowWrite: flags.allowWrite,
    recovery: flags.recovery,
    checkpointIntervalMs: flags.checkpointIntervalMs,
    failureTimeoutMs: flags.failureTimeoutMs,
    partitions: flags.partitions,
    faults: flags.kill ?? [],
    trace: flags.trace !== undefined,
  };
  checkInteger("--kills", flags.kills ?? 0, 0, new Simulation(options).world.actors.length);
  checkInteger("--seeds", flags.seeds ?? 1, 1, 2 ** 31);
  return async () => {
    let status: number | undefined;
    const child = new NodeProcess<number, SimRequest>({
      entry: ownFile("sim_process"),
      module,
      isCompiled,
      output: STANDARD_OUTPUT,
      message: (exitCode) => end(exitCode),
      exited: (reason) => status === undefined && complain(`the simulation ${reason}`),
    });
    const end = (exitCode: number): void => {
      status ??= exitCode;
      child.kill();
    };
    onSignals({ interrupt: () => end(130), terminate: () => end(143) });
    child.send({ program, options, flags });
    await child.closed;
    return status ?? 1;
  };
}
