/**
 * A channel over the standard streams of ssh or srun. Its records go as lines of base64, because
 * srun passes on only whole lines, and because a login script may print anything in between.
 */
import { Buffer } from "node:buffer";
import { LineBuffer } from "../threads/output_capture.ts";
import type { Carrier, Channel } from "./channel.ts";

export const LINE_START = "skein=";
const LINE = new RegExp(`${LINE_START}([\\w+/=]*)\\r?$`, "gm");

/** Returns the function that takes what the stream brings. */
export function carryAsText<In, Out>(
  channel: Channel<In, Out>,
  stream: Carrier,
): (bytes: Uint8Array) => void {
  channel.attach({
    write: (record) =>
      stream.write(Buffer.from(`${LINE_START}${Buffer.from(record).toString("base64")}\n`)),
    close: stream.close,
  });
  const lines = new LineBuffer((bytes) => {
    for (const [, text] of new TextDecoder().decode(bytes).matchAll(LINE)) {
      channel.receive(new Uint8Array(Buffer.from(text, "base64")));
    }
  });
  return (bytes) => lines.write(bytes);
}
