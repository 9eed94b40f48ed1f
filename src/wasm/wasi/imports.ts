/** A module's imports from WASI preview 1: arguments, variables, clocks, files and its exit. */
import { concat } from "../../wire/bytes.ts";
import type { ModuleHost } from "../host.ts";
import type { Gate } from "../module/gate.ts";
import type { Import, Instance } from "../module/instance.ts";
import { BadPointer, type Memory } from "../module/memory.ts";
import type { Clock } from "./clock.ts";
import { ERRNO, WasiError } from "./errno.ts";
import { FileCalls, type FileSteps, fillRandomly, type OpenFiles } from "./file_calls.ts";
import type { FileAnswer } from "./file_requests.ts";

const REAL_TIME = 0;
const SUBSCRIPTION_BYTES = 48;
const EVENT_BYTES = 32;

/** The parts of a rank that its WASI calls work on. */
export interface Process {
  instance: Instance;
  gate: Gate;
  host: ModuleHost;
  clock: Clock;
  files: OpenFiles;
}

/** `exit` must throw. A call that is left out returns `ENOSYS`. */
export function wasiImports(
  { instance, gate, host, clock, files }: Process,
  exit: (status: number) => never,
): Record<string, Import> {
  const { memory } = instance;
  const variables = Object.entries(host.env).map(([name, value]) => `${name}=${value}`);
  /** The clocks of processor time count the time since the start, as a rank has a core to itself. */
  const nowNs = (kind: number): bigint =>
    (kind === REAL_TIME ? BigInt(clock.startedAtMs) * 1_000_000n : 0n) + toNs(clock.elapsedMs());

  /** Sleeps. Descriptors always count as ready. */
  const poll = (
    list: number,
    events: number,
    count: number,
    result: number,
  ): Promise<void> | void => {
    const waits = Array.from({ length: count }, (_, at) => {
      const wish = memory.struct(list + at * SUBSCRIPTION_BYTES, SUBSCRIPTION_BYTES);
      const type = wish.getUint8(8);
      const base = wish.getUint16(40, true) === 1 ? nowNs(wish.getUint32(16, true)) : 0n;
      const ms = type === 0 ? Math.max(0, Number(wish.getBigUint64(24, true) - base) / 1e6) : 0;
      return { key: wish.getBigUint64(0, true), type, ms };
    });
    if (count === 0) throw new WasiError("EINVAL");
    const shortestMs = Math.min(...waits.map(({ ms }) => ms));
    const due = waits.filter(({ ms }) => ms === shortestMs);
    memory.view(events, due.length * EVENT_BYTES).fill(0);
    for (const [at, { key, type }] of due.entries()) {
      memory.setInt64(events + at * EVENT_BYTES, key);
      memory.view(events + at * EVENT_BYTES + 10, 1).fill(type);
    }
    memory.setInt(result, due.length);
    return gate.atRest(sleep(host, shortestMs));
  };

  const immediate: Record<string, (...args: never[]) => void> = {
    ...textCalls(memory, "args", host.args),
    ...textCalls(memory, "environ", variables),
    clock_res_get: (_: number, result: number) => memory.setInt64(result, 1000),
    clock_time_get: (kind: number, _: bigint, result: number) =>
      memory.setInt64(result, nowNs(kind)),
    random_get: (pointer: number, length: number) =>
      fillRandomly(memory.view(pointer, length >>> 0)),
    proc_exit: exit,
  };
  const waiting: Record<string, (...args: never[]) => Promise<void> | void> = {
    poll_oneoff: poll,
    sched_yield: () => host.pause(),
  };
  for (const [name, call] of Object.entries(new FileCalls(memory, host, files).calls)) {
    waiting[name] = (...args) => {
      const steps = call(...args);
      return steps && carryOut(host, gate, steps);
    };
  }
  const imports: Record<string, Import> = {};
  for (const [name, call] of Object.entries(immediate)) imports[name] = withErrno(call);
  for (const [name, call] of Object.entries(waiting)) {
    imports[name] = instance.mayWait(name, gate.guarding(withErrno(call)));
  }
  return imports;
}

function toNs(ms: number): bigint {
  return BigInt(Math.round(ms * 1e6));
}

/** A timer may fire early, and a sleep must not end so. */
async function sleep(host: ModuleHost, ms: number): Promise<void> {
  const endMs = performance.now() + ms;
  do await host.sleep(Math.max(endMs - performance.now(), 0.001)); while (
    performance.now() < endMs
  );
}

/** The two calls by which a module gets a list of strings. */
function textCalls(
  memory: Memory,
  name: string,
  texts: string[],
): Record<string, (...args: number[]) => void> {
  const encoded = texts.map((text) => new TextEncoder().encode(`${text}\0`));
  const all = concat(encoded);
  return {
    [`${name}_sizes_get`]: (count, bytes) => {
      memory.setInt(count, texts.length);
      memory.setInt(bytes, all.length);
    },
    [`${name}_get`]: (pointers, start) => {
      memory.view(start, all.length).set(all);
      let end = start;
      memory.setInts(pointers, encoded.map(({ length }) => (end += length) - length));
    },
  };
}

/** Gives a call the answers to its requests. It waits only if an answer has to come from afar. */
function carryOut(
  host: ModuleHost,
  gate: Gate,
  steps: FileSteps,
  answer: FileAnswer = {},
): Promise<void> | void {
  if (answer.notice !== undefined) host.notify(answer.notice);
  if (answer.error !== undefined) throw new WasiError(answer.error);
  const next = steps.next(answer);
  if (next.done) return;
  const coming = host.files(next.value);
  if (!(coming instanceof Promise)) return carryOut(host, gate, steps, coming);
  // Input may be long in coming, and asking for it again gives the same.
  const waited = next.value.type === "input" ? gate.atRest(coming) : coming;
  return waited.then((came) => carryOut(host, gate, steps, came));
}

function withErrno(
  call: (...args: never[]) => Promise<void> | void,
): (...args: never[]) => Promise<number> | number {
  return (...args) => {
    try {
      return call(...args)?.then(() => ERRNO.SUCCESS, errnoOf) ?? ERRNO.SUCCESS;
    } catch (error) {
      return errnoOf(error);
    }
  };
}

function errnoOf(error: unknown): number {
  if (error instanceof WasiError) return error.errno;
  if (error instanceof BadPointer) return ERRNO.EFAULT;
  throw error;
}
