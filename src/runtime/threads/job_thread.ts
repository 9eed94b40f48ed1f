/** Marks the threads in which Skein loads a user's module. The mark is global, as a thread may hold two copies of Skein. */
const MARK = Symbol.for("skein.jobThread");

export function markJobThread(): void {
  Reflect.set(globalThis, MARK, true);
}

export function isJobThread(): boolean {
  return MARK in globalThis;
}
