import { createHash } from "node:crypto";
import { setImmediate } from "node:timers/promises";
import { PIECE_BYTES } from "./storage.ts";

export function sha256(bytes: Uint8Array | string): string {
  return createHash("sha256").update(bytes).digest("hex");
}

/** The hash of the pieces laid end to end. */
export function sha256Of(pieces: Iterable<Uint8Array>): string {
  const hash = createHash("sha256");
  for (const piece of pieces) hash.update(piece);
  return hash.digest("hex");
}

/** As `sha256`, but lets the thread do other work after each slice. */
export async function sha256InSlices(bytes: Uint8Array): Promise<string> {
  const hash = createHash("sha256");
  for (let at = 0; at < bytes.length; at += PIECE_BYTES) {
    if (at > 0) await setImmediate();
    hash.update(bytes.subarray(at, at + PIECE_BYTES));
  }
  return hash.digest("hex");
}

/** The identity of some code, from the hashes of its files. Journals store it. */
export function hashOfSources(hashes: string[]): string {
  return sha256(hashes.toSorted().join());
}
