import { expect, test } from "vitest";
import { Uint8ArrayList } from "uint8arraylist";
import { gatherWindowUpdates, joinWrites } from "../../src/transport/libp2p/write_coalescing.ts";

function recordingStream() {
  const sent = [];
  return { sent, send: (data) => sent.push(data) > 0 };
}

test("a small message's length and body become one write, and a large one is not copied", () => {
  const stream = joinWrites(recordingStream());
  const large = new Uint8ArrayList(Uint8Array.of(1), new Uint8Array(9000));
  stream.send(new Uint8ArrayList(Uint8Array.of(0, 2), Uint8Array.of(7, 8)));
  stream.send(large);
  expect(stream.sent[0]).toEqual(Uint8Array.of(0, 2, 7, 8));
  expect(stream.sent[1]).toBe(large);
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
