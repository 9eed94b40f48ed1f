import { expect, test } from "vitest";
import { rehearseRecovery as inRank } from "../../src/program/rank/rehearsal.ts";
import { rehearseRecovery as inNode } from "../../src/runtime/node/rehearsal.ts";

test("each rehearsal runs a recovery to its end", async () => {
  expect([inNode(true), inNode(false), await inRank()]).toEqual([2, 2, 2]);
});
