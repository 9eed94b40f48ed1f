import { closeSync, openSync, readSync } from "node:fs";
import { MAX_TEXT_FILE_BYTES } from "../../wire/limits.ts";

/** Tells UTF-16 from UTF-8 by a text's first bytes, with or without a byte-order mark. */
export function unicodeEncodingOf([first, second]: Uint8Array): string {
  if ((first === 0xff && second === 0xfe) || (second === 0 && first !== 0)) return "utf-16le";
  return (first === 0xfe && second === 0xff) || first === 0 ? "utf-16be" : "utf-8";
}

/** Text as any editor saves it. */
export function decodeText(bytes: Uint8Array): string {
  return new TextDecoder(unicodeEncodingOf(bytes)).decode(bytes);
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
