// The conformance programs of the plain communicator, inside `resilient`. Global rollback uses the
// plain one, which shows that the same expectations hold for both.
import { test } from "vitest";
import { expectEnding, inEveryWorld } from "../support/worlds.ts";
import { SLOW } from "../support/tags.ts";

inEveryWorld(({ run, apart, isReal }) => {
  test.each(["local", "none", "global"])(
    "point-to-point calls and collectives conform under rollback %s",
    isReal ? SLOW : {},
    async (rollback) => {
      const args = [rollback, String(5 * 2 ** 20)];
      expectEnding(await run("logged", { ranks: 4, nodes: apart ? 4 : 1, args }));
    },
  );
});
