import { closeSync, openSync, readSync } from "node:fs";
import { MAX_TEXT_FILE_BYTES } from "../../wire/limits.ts";

/** Text as any editor saves it: UTF-8 or UTF-16, with or without a byte-order mark. */
export function decodeText(bytes: Uint8Array): string {
  const isLittle = bytes[0] === 0xff || (bytes.length > 1 && bytes[1] === 0 && bytes[0] !== 0);
  const isBig = bytes[0] === 0xfe || bytes[0] === 0;
  return new TextDecoder(isLittle ? "utf-16le" : isBig ? "utf-16be" : "utf-8").decode(bytes);
}

/** The path may be that of a pipe or a device, which has no size and perhaps no end. */
export function readText(path: string): string {
  const bytes = new Uint8Array(MAX_TEXT_FILE_BYTES + 1);
  const fd = openSync(path, "r");
  try {
    for (let length = 0; length < bytes.length;) {
      const count = readSync(fd, bytes, length, bytes.length - length, null);
      if (count === 0) return decodeText(bytes.subarray(0, length));
      length += count;
    }
  } finally {
    closeSync(fd);
  }
  throw new RangeError(`it has more than ${MAX_TEXT_FILE_BYTES} bytes`);
}
