/** Loads a compiled program for the simulator, where it prints through the console. */
import process from "node:process";
import { compiledProgram } from "../program/rank/compiled_program.ts";
import type { Program } from "../program/rank/rank.ts";
import { type FolderGrants, presentAccess } from "../program/supervisor/program_folder.ts";
import { LineBuffer } from "../runtime/threads/output_capture.ts";
import { sha256 } from "../runtime/storage/sha256.ts";
import { type CompiledModule, compileModule } from "../wasm/module_rank.ts";

const READING_MS = 0.001;

/** The latest module, since an exploration runs one many times. */
let latest: { hash: string; compiled: CompiledModule } | undefined;

export async function loadCompiled(
  bytes: Uint8Array,
  name: string,
  grants: FolderGrants,
): Promise<Program> {
  const hash = sha256(bytes);
  if (latest?.hash !== hash) latest = { hash, compiled: await compileModule(bytes) };
  const printer = (method: "log" | "error"): LineBuffer =>
    new LineBuffer((lines) => console[method]("%s", new TextDecoder().decode(lines).slice(0, -1)));
  const streams = { stdout: printer("log"), stderr: printer("error") };
  let readings = 0;
  const access = presentAccess(grants);
  return compiledProgram(latest.compiled, {
    name,
    access,
    folder: access.name,
    hostName: "simulated",
    env: { ...process.env },
    print: (stream, bytes) => streams[stream].write(bytes),
    // Computing takes no virtual time, so a loop that watches the clock would never end.
    nowMs: () => performance.now() + readings++ * READING_MS,
    flush: () => Object.values(streams).forEach((lines) => lines.flush()),
    // Virtual time passes only in a wait. The waits grow, so that an endless loop is soon found.
    pause: () => new Promise((resolve) => setTimeout(resolve, performance.now() / 1000)),
  });
}
