/**
 * Makes a packet cost one socket write instead of four. Both wrappers filter what is passed
 * to a stream's public `send`, and rely only on the wire formats of Noise and yamux.
 */
import type { MessageStream } from "@libp2p/interface";
import { viewOf, withHeadroom } from "../../wire/bytes.ts";

const YAMUX_HEADER_BYTES = 12;
const YAMUX_WINDOW_UPDATE = 1;

/** Joins a Noise message's length and body, which TCP would otherwise write separately. */
export function joinWrites(stream: MessageStream): MessageStream {
  const send = stream.send.bind(stream);
  stream.send = (data) => {
    if (data instanceof Uint8Array || data.byteLength === 0) return send(data);
    const [length, ...body] = data;
    const joined = withHeadroom(body, length.length);
    joined.set(length);
    return send(joined);
  };
  return stream;
}

/**
 * yamux answers every frame with a window update. This holds them back until they total
 * `stepBytes`.
 */
export function gatherWindowUpdates(stream: MessageStream, stepBytes: number): void {
  const send = stream.send.bind(stream);
  const owed = new Map<number, number>();
  stream.send = (data) => {
    if (data.byteLength !== YAMUX_HEADER_BYTES) return send(data);
    const frame = new Uint8Array(data.subarray());
    const view = viewOf(frame);
    const isUpdate = frame[0] === 0 && frame[1] === YAMUX_WINDOW_UPDATE;
    const id = view.getUint32(4);
    if (!isUpdate || view.getUint16(2) !== 0) return send(frame);
    const bytes = (owed.get(id) ?? 0) + view.getUint32(8);
    owed.set(id, bytes < stepBytes ? bytes : 0);
    if (bytes < stepBytes) return !stream.writableNeedsDrain;
    view.setUint32(8, bytes);
    return send(frame);
  };
}
