/**
 * SIGUSR1 and SIGUSR2. This file imports nothing, since a sandbox's process loads it too.
 *
 * Schedulers send SIGUSR1 as a notice, but Node.js and Deno take it for an order to open their
 * debugger on a port. On Node.js a listener prevents that. Deno has no such switch, so there the
 * signal is given to a function of the C library, and the runtime never learns of it.
 */
const { process } = globalThis;

/** Windows has neither signal, and listening for one there throws. */
export const HAS_USER_SIGNALS: boolean = process.platform !== "win32";

const SIGUSR1 = process.platform === "linux" ? 10 : 30;
const SIG_IGN = 1n;
const POLL_MS = 100;
const LIBC = {
  signal: { parameters: ["i32", "usize"], result: "usize" },
  dlsym: { parameters: ["isize", "buffer"], result: "usize" },
} as const;

const statusListeners = new Set<() => void>();
const answerAll = (): void => statusListeners.forEach((answer) => answer());

/**
 * Calls `answer` on SIGUSR2, which asks for the status. Returns a function that stops listening.
 * All callers share one listener, since the runtimes warn of a leak if there are more than ten.
 */
export function onStatusSignal(answer: () => void): () => void {
  if (!HAS_USER_SIGNALS) return () => {};
  if (statusListeners.size === 0) process.on("SIGUSR2", answerAll);
  statusListeners.add(answer);
  return () => {
    if (statusListeners.delete(answer) && statusListeners.size === 0) {
      process.off("SIGUSR2", answerAll);
    }
  };
}

/**
 * Makes SIGUSR1 open no debugger in this process. It then calls `listener`, if there is one. A
 * sandbox must name the C library by its whole path, for which alone it has the permission.
 */
export function takeDebugSignal(listener?: () => void, library = libraryName()): void {
  if (!HAS_USER_SIGNALS) return;
  // Deno installs its own handler with the first listener, and leaves the signal alone after that.
  process.on("SIGUSR1", listener ?? (() => {}));
  if (!("Deno" in globalThis) || !["linux", "darwin"].includes(process.platform)) return;
  const libc = Deno.dlopen(library, LIBC).symbols;
  const anyLibrary = process.platform === "linux" ? 0n : -2n;
  /** Makes the named function the handler, and returns the former one. */
  const handleWith = (name: string): bigint =>
    libc.signal(SIGUSR1, libc.dlsym(anyLibrary, new TextEncoder().encode(`${name}\0`)));
  if (listener === undefined) {
    // This one does nothing. Unlike SIG_IGN, it is not passed on to the programs that tasks start.
    handleWith("getpid");
    return;
  }
  // This one sets the signal to SIG_IGN, which shows at the next look that it has come.
  handleWith("sigignore");
  const timer = setInterval(() => handleWith("sigignore") === SIG_IGN && listener(), POLL_MS);
  Object(timer).unref();
}

function libraryName(): string {
  return process.platform === "darwin" ? "/usr/lib/libSystem.B.dylib" : "libc.so.6";
}

/** The whole path of the C library that this process has loaded. */
export function libraryPath(): string {
  if (process.platform !== "linux") return libraryName();
  const maps = process.getBuiltinModule("node:fs").readFileSync("/proc/self/maps", "utf8");
  return /\/.*\/(libc[.-][^/\s]*|ld-musl[^/\s]*)(?=( \(deleted\))?$)/m.exec(maps)![0];
}
