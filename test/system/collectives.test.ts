// The collectives on 17 real ranks, which keep every core busy. test/mpi simulates the same cases.
import { describe, test } from "vitest";
import { dealt, MIXED, SIZES } from "../support/placements.ts";
import { expectEnding, forReal } from "../support/worlds.ts";

describe("every collective matches a serial computation, to the bit", () => {
  test.each([
    ["threads", 1],
    ["processes, in blocks", 4],
    ["processes, dealt over hosts and zones", dealt(17, MIXED)],
  ])("on %s", async (_, nodes) => {
    expectEnding(await forReal("collectives", { ranks: 17, nodes, args: SIZES.map(String) }));
  });
});
