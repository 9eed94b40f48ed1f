/** Swaps the engine's timers, clocks, `Math.random` and console for the simulator's. */

export interface VirtualWorld {
  nowMs(): number;
  random(): number;
  /** Returns a function that cancels the timer. */
  startTimer(ms: number, callback: () => void, repeats: boolean): () => void;
  /** Whether what is being printed should be shown. */
  mayPrint(): boolean;
  /** Is given the arguments of each `console.log`, shown or not. */
  logged(args: unknown[]): void;
}

/** What `Date.now()` gives at the start of every run. */
const EPOCH_MS = Date.UTC(2000, 0, 1);

type Swap = [target: object, key: string, replacement: unknown];

/** Returns a function that installs the replacements, which in turn returns one that undoes that. */
export function virtualGlobals(world: VirtualWorld): () => () => void {
  const timers = new Map<number, () => void>();
  let lastTimer = 0;
  const starter =
    (repeats: boolean) =>
    (callback: (...args: unknown[]) => void, ms = 0, ...args: unknown[]): object => {
      const id = ++lastTimer;
      const fire = (): void => {
        if (!repeats) timers.delete(id);
        callback(...args);
      };
      timers.set(id, world.startTimer(Math.max(1, Number(ms) || 0), fire, repeats));
      const handle = { [Symbol.toPrimitive]: () => id, ref: () => handle, unref: () => handle };
      return handle;
    };
  const clear = (handle: unknown): void => {
    timers.get(Number(handle))?.();
    timers.delete(Number(handle));
  };
  const dateNow = (): number => EPOCH_MS + Math.floor(world.nowMs());
  const VirtualDate = new Proxy(Date, {
    construct: (Real, args, target) =>
      Reflect.construct(Real, args.length > 0 ? args : [dateNow()], target),
  });
  const timeout = (ms: number): AbortSignal => {
    const controller = new AbortController();
    world.startTimer(
      ms,
      () => controller.abort(new DOMException("Timed out", "TimeoutError")),
      false,
    );
    return controller.signal;
  };
  const swaps: Swap[] = [
    [globalThis, "setTimeout", starter(false)],
    [globalThis, "setInterval", starter(true)],
    [
      globalThis,
      "setImmediate",
      (callback: () => void, ...args: unknown[]) => starter(false)(callback, 0, ...args),
    ],
    [globalThis, "clearTimeout", clear],
    [globalThis, "clearInterval", clear],
    [globalThis, "clearImmediate", clear],
    [AbortSignal, "timeout", timeout],
    [Date, "now", dateNow],
    [globalThis, "Date", VirtualDate],
    [performance, "now", () => world.nowMs()],
    [Math, "random", () => world.random()],
    ...(["log", "info", "debug", "warn", "error"] as const).map((method): Swap => {
      const real = console[method];
      return [
        console,
        method,
        (...args: unknown[]) => {
          if (method === "log") world.logged(args);
          if (world.mayPrint()) real.apply(console, args);
        },
      ];
    }),
  ];
  return () => {
    const originals = swaps.map(([target, key]) => Object.getOwnPropertyDescriptor(target, key));
    for (const [target, key, value] of swaps) {
      Object.defineProperty(target, key, { value, configurable: true, writable: true });
    }
    return () =>
      swaps.forEach(([target, key], at) => {
        if (originals[at] === undefined) Reflect.deleteProperty(target, key);
        else Object.defineProperty(target, key, originals[at]);
      });
  };
}
