/**
 * Bytes that hosts copy from each other: a job's code and data, or its result. They travel and are
 * stored in chunks, each of which is known by its SHA-256, so it does not matter who supplies one.
 */
import { CONTENT_CHUNK_BYTES } from "../../wire/limits.ts";
import {
  bytes,
  listOf,
  natural,
  optional,
  record,
  text,
  type Validator,
} from "../../wire/validators.ts";
import type { Extent } from "../storage/storage.ts";

/** Signed orders and journals hold this form. */
export interface Contents {
  bytes: number;
  hashes: string[];
}

export type ChunkMessage =
  | { type: "want"; hash: string }
  /** `bytes` is missing if the sender lacks the chunk. */
  | { type: "chunk"; hash: string; bytes?: Uint8Array };

export const isHash: Validator = (value) => text(value) && /^[0-9a-f]{64}$/.test(value as string);
export const isContents: Validator = record({ bytes: natural, hashes: listOf(isHash) });
export const CHUNK_MESSAGES = {
  want: { hash: isHash },
  chunk: { hash: isHash, bytes: optional(bytes) },
};

/** The pieces in which some bytes are hashed and sent. */
export function chunksOf({ offset, length }: Extent): Extent[] {
  return Array.from({ length: Math.ceil(length / CONTENT_CHUNK_BYTES) }, (_, at) => ({
    offset: offset + at * CONTENT_CHUNK_BYTES,
    length: Math.min(CONTENT_CHUNK_BYTES, length - at * CONTENT_CHUNK_BYTES),
  }));
}

/** Where each chunk lies. Equal chunks have one hash, and several places. */
export function placesOf({ bytes, hashes }: Contents): Map<string, Extent[]> {
  const chunks = chunksOf({ offset: 0, length: bytes }).slice(0, hashes.length);
  return Map.groupBy(chunks, (_, at) => hashes[at]);
}
