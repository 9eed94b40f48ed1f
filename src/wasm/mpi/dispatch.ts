/**
 * Turns the table of calls into a module's imports.
 *
 * The stub of `MPI_Send` calls the import `Send`, which returns 0 if the call has succeeded at
 * once. Otherwise the stub calls `next_step` until that gives it the call's result. This import
 * waits for whatever the call waits for, and in between hands the stub callbacks to run. A callback
 * may make calls of its own, so the unfinished calls form a stack. stubs.c has the other side.
 */
import { RevokedError } from "../../wire/errors.ts";
import { Exit } from "../host.ts";
import type { Import, Pending } from "../module/instance.ts";
import {
  type Binding,
  type Call,
  type Callback,
  repeatably,
  type Reply,
  type Steps,
} from "./binding.ts";
import { CALLS } from "./calls/mod.ts";
import { ERR, MPI } from "./constants.ts";
import { type Failure, failureOf, MpiError, nameOfClass } from "./errors.ts";
import { finish, settleFreedReceives } from "./requests.ts";
import type { Comm, Resumption } from "./state.ts";

/** What `next_step` tells the stub to do. */
const STEP = { end: 0, handler: 1, shortHandler: 2, copy: 3, destroy: 4 } as const;
/** The offsets in `struct step`. */
const FIELD = { code: 0, value: 4, flag: 8, pointer: 12, args: 16 } as const;

/** The calls that are allowed before `MPI_Init` and after `MPI_Finalize`. */
const ANY_TIME =
  /^(Init|Finalized|Abort|Get_(library_)?version|Info_|Error_|Get_address|Errhandler)/;

const LOSSES: ReadonlySet<number> = new Set([
  ERR.PROC_FAILED,
  ERR.PROC_FAILED_PENDING,
  ERR.REVOKED,
]);

/** The call in which a module is at rest. */
export interface RestingCall {
  name: string;
  args: number[];
  resumption: Resumption;
  blamed: Comm | undefined;
}

interface Frame {
  name: string;
  args: number[];
  /** Set while it waits in a way that a snapshot can keep. */
  resumption: Resumption | undefined;
  /** Undefined once the call has ended. */
  steps: Steps | undefined;
  blamed: Comm | undefined;
  awaitsReply: boolean;
  code: number;
}

/** How what a call has waited for has ended. */
type Outcome = { value: unknown } | { error: unknown };

export class Dispatcher {
  private readonly frames: Frame[] = [];

  constructor(private readonly mpi: Binding) {}

  imports(): Record<string, Import> {
    const calls = Object.entries(CALLS).map(([name, call]) => [name, this.importOf(name, call)]);
    const next_step = this.mpi.instance.mayWait("next_step", (step: number) => this.nextStep(step));
    return { ...Object.fromEntries(calls), next_step };
  }

  /** Undefined unless the module is at rest in an MPI call. */
  get resting(): RestingCall | undefined {
    if (this.frames.length === 0) return undefined;
    const [{ name, args, resumption, blamed }] = this.frames;
    return { name, args, resumption: resumption!, blamed };
  }

  /** Takes up a call in a restored module, whose stub is waiting for the next step. */
  resume({ name, args, resumption, blamed }: RestingCall): void {
    const { mpi } = this;
    mpi.blamed = blamed;
    const steps = resumption === "again"
      ? this.after(undefined, CALLS[name], args)
      : finish(mpi, resumption);
    this.open(name, args, steps);
  }

  private importOf(name: string, call: Call): (...args: number[]) => number {
    const { mpi, mpi: { state, gate } } = this;
    const needsInit = !ANY_TIME.test(name);
    return (...args) => {
      let steps: Steps | void;
      mpi.blamed = undefined;
      try {
        if (needsInit && state.phase !== "initialized") throw outsideMpi(state.phase);
        const detour = gate.isAlert ? gate.detour(true) : undefined;
        steps = detour === undefined ? call(mpi, ...args) : this.after(detour, call, args);
        if (state.freedReceives.length > 0) settleFreedReceives(mpi);
      } catch (error) {
        steps = failing(error);
      }
      if (steps === undefined) return 0;
      this.open(name, args, steps);
      return 1;
    };
  }

  /** Makes a call once a detour is over. */
  private *after(detour: Promise<void> | undefined, call: Call, args: number[]): Steps {
    if (detour !== undefined) yield* repeatably(this.mpi, detour);
    const steps = call(this.mpi, ...args);
    if (steps !== undefined) yield* steps;
  }

  private open(name: string, args: number[], steps: Steps): void {
    const { mpi: { blamed, gate }, frames } = this;
    const frame = { name, args, steps, blamed, resumption: undefined, awaitsReply: false, code: 0 };
    gate.openCalls = frames.push(frame);
  }

