import { expect, test } from "vitest";
import { Cut } from "../../src/wasm/snapshot/cut.ts";

/** A stopped rank with one communicator, on which it has finished five collectives. */
const tally = (comm = {}, rest = {}) => ({
  isStopped: true,
  hasEnded: false,
  unsettledSends: 0,
  comms: [{
    id: 7,
    isOpen: true,
    firstUnfinished: 5,
    firstRepeatable: 5,
    started: comm.firstUnfinished ?? 5,
    sent: [],
    arrived: 0,
    ...comm,
  }],
  ...rest,
});
const judge = (...tallies) => new Cut().judge(tallies, 0);
const BEHIND = [tally(), tally({ firstUnfinished: 3, firstRepeatable: 3 })];

test("ranks that are level, with nothing under way, are saved", () => {
  expect(judge(tally({ sent: [[1, 2]] }), tally({ arrived: 2 })))
    .toEqual({ type: "save", firsts: new Map([[7, 5]]) });
});

test.each([
  ["a rank still runs", [tally(), tally({}, { isStopped: false })]],
  ["a message has not arrived", [tally({ sent: [[1, 2]] }), tally({ arrived: 1 })]],
  ["a send has been matched, and has not ended", [tally({}, { unsettledSends: 1 }), tally()]],
])("they count again while %s", (_, tallies) => {
  expect(judge(...tallies)).toMatchObject({ type: "count", goals: [new Map(), new Map()] });
});

test("nobody waits for a message to a rank that has freed its communicator", () => {
  expect(judge(tally({ sent: [[1, 1]] }), tally({ isOpen: false })).type).toBe("save");
});

test("a rank runs on only as far as the others could not repeat", () => {
  const behind = BEHIND[1];
  expect(judge(tally({ firstRepeatable: 4 }), behind).goals).toEqual([
    new Map(),
    new Map([[7, 4]]),
  ]);
  expect(judge(tally({ firstRepeatable: 3 }), behind))
    .toEqual({ type: "save", firsts: new Map([[7, 3]]) });
});

test("a collective that a running rank may wait for is a goal for those that have not started it", () => {
  const inside = { started: 6 };
  const tallies = (isStopped) => [tally(inside, { isStopped }), tally(inside), tally()];
  expect(judge(...tallies(false)).goals).toEqual([new Map(), new Map(), new Map([[7, 6]])]);
  expect(judge(...tallies(true)).type).toBe("save");
});

test("a rank must make a communicator that another has made", () => {
  const maker = tally({ firstUnfinished: 0, firstRepeatable: 0, members: [0, 1] });
  expect(judge(maker, tally({}, { comms: [] })).goals[1]).toEqual(new Map([[7, 0]]));
});

test("it gives up on a rank that comes no nearer, names it, and is more patient the next time", () => {
  const cut = new Cut();
  const verdictsAt = (...times) => times.map((ms) => cut.judge(BEHIND, ms));
  expect(verdictsAt(0, 250, 251)).toMatchObject([{ type: "count" }, { type: "count" }, {
    type: "giveUp",
    obstacle: expect.stringMatching(/^rank 1 did not finish a collective/),
  }]);
  expect(verdictsAt(3000, 3500, 3501).map(({ type }) => type)).toEqual([
    "count",
    "count",
    "giveUp",
  ]);
});

test("the program ends only once all ranks have", () => {
  const ended = tally({}, { hasEnded: true });
  expect([judge(ended, tally()).type, judge(ended, ended).type]).toEqual(["save", "end"]);
});
