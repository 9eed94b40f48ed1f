/** Numbers each communicator's collectives, so that a snapshot can tell how far every rank has come. */
import { MAX_REPLAYS } from "../../wire/limits.ts";
import type { Binding, Steps } from "./binding.ts";
import type { Collectives, Comm, Replay, Restart } from "./state.ts";

function noteEnd({ unfinished, replays }: Collectives, number: number, replay?: Replay): void {
  unfinished.delete(number);
  if (replay === undefined) return;
  replays.set(number, replay);
  if (replays.size > MAX_REPLAYS) replays.delete(replays.keys().next().value!);
}

/** Waits for a blocking collective. It `isRepeatable` if the whole call can be made again meanwhile. */
export function* collectively<T>(
  mpi: Binding,
  { collectives }: Comm,
  started: Promise<T>,
  isRepeatable = true,
  replay?: Replay,
): Steps<T> {
  const number = collectives.started++;
  collectives.unfinished.set(number, isRepeatable ? "call" : undefined);
  if (isRepeatable) mpi.resumption = "again";
  try {
    return (yield started) as T;
  } finally {
    noteEnd(collectives, number, replay);
  }
}

/** Calls `finish` when a nonblocking collective has ended, but not while the rank is stopped. */
export function inBackground<T>(
  { gate }: Binding,
  { collectives }: Comm,
  started: Promise<T>,
  finish: (outcome: T) => void,
  restart?: Restart,
  replay?: Replay,
): Promise<void> {
  const number = collectives.started++;
  collectives.unfinished.set(number, restart);
  return new Promise((resolve, reject) => {
    const end = (conclude: () => void): void =>
      gate.pass(() => {
        noteEnd(collectives, number, replay);
        try {
          resolve(conclude());
        } catch (error) {
          reject(error);
        }
      });
    started.then((outcome) => end(() => finish(outcome)), (error) => end(() => reject(error)));
  });
}

/** The number of the first collective whose end the program has not seen. */
export function firstUnfinished({ started, unfinished }: Collectives): number {
  return unfinished.keys().next().value ?? started;
}

/** The lowest number from which a restored rank could take part in all that it has started. */
export function firstRepeatable({ state }: Binding, collectives: Collectives): number {
  const { started, unfinished, replays } = collectives;
  const isRepeatable = (number: number): boolean => {
    const way = unfinished.get(number);
    return replays.has(number) || way === "call" || way?.frees === state.frees;
  };
  let first = started;
  while (isRepeatable(first - 1)) first--;
  return first;
}
