/** Runs a compiled program as one rank, and works out how it has ended. */
import type { Communicator } from "../mpi/comm/communicator.ts";
import { stateOf } from "../mpi/comm/point_to_point.ts";
import { fromBytes } from "../wire/codec.ts";
import { type Ending, Exit, type ModuleHost } from "./host.ts";
import { labelOf } from "./module/format.ts";
import { Gate } from "./module/gate.ts";
import { type Import, Instance } from "./module/instance.ts";
import { UNUSED_BYTES } from "./module/memory.ts";
import { bytesIn } from "./module/pages.ts";
import { functionNames } from "./module/sections.ts";
import { StackTracer } from "./module/stack_trace.ts";
import { Binding } from "./mpi/binding.ts";
import { openPredefined } from "./mpi/calls/environment.ts";
import { FAILURES } from "./mpi/calls/failures.ts";
import { Dispatcher } from "./mpi/dispatch.ts";
import { newState } from "./mpi/state.ts";
import type { Firsts } from "./snapshot/cut.ts";
import type { SavedRank } from "./snapshot/format.ts";
import { reopenComms, restoreCalls, saveCalls, type SavedCalls } from "./snapshot/saved_calls.ts";
import { locateFiles, reopenFiles } from "./snapshot/saved_files.ts";
import { type Keeper, Snapshots } from "./snapshot/snapshots.ts";
import { Clock } from "./wasi/clock.ts";
import { ERRNO } from "./wasi/errno.ts";
import { standardFiles } from "./wasi/file_calls.ts";
import { type Process, wasiImports } from "./wasi/imports.ts";

/** A module that is ready to run on any number of ranks. */
export interface CompiledModule {
  module: WebAssembly.Module;
  tracer: StackTracer;
  /** Whether its loops can stop for a snapshot. */
  hasTicks: boolean;
  /** Whether it calls any of ULFM. */
  usesUlfm: boolean;
  /** Whether it deals with deaths itself: by ULFM, or by an error handler for those that it causes. */
  handlesDeaths: boolean;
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
  const imports = WebAssembly.Module.imports(module).map(({ name }) => name);
  const usesUlfm = imports.some((name) => name in FAILURES);
  const label = labelOf(bytes);
  const killsItself = label?.killsItself ?? [...functionNames(bytes).values()].includes("raise");
  const handlesDeaths = usesUlfm || (killsItself && imports.includes("Comm_set_errhandler"));
  const hasTicks = imports.includes("tick");
  return { module, tracer: new StackTracer(label?.lines), hasTicks, usesUlfm, handlesDeaths };
}

export class ModuleRank {
  readonly mpi: Binding;
  private readonly process: Process;
  private readonly instance = new Instance();
  private readonly dispatcher: Dispatcher;
  private readonly snapshots: Snapshots | undefined;
  private readonly calls: SavedCalls | undefined;
  /** Set once the module has exited in good order. */
  private exitStatus: number | undefined;

  /** With a `keeper`, the ranks take snapshots. All or none of them start from a `saved` one. */
  constructor(
    private readonly compiled: CompiledModule,
    world: Communicator,
    private readonly host: ModuleHost,
    keeper?: Keeper,
    private saved?: SavedRank,
  ) {
    const { instance } = this;
    const gate = new Gate(instance, keeper !== undefined);
    const clock = new Clock(host, saved?.clock);
    this.process = { instance, gate, host, clock, files: saved?.files ?? standardFiles() };
    this.calls = saved && fromBytes(saved.calls) as SavedCalls;
    this.exitStatus = saved?.exitStatus;
    const state = this.calls?.state ?? newState();
    const mpi = this.mpi = new Binding(world, instance, host, compiled.usesUlfm, gate, state);
    if (saved === undefined) openPredefined(mpi);
    else reopenComms(mpi);
    this.dispatcher = new Dispatcher(mpi);
    this.snapshots = keeper && new Snapshots(mpi, keeper, {
      hasTicks: compiled.hasTicks,
      resting: () => this.dispatcher.resting,
      prepare: () => this.prepareToSave(keeper),
      save: (firsts) => this.save(firsts),
    });
  }

  /**
   * Rejects only for what is not the program's doing, such as the loss of a quorum. With snapshots,
   * a rank that has exited in good order resolves only once all have.
   */
  async run(): Promise<Ending> {
    const { instance, snapshots } = this;
    await instance.load(this.compiled.module, this.imports());
    if (this.saved !== undefined) await this.restore();
    if (snapshots === undefined) return await this.runModule();
    const serving = snapshots.serve();
    serving.catch((error) => instance.abandon(error));
    const { exitStatus: status } = this;
    const ending = status === undefined
      ? await this.runModule()
      : { type: "exited", status } as const;
    if (ending.type !== "exited") return ending;
    this.exitStatus = ending.status;
    snapshots.moduleEnded();
    await serving;
    return ending;
  }

  /** Makes `run` reject if it has not ended, and lets go of all communicators. Every rank must do so. */
  abandon(error: unknown): void {
    this.instance.abandon(error);
    this.snapshots?.close();
    for (const { link } of this.mpi.state.counted.values()) stateOf(link).abandon();
  }

  private async runModule(): Promise<Ending> {
    const thrown = await this.instance.run().catch((error) => error);
    const ending = thrown instanceof Exit ? thrown.ending : endingOfTrap(thrown);
    if (ending.type !== "failed") return ending;
    // An error that came during a wait was thrown outside the module.
    const place = this.compiled.tracer.describe(thrown) || this.place();
    return { ...ending, text: [ending.text, place].filter(Boolean).join(", ") };
  }

  /** Resolves to what keeps the rank from being saved, if anything does. */
  private async prepareToSave(keeper: Keeper): Promise<string | undefined> {
    const { instance } = this;
    // Counting the pages in use takes time, and is needed only if the whole memory would be too much.
    const refusal = keeper.refusal(instance.memory.bytes.length) &&
      keeper.refusal(bytesIn(instance.pages()));
    return refusal ?? await locateFiles(this.host, this.process.files);
  }

  private save(firsts: Firsts): SavedRank {
    const { instance, mpi, exitStatus, process: { clock, files } } = this;
    const calls = saveCalls(mpi, firsts, this.dispatcher.resting);
    return { instance: instance.save(), calls, files, clock: clock.save(), exitStatus };
  }

  private async restore(): Promise<void> {
    const { mpi, calls } = this;
    this.instance.restore(this.saved!.instance);
    this.saved = undefined;
    await reopenFiles(this.host, this.process.files);
    await restoreCalls(mpi, calls!, this.snapshots!.control);
    if (calls!.resting !== undefined) this.dispatcher.resume(calls!.resting);
  }

  /** The C functions in which the rank is waiting. */
  place(): string {
    if (this.exitStatus !== undefined) return "after its exit";
    return this.compiled.tracer.describe(this.instance.sight());
  }

  private imports(): Record<string, Record<string, Import>> {
    const { instance, instance: { memory }, host, mpi, process: { gate, clock } } = this;
    const wasi = wasiImports(this.process, (status) => {
      throw new Exit(this.endingOfExit(status & 255));
    });
    for (const { module, name } of WebAssembly.Module.imports(this.compiled.module)) {
      if (module === "wasi_snapshot_preview1") wasi[name] ??= () => ERRNO.ENOSYS;
    }
    const skein = {
      tick: instance.mayWait("tick", () => gate.tick()),
      seconds: () => clock.elapsedMs() / 1000,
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
    return { mpi: this.dispatcher.imports(), skein, wasi_snapshot_preview1: wasi };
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
