import { expect, test } from "vitest";
import { Uint8ArrayList } from "uint8arraylist";
import { gatherWindowUpdates, joinWrites } from "../../src/transport/libp2p/write_coalescing.ts";
import { allocateAfter } from "../../src/wire/bytes.ts";

function recordingStream() {
  const sent = [];
  return { sent, send: (data) => sent.push(data) > 0 };
}

test("a message's length and body become one write, without a copy if the body has headroom", () => {
  const stream = joinWrites(recordingStream());
  const large = allocateAfter(2, 9000).fill(5);
  stream.send(new Uint8ArrayList(Uint8Array.of(0, 2), Uint8Array.of(7), Uint8Array.of(8)));
  stream.send(new Uint8ArrayList(Uint8Array.of(35, 40), large));
  expect(stream.sent).toEqual([Uint8Array.of(0, 2, 7, 8), Uint8Array.of(35, 40, ...large)]);
  expect(stream.sent[1].buffer).toBe(large.buffer);
});

test("window updates are gathered for each stream without losing credit, unless they have flags", () => {
  const update = (id, bytes, flags = 0) =>
    Uint8Array.of(0, 1, 0, flags, 0, 0, 0, id, 0, 0, 0, bytes);
  const stream = recordingStream();
  gatherWindowUpdates(stream, 100);
  for (const frame of [[1, 60], [3, 60], [1, 5, 2], [1, 50], [1, 60], [3, 40]]) {
    stream.send(update(...frame));
  }
  expect(stream.sent).toEqual([update(1, 5, 2), update(1, 110), update(3, 100)]);
});
