import { expect, test, vi } from "vitest";
import { SandboxLanes } from "../../src/program/sandbox_lanes.ts";
import { controlFrame, decodeControl, Kind, newFrame } from "../../src/wire/frame.ts";
import { actorId } from "../../src/wire/ids.ts";

const [NODE, RANK, PEER] = [actorId(0), actorId(0, 1), actorId(1, 1)];

function relay() {
  const io = { toCore: vi.fn(), toRank: vi.fn() };
  return { ...io, lanes: new SandboxLanes(RANK, 1, io) };
}

test("a sandboxed rank can neither close its lanes nor write into their streams", () => {
  const { lanes, toCore } = relay();
  const closing = controlFrame(RANK, NODE, { type: "laneClosed", id: 1 });
  for (const frame of [closing, newFrame(Kind.Lane, RANK, PEER)]) {
    expect(() => lanes.fromRank(frame)).toThrow(/a sandbox has no lanes/);
  }
  expect(toCore).not.toHaveBeenCalled();
});

test("its node asks for a lane in its place, and tells it nothing of that", () => {
  const { lanes, toCore, toRank } = relay();
  const message = newFrame(Kind.Eager, RANK, PEER);
  lanes.fromRank(message);
  const [[request], [passedOn]] = toCore.mock.calls;
  expect([decodeControl(request), passedOn]).toEqual([{ type: "laneWanted", peer: PEER }, message]);
  const death = controlFrame(NODE, RANK, { type: "died", actor: PEER });
  lanes.fromCore(controlFrame(NODE, RANK, { type: "laneRefused", peer: PEER }));
  lanes.fromCore(newFrame(Kind.Lane, PEER, RANK));
  lanes.fromCore(death);
  expect(toRank.mock.calls).toEqual([[death]]);
});
