/** Loads a compiled program for the simulator. */
import process from "node:process";
import { Outside } from "../program/outside/outside.ts";
import type { Program } from "../program/rank/rank.ts";
import { presentFolder } from "../program/outside/program_folder.ts";
import { compiledProgram } from "../recovery/compiled/compiled_program.ts";
import { STANDARD_OUTPUT } from "../runtime/process/stdio.ts";
import { LineBuffer } from "../runtime/threads/output_capture.ts";
import { sha256 } from "../runtime/storage/sha256.ts";
import { type CompiledModule, compileModule } from "../wasm/module_rank.ts";
import { NO_BYTES } from "../wire/bytes.ts";
import type { SimOptions } from "./options.ts";
import type { Simulation } from "./simulation.ts";

const READING_MS = 0.001;

/** The latest module, since an exploration runs one many times. */
let latest: { hash: string; compiled: CompiledModule } | undefined;

export async function loadCompiled(
  bytes: Uint8Array,
  name: string,
  options: SimOptions,
): Promise<Program> {
  const hash = sha256(bytes);
  if (latest?.hash !== hash) latest = { hash, compiled: await compileModule(bytes) };
  const printer = (method: "log" | "error"): LineBuffer =>
    new LineBuffer((lines) => console[method]("%s", new TextDecoder().decode(lines).slice(0, -1)));
  const streams = { stdout: printer("log"), stderr: printer("error") };
  let readings = 0;
  const { access } = presentFolder(options);
  return compiledProgram(latest.compiled, {
    name,
    access,
    folder: access.name,
    hostName: "simulated",
    env: { ...process.env },
    recovery: options.recovery,
    checkpointIntervalMs: options.checkpointIntervalMs,
    streams: {
      print: (stream, bytes) => streams[stream].write(bytes),
      endLines: () => Object.values(streams).forEach((lines) => lines.flush()),
    },
    // Computing takes no virtual time, so a loop that watches the clock would never end.
    nowMs: () => performance.now() + readings++ * READING_MS,
    // Virtual time passes only in a wait. The waits grow, so that an endless loop is soon found.
    pause: () => new Promise((resolve) => setTimeout(resolve, performance.now() / 1000)),
  });
}

/** Has the simulated supervisor serve this folder, and print the program's lines. */
export function serveCompiled(
  { supervisor, world, printed }: Simulation,
  options: SimOptions,
): Outside {
  const empty = { bytes: NO_BYTES, notice: "standard input is empty in the simulator" };
  const input = { read: () => Promise.resolve(empty), isInteractive: false };
  return supervisor.outside = new Outside(
    { ...presentFolder(options), input },
    world.actors.length,
    {
      write({ rank, stream, lines }): undefined {
        if (stream === "stdout") printed.push([rank, new TextDecoder().decode(lines)]);
        if (!options.quiet) STANDARD_OUTPUT[stream](lines);
      },
      notify: (text) => supervisor.manager.notify(text, text),
      room: () => Promise.resolve(),
      historyPlaces: () => Promise.resolve(undefined),
    },
  );
}
