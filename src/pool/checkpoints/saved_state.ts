/** The inside of a task's checkpoint. Journals store it, so a change here needs a new version. */
import {
  type Random,
  type RandomPosition,
  randomPosition,
  randomStream,
} from "../../random/random.ts";
import type { Rng } from "../../random/rng.ts";
import { fromBytes, toBytes } from "../../wire/codec.ts";
import { messageOf } from "../../wire/errors.ts";

/** A task's own state, and how far it has read its two streams of random numbers. */
export function packState(state: unknown, rng: Rng, random: Random): Uint8Array {
  try {
    return toBytes({ state, rng, random: randomPosition(random) });
  } catch (error) {
    throw new TypeError(
      `Cannot save the checkpoint. ${messageOf(error).replace("at data.", "at ")}`,
    );
  }
}

export function unpackState(
  bytes: Uint8Array,
  seed: number,
  stream: number,
): { state: unknown; rng: Rng; random: Random } {
  const saved = fromBytes(bytes) as { state: unknown; rng: Rng; random: RandomPosition };
  return { ...saved, random: randomStream(seed, stream, saved.random) };
}
