/**
 * SIGUSR1 and SIGUSR2.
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
  signal: { parameters: ["i32", "pointer"], result: "usize" },
  // These two serve as handlers, so only their addresses are needed.
  getpid: { type: "pointer" },
  sigignore: { type: "pointer" },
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
  let libc: Deno.DynamicLibrary<typeof LIBC>["symbols"];
  try {
    libc = Deno.dlopen(library, LIBC).symbols;
  } catch (error) {
    console.error(`skein: warning: SIGUSR1 would open a debugger in this process. ${error}`);
    return;
  }
  if (listener === undefined) {
    // This handler does nothing. Unlike SIG_IGN, it is not passed on to programs that tasks start.
    libc.signal(SIGUSR1, libc.getpid);
    return;
  }
  // When the signal comes, this handler puts SIG_IGN in its own place. A timer polls for that: it
  // sets the handler again, and is told what was there.
  const hasCome = (): boolean => libc.signal(SIGUSR1, libc.sigignore) === SIG_IGN;
  hasCome();
  const timer = setInterval(() => hasCome() && listener(), POLL_MS);
  Object(timer).unref();
}

export function libraryName(): string {
  return process.platform === "darwin" ? "/usr/lib/libSystem.B.dylib" : "libc.so.6";
}

/** The whole path of the C library that this process has loaded. */
export function libraryPath(): string {
  if (process.platform !== "linux") return libraryName();
  const maps = process.getBuiltinModule("node:fs").readFileSync("/proc/self/maps", "utf8");
  return /\/.*\/(libc[.-][^/\s]*|ld-musl[^/\s]*)(?=( \(deleted\))?$)/m.exec(maps)![0];
}
