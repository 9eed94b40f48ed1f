import { expect, test, vi } from "vitest";
import { Detector } from "../../src/ft/detector.ts";

const TIMEOUT_MS = 1000;

/** Node 1's detector. Its predecessor, node 0, is silent, and all the others answer pings. */
function detectorAmong(nodes) {
  const io = {
    nodes: () => nodes,
    isSparse: () => false,
    connected: () => new Set(nodes),
    viaOf: (node) => node,
    ping: (node) => node !== 0 && detector.answered(node),
    redial() {},
    send: vi.fn(),
    declareDead: vi.fn(),
    reach: vi.fn(),
  };
  const detector = new Detector(1, TIMEOUT_MS, "quorum", io);
  let nowMs = 0;
  const runUntil = (endMs, isConnecting = false) => {
    for (; nowMs <= endMs; nowMs += TIMEOUT_MS / 10) detector.tick(nowMs, [], isConnecting);
  };
  return { io, detector, runUntil };
}

test("a node that is still connecting polls nobody, but finds another's suspect silent", () => {
  const { io, detector, runUntil } = detectorAmong([0, 1, 2]);
  const poll = () => detector.receive(2, { type: "poll", at: 0, suspects: [0] });
  poll();
  runUntil(1900, true);
  poll();
  expect(io.send.mock.calls.map(([, { type, silent }]) => [type, silent]))
    .toEqual([["pollReply", []], ["pollReply", [0]]]);
  expect(io.reach).not.toHaveBeenCalled();
});

test.each([
  ["no join", [], 1500],
  ["a late join", [1400], 2400],
  ["joins that never end", [1000, 1500, 2000, 2400], 2500],
])("after %s, the lack of a quorum is reported in time", (_, joinsAtMs, reportAtMs) => {
  const { io, detector, runUntil } = detectorAmong([0, 1, 2, 3]);
  for (const atMs of joinsAtMs) {
    runUntil(atMs);
    detector.joined();
  }
  runUntil(reportAtMs - 100);
  expect(io.reach).not.toHaveBeenCalled();
  runUntil(reportAtMs);
  expect(io.reach.mock.calls).toEqual([[0, false]]);
});

test("a node that has finished connecting gives its first poll time to be answered", () => {
  const { io, detector, runUntil } = detectorAmong([0, 1, 2]);
  detector.receive(2, { type: "poll", at: 0, suspects: [0] });
  runUntil(2000, true);
  runUntil(2900);
  expect(io.reach).not.toHaveBeenCalled();
  runUntil(3000);
  expect(io.reach.mock.calls).toEqual([[0, false]]);
});
