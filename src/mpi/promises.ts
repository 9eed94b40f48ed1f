/** Small promise helpers that the MPI calls share. */
import { ignore } from "../collectives/call.ts";

/** A promise that never settles. A call returns it to a rank that has just been killed. */
export function never(): Promise<never> {
  return new Promise(() => {});
}

/** What a send returns if it has ended within its call. */
export const DONE: Promise<void> = Promise.resolve();

export function isDone(promise: Promise<void>): boolean {
  return promise === DONE;
}

/** Marks a promise as handled: its failure shows where it is awaited, and nowhere else. */
export function quietly<T>(promise: Promise<T>): Promise<T> {
  promise.catch(ignore);
  return promise;
}
