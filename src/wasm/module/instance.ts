/**
 * Runs a module whose imports may wait.
 *
 * WebAssembly cannot await. So `skein cc` has Binaryen's Asyncify rewrite the module: on request
 * its functions save their variables in its memory and return, which "unwinds" the stack. When the
 * wait is over, the module is started again and "rewinds" to the same import. While it waits, its
 * whole state is therefore its memory and its stack pointer.
 */
import { Exit } from "../host.ts";
import { Memory, UNUSED_BYTES } from "./memory.ts";
import { type Pages, pagesOf, putPages } from "./pages.ts";

/** What `skein cc` has every module export. stubs.c has those that start with `skein`. */
export interface Exports {
  memory: WebAssembly.Memory;
  __indirect_function_table: WebAssembly.Table;
  __stack_pointer: WebAssembly.Global;
  _start(): void;
  malloc(bytes: number): number;
  free(pointer: number): void;
  skein_unwound_stack(): number;
  skein_combine(op: number, type: number, from: number, into: number, count: number): void;
  asyncify_start_unwind(stack: number): void;
  asyncify_stop_unwind(): void;
  asyncify_start_rewind(stack: number): void;
  asyncify_stop_rewind(): void;
}

export type Import = (...args: never[]) => unknown;

/**
 * A promise, or something with its `then`, which must not call back at once. A thread polls its
 * sockets between any two microtasks, so each promise in a chain would add to a message's time.
 */
export interface Pending<T> {
  then(succeed: (value: T) => void, fail: (error: unknown) => void): unknown;
}

/** A module that waits. */
export interface SavedInstance {
  pages: Pages;
  stackPointer: number;
  /** The import that it waits in. */
  wait: { name: string; args: unknown[] };
}

type WaitingImport = (...args: never[]) => number | Pending<number>;

/** A function that calls no other may use this much below the stack pointer, without moving it. */
const RED_ZONE_BYTES = 128;

export class Instance {
  exports!: Exports;
  readonly memory: Memory = new Memory(bufferOf(this));
  private state: "running" | "unwinding" | "waiting" | "rewinding" = "running";
  /** Where Asyncify keeps the stack. It starts with the address of its free part, and of its end. */
  private unwoundStack = 0;
  private readonly ended = Promise.withResolvers<void>();
  /** What the import that has waited will return. Undefined if it is entered only to be seen. */
  private result: number | undefined = undefined;
  private sighting: Error | undefined = undefined;
  private nestedCalls = 0;
  private readonly waitingImports = new Map<string, WaitingImport>();
  private waitName = "";
  private waitArgs: unknown[] = [];
  private isAbandoned = false;

  get isNested(): boolean {
    return this.nestedCalls > 0;
  }

  async load(
    module: WebAssembly.Module,
    imports: Record<string, Record<string, Import>>,
  ): Promise<void> {
    const { exports } = await WebAssembly.instantiate(module, imports);
    this.exports = exports as unknown as Exports;
    this.unwoundStack = this.exports.skein_unwound_stack();
  }

  /**
   * Makes an import of a function that may have to wait. The import must be among those
   * that `skein cc` names to Asyncify.
   */
  mayWait<Args extends unknown[]>(
    name: string,
    call: (...args: Args) => number | Pending<number>,
  ): (...args: Args) => number {
    this.waitingImports.set(name, call as unknown as WaitingImport);
    return (...args) => {
      if (this.state === "rewinding") return this.arrive();
      const result = call(...args);
      if (typeof result === "number") return result;
      this.waitName = name;
      this.waitArgs = args;
      this.unwind();
      result.then(this.resume, this.ended.reject);
      return 0;
    };
  }

  /** Runs the program to its end. Rejects if it traps, or if an import throws. */
  run(): Promise<void> {
    if (this.state === "running") this.proceed();
    else {
      // A restored module waits in an import, which is now called again.
      const result = this.waitingImports.get(this.waitName)!(...this.waitArgs as never[]);
      if (typeof result === "number") this.resume(result);
      else result.then(this.resume, this.ended.reject);
    }
    return this.ended.promise;
  }