  private nextStep(step: number): number | Pending<number> {
    const { gate } = this.mpi;
    const frame = this.frames.at(-1)!;
    const wanted = this.advance(frame, {
      value: frame.awaitsReply ? this.replyAt(step) : undefined,
    });
    if (!isPending(wanted)) return this.instruct(frame, wanted, step);
    // The module stays unwound through all waits, until there is something for its stub to do.
    return {
      then: (resume, fail) => {
        const goOn = (outcome: Outcome): void => {
          if (gate.isStopped) return gate.pass(() => goOn(outcome));
          gate.leave();
          try {
            const next = this.advance(frame, outcome);
            if (isPending(next)) next.then(onValue, onError);
            else resume(this.instruct(frame, next, step));
          } catch (error) {
            fail(error);
          }
        };
        const onValue = (value: unknown): void => goOn({ value });
        const onError = (error: unknown): void => goOn({ error });
        wanted.then(onValue, onError);
      },
    };
  }

  /** Fills in `struct step`, for a callback or for the end of the call. */
  private instruct(frame: Frame, wanted: Callback | undefined, step: number): number {
    const { mpi, mpi: { memory } } = this;
    if (wanted === undefined) {
      this.frames.pop();
      mpi.gate.openCalls--;
      memory.setInt(step + FIELD.code, frame.code);
      return STEP.end;
    }
    frame.awaitsReply = true;
    memory.setInt(step + FIELD.pointer, wanted.pointer);
    memory.setInts(step + FIELD.args, wanted.args);
    // WebAssembly traps on a call with another signature, and programs often leave out the "...".
    const isShort = wanted.kind === "handler" &&
      mpi.instance.functionAt(wanted.pointer)!.length < 3;
    return isShort ? STEP.shortHandler : STEP[wanted.kind];
  }

  /** Runs a call until it wants something, or has ended. */
  private advance(frame: Frame, outcome: Outcome): Pending<unknown> | Callback | undefined {
    const { mpi } = this;
    const { steps } = frame;
    if (steps === undefined) return undefined;
    mpi.blamed = frame.blamed;
    try {
      const next = "error" in outcome ? steps.throw(outcome.error) : steps.next(outcome.value);
      if (mpi.state.freedReceives.length > 0) settleFreedReceives(mpi);
      frame.blamed = mpi.blamed;
      frame.resumption = mpi.resumption;
      mpi.resumption = undefined;
      if (frame.resumption !== undefined) mpi.gate.rest(true);
      return next.done ? undefined : next.value;
    } catch (error) {
      const failure = failureOf(error);
      frame.steps = undefined;
      frame.code = failure.code;
      return handle(mpi, frame.name, failure);
    }
  }

  private replyAt(step: number): Reply {
    const [code, value, flag] = this.mpi.memory.ints(step + FIELD.code, 3);
    return { code, value, flag };
  }
}

function isPending(wanted: Pending<unknown> | Callback | undefined): wanted is Pending<unknown> {
  return wanted !== undefined && "then" in wanted;
}

// deno-lint-ignore require-yield
function* failing(error: unknown): Steps {
  throw error;
}

function outsideMpi(phase: "new" | "finalized"): MpiError {
  const when = phase === "new" ? "before MPI_Init" : "after MPI_Finalize";
  return new MpiError(ERR.OTHER, `it was called ${when}`);
}

/** Applies the error handler. Returns the callback if that is a function of the program's. */
function handle(mpi: Binding, name: string, failure: Failure): Callback | undefined {
  const { text, inStatus: code = failure.code } = failure;
  // With snapshots the program never hears of a death. All ranks go back, and so this one ends here.
  if (mpi.gate.isGuarded && LOSSES.has(code)) throw new RevokedError();
  if (code === ERR.PROC_FAILED) mpi.state.knowsOfDeath = true;
  const comm = mpi.blamed ?? defaultComm(mpi);
  const handler = comm?.handler ?? { predefined: MPI.ERRORS_ARE_FATAL };
  if ("pointer" in handler) {
    return { kind: "handler", pointer: handler.pointer, args: [comm!.handle, code] };
  }
  if (handler.predefined === MPI.ERRORS_RETURN) return undefined;
  const prefix = /^Comm_(i?agree|i?shrink|.*revoke|.*fail)/.test(name) ? "MPIX" : "MPI";
  const cause = text.replace(/^[A-Z](?![A-Z])/, (letter) => letter.toLowerCase());
  throw new Exit({
    type: "failed",
    text: `failed in ${prefix}_${name} with ${nameOfClass(code)}: ${cause}`,
    status: code > 0 && code < 256 ? code : 1,
  });
}

/** MPI 3 gives an error without a communicator to the world, and MPI 4 to `MPI_COMM_SELF`. */
function defaultComm({ state: { comms } }: Binding): Comm | undefined {
  const self = comms.items.get(MPI.COMM_SELF);
  const isSet = self !== undefined &&
    !("predefined" in self.handler && self.handler.predefined === MPI.ERRORS_ARE_FATAL);
  return isSet ? self : comms.items.get(MPI.COMM_WORLD);
}
