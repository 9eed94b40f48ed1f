import { join } from "node:path";
import { test } from "vitest";
import { temporaryFolder } from "../support/processes.ts";
import { expectEnding, forReal } from "../support/worlds.ts";

test("the logical operators take any integer but 0 for true, as in MPI", async () => {
  expectEnding(await forReal("porting", { ranks: 2, args: ["logicalOperators"] }));
});

test("after sync a rank sees the others' writes, where only opening a file shows them", async () => {
  const args = ["syncOnNfs", join(temporaryFolder(), "file")];
  expectEnding(await forReal("porting", { ranks: 2, args }));
});
