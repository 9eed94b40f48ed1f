/** Loads a compiled program on a real thread. */
import process from "node:process";
import type { CompiledSetup } from "../../program/outside/protocol.ts";
import type { Program } from "../../program/rank/rank.ts";
import { coreYielder } from "../../transport/native.ts";
import { compileModule } from "../../wasm/module_rank.ts";
import { YIELD_MS } from "../../wire/limits.ts";
import { compiledProgram } from "./compiled_program.ts";

/** A collective takes some microtasks for each step, and gets this many at each pause. */
const TURNS_IN_PAUSE = 8;
const NEWLINE = 10;

export async function loadCompiled(
  bytes: Uint8Array,
  setup: CompiledSetup,
  name: string,
  env: Record<string, string | undefined>,
): Promise<Program> {
  const yieldCore = coreYielder();
  let yieldedAtMs = 0;
  const isInLine = { stdout: false, stderr: false };
  return compiledProgram(await compileModule(bytes), {
    ...setup,
    name,
    env,
    nowMs: () => performance.now(),
    streams: {
      print(stream, bytes): void {
        process[stream].write(bytes);
        if (bytes.length > 0) isInLine[stream] = bytes.at(-1) !== NEWLINE;
      },
      endLines(): void {
        for (const stream of ["stdout", "stderr"] as const) {
          if (isInLine[stream]) process[stream].write("\n");
          isInLine[stream] = false;
        }
      },
    },
    async pause(): Promise<void> {
      yieldCore?.();
      for (let turn = 0; turn < TURNS_IN_PAUSE; turn++) await undefined;
      if (performance.now() - yieldedAtMs < YIELD_MS) return;
      await new Promise((resolve) => setImmediate(resolve));
      yieldedAtMs = performance.now();
    },
  });
}