  /** Views of all in the memory that matters. It leaves out the free parts of the two stacks. */
  pages(): Pages {
    const { bytes } = this.memory;
    const [free, end] = new Uint32Array(bytes.buffer, this.unwoundStack, 2);
    const lowestUsed = (this.exports.__stack_pointer.value as number) - RED_ZONE_BYTES;
    return pagesOf(bytes, [[UNUSED_BYTES, lowestUsed], [free, end]]);
  }

  /** The module must be waiting. */
  save(): SavedInstance {
    return {
      pages: this.pages(),
      stackPointer: this.exports.__stack_pointer.value as number,
      wait: { name: this.waitName, args: this.waitArgs },
    };
  }

  /** Call between `load` and `run`. */
  restore({ pages, stackPointer, wait }: SavedInstance): void {
    putPages(this.exports.memory, this.pages(), pages);
    this.exports.__stack_pointer.value = stackPointer;
    this.waitName = wait.name;
    this.waitArgs = wait.args;
    this.state = "waiting";
  }

  /** Makes `run` reject. The module stays in its present wait for good. */
  abandon(error: unknown): void {
    this.isAbandoned = true;
    this.ended.promise.catch(() => {});
    this.ended.reject(error);
  }

  /** Calls into the module from outside its own flow, as for an operator. Such a call cannot wait. */
  nested<T>(call: () => T): T {
    const stackPointer = this.exports.__stack_pointer;
    const before = stackPointer.value as number;
    stackPointer.value = before - RED_ZONE_BYTES;
    this.nestedCalls++;
    try {
      return call();
    } finally {
      this.nestedCalls--;
      stackPointer.value = before;
    }
  }

  /** The module's own `malloc`. */
  allocate(bytes: number): number {
    return this.nested(() => this.exports.malloc(bytes)) >>> 0;
  }

  free(pointer: number): void {
    this.nested(() => this.exports.free(pointer));
  }

  functionAt(pointer: number): ((...args: number[]) => unknown) | undefined {
    const table = this.exports.__indirect_function_table;
    if (pointer <= 0 || pointer >= table.length) return undefined;
    return (table.get(pointer) ?? undefined) as ((...args: number[]) => unknown) | undefined;
  }

  /** An error whose stack has the functions that the module is in, whether it runs or waits. */
  sight(): Error {
    if (this.state !== "waiting" || this.nestedCalls > 0) return new Error();
    this.result = undefined;
    this.proceed();
    return this.sighting!;
  }

  private readonly resume = (result: number): void => {
    this.result = result;
    this.proceed();
  };

  /** Runs the module from its start, or from where it waits, until it waits again. */
  private proceed(): void {
    if (this.isAbandoned) return;
    try {
      if (this.state === "waiting") {
        this.state = "rewinding";
        this.exports.asyncify_start_rewind(this.unwoundStack);
      }
      this.exports._start();
      if (this.state !== "unwinding") return this.ended.resolve();
      this.exports.asyncify_stop_unwind();
      this.state = "waiting";
    } catch (error) {
      this.ended.reject(error);
    }
  }

  private unwind(): number {
    if (this.nestedCalls > 0) {
      const text = "has an operator that makes a call which has to wait";
      throw new Exit({ type: "failed", text, status: 1 });
    }
    this.state = "unwinding";
    this.exports.asyncify_start_unwind(this.unwoundStack);
    return 0;
  }

  private arrive(): number {
    this.exports.asyncify_stop_rewind();
    this.state = "running";
    if (this.result !== undefined) return this.result;
    this.sighting = new Error();
    return this.unwind();
  }
}

/** The imports need a `Memory` before the module that has the real one exists. */
function bufferOf(instance: Instance): { readonly buffer: ArrayBuffer } {
  return {
    get buffer(): ArrayBuffer {
      return instance.exports.memory.buffer as ArrayBuffer;
    },
  };
}
