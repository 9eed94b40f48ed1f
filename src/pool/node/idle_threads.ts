import type { Worker } from "node:worker_threads";

/** Threads that wait to be made actors. Starting one is most of what a short job costs. */
const idle = new Set<Worker>();

export function addIdleThread(thread: Worker): void {
  idle.add(thread.on("error", () => {}).on("exit", () => idle.delete(thread)));
}

export function takeIdleThread(): Worker | undefined {
  const [thread] = idle;
  idle.delete(thread);
  return thread;
}

export function endIdleThreads(): void {
  for (let thread; (thread = takeIdleThread());) thread.terminate();
}
