/** Runs a compiled program as one rank, and works out how it has ended. */
import type { Communicator } from "../mpi/comm/communicator.ts";
import { type Ending, Exit, type ModuleHost } from "./host.ts";
import { labelOf } from "./module/format.ts";
import { type Import, Instance } from "./module/instance.ts";
import { UNUSED_BYTES } from "./module/memory.ts";
import { StackTracer } from "./module/stack_trace.ts";
import { Binding } from "./mpi/binding.ts";
import { FAILURES } from "./mpi/calls/failures.ts";
import { Dispatcher } from "./mpi/dispatch.ts";
import { ERRNO } from "./wasi/errno.ts";
import { wasiImports } from "./wasi/imports.ts";

/** A module that is ready to run on any number of ranks. */
export interface CompiledModule {
  module: WebAssembly.Module;
  tracer: StackTracer;
}

const SIGNALS = { ILL: 4, ABRT: 6, FPE: 8, KILL: 9, SEGV: 11, TERM: 15 };

/** For the engine's words for a trap: plainer ones, and the signal of a native program. */
const TRAPS: [RegExp, text: string, signal: number][] = [
  [
    /memory access out of bounds/,
    "used memory that it does not have, or overflowed its stack",
    SIGNALS.SEGV,
  ],
  [/call stack size/, "overflowed its stack", SIGNALS.SEGV],
  [/(divide|remainder) by zero/, "divided an integer by zero", SIGNALS.FPE],
  [/divide result unrepresentable/, "divided the lowest integer by -1", SIGNALS.FPE],
  [
    /null function|signature mismatch|table index/,
    "called a function through a pointer that is invalid or of another type",
    SIGNALS.SEGV,
  ],
  [/unreachable/, "reached code that must never run", SIGNALS.ILL],
];

export async function compileModule(bytes: Uint8Array): Promise<CompiledModule> {
  // The binding's own frames would otherwise leave no room for those of C.
  Error.stackTraceLimit = Math.max(Error.stackTraceLimit, 32);
  const module = await WebAssembly.compile(bytes as Uint8Array<ArrayBuffer>);
  return { module, tracer: new StackTracer(labelOf(bytes)?.lines) };
}

export class ModuleRank {
  readonly mpi: Binding;
  private readonly instance = new Instance();

  constructor(
    private readonly compiled: CompiledModule,
    world: Communicator,
    private readonly host: ModuleHost,
  ) {
    const usesUlfm = WebAssembly.Module.imports(compiled.module).some(({ name }) =>
      name in FAILURES
    );
    this.mpi = new Binding(world, this.instance, host, usesUlfm);
  }

  /** Rejects only for what is not the program's doing, such as the loss of a quorum. */
  async run(): Promise<Ending> {
    await this.instance.load(this.compiled.module, this.imports());
    const thrown = await this.instance.run().catch((error) => error);
    const ending = thrown instanceof Exit ? thrown.ending : endingOfTrap(thrown);
    if (ending.type !== "failed") return ending;
    // An error that came during a wait was thrown outside the module.
    const place = this.compiled.tracer.describe(thrown) || this.place();
    return { ...ending, text: [ending.text, place].filter(Boolean).join(", ") };
  }

  /** The C functions in which the rank is waiting. */
  place(): string {
    return this.compiled.tracer.describe(this.instance.sight());
  }

  private imports(): Record<string, Record<string, Import>> {
    const { instance, instance: { memory }, host, mpi } = this;
    const wasi = wasiImports(instance, host, (status) => {
      throw new Exit(this.endingOfExit(status & 255));
    });
    for (const { module, name } of WebAssembly.Module.imports(this.compiled.module)) {
      if (module === "wasi_snapshot_preview1") wasi[name] ??= () => ERRNO.ENOSYS;
    }
    const startMs = host.nowMs();
    const skein = {
      seconds: () => (host.nowMs() - startMs) / 1000,
      rank: () => mpi.world.rank,
      host_name: (pointer: number, room: number) => memory.setText(pointer, host.hostName, room),
      folder: (pointer: number, room: number) => memory.setText(pointer, host.folder, room),
      notify: (text: number) => host.notify(memory.text(text)),
      stop: (signal: number, pointer: number) => {
        const text = memory.text(pointer);
        const isDeath = signal === SIGNALS.KILL || signal === SIGNALS.TERM;
        throw new Exit(
          isDeath ? { type: "died", text } : { type: "failed", text, status: 128 + signal },
        );
      },
    };
    return { mpi: new Dispatcher(mpi).imports(), skein, wasi_snapshot_preview1: wasi };
  }

  /** As under `mpirun`, an exit between `MPI_Init` and `MPI_Finalize` is never in order. */
  private endingOfExit(status: number): Ending {
    const { mpi } = this;
    // WebAssembly has no page that is kept from the program, so this can be found only afterwards.
    if (mpi.memory.holdsData(UNUSED_BYTES)) {
      const text = "has written through a null pointer, or overflowed its stack, before its exit";
      return { type: "failed", text, status: 128 + SIGNALS.SEGV };
    }
    const { phase } = mpi.state;
    if (phase === "finalized" || (phase === "new" && status === 0)) {
      return { type: "exited", status };
    }
    const text = `exited with status ${status}${phase === "new" ? "" : " without MPI_Finalize"}`;
    if (phase === "initialized" && mpi.usesUlfm) return { type: "died", text };
    return { type: "failed", text, status: status || 1 };
  }
}

function endingOfTrap(error: unknown): Ending {
  const isTrap = error instanceof WebAssembly.RuntimeError || error instanceof RangeError;
  const known = isTrap && TRAPS.find(([pattern]) => pattern.test(error.message));
  if (known) return { type: "failed", text: known[1], status: 128 + known[2] };
  if (!(error instanceof WebAssembly.RuntimeError)) throw error;
  return { type: "failed", text: `trapped (${error.message})`, status: 128 + SIGNALS.ILL };
}
