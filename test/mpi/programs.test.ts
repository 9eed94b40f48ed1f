// The same programs on the simulator, on threads and on processes.
import { describe, expect, test } from "vitest";
import { dying, returning } from "../fixtures/programs/failures.ts";
import { cases as pointToPoint } from "../fixtures/programs/point_to_point.ts";
import { cases as recovery } from "../fixtures/programs/recovery.ts";
import { expectEnding, forReal, inEveryWorld, inSimulator, valuesOf } from "../support/worlds.ts";
import { SLOW } from "../support/tags.ts";

inEveryWorld(({ run, apart, isReal }) => {
  const place = (ranks, ...args) => ({ ranks, nodes: apart ? ranks : 1, args });

  test("point-to-point behaves as documented, from 0 bytes up", async () => {
    const largest = isReal ? 256 * 2 ** 20 : 5 * 2 ** 20;
    const outcomes = await run("point_to_point", place(3, String(largest)));
    expect(valuesOf(outcomes)).toEqual(Array(3).fill(Object.keys(pointToPoint).length));
  });

  test.each(Object.keys(dying))("%s", async (name) => {
    expectEnding(await run("failures", place(3, name)), [2]);
  });

  test.each(Object.keys(returning))("%s", async (name) => {
    expectEnding(await run("failures", place(3, name)));
  });

  test.each(Object.keys(recovery))("%s", async (name) => {
    expectEnding(await run("recovery", place(4, name)), [2]);
  });

  test("onFailure ends the ranks of that communicator and no others", async () => {
    expectEnding(await run("recovery", place(4, "onFailure")), [2, 3]);
  });
});

test("the failure rules hold whatever the delays", async () => {
  for (let seed = 1; seed <= 25; seed++) {
    const latencyMs = (from, to) => 0.01 * 3 ** ((from * 5 + to * 3 + seed) % 7);
    for (const name of Object.keys(dying)) {
      expectEnding(
        await inSimulator("failures", { ranks: 3, nodes: 3, seed, latencyMs, args: [name] }),
        [2],
      );
    }
    for (const name of Object.keys(recovery).filter((name) => !name.includes("flood"))) {
      expectEnding(
        await inSimulator("recovery", {
          ranks: 4,
          nodes: 2 + seed % 3,
          seed,
          latencyMs,
          args: [name],
        }),
        [2],
      );
    }
  }
});

describe.each([["in the simulator", inSimulator], ["on processes", forReal]])("%s", (_, run) => {
  test("groups, splits and grids work, and mismatched collectives are named", SLOW, async () => {
    const nodes = [{ zone: "a" }, { zone: "a" }, { zone: "b" }];
    expectEnding(await run("communicators", { ranks: 6, nodes }));
  });

  test("the collectives between two groups fill into", async () => {
    expectEnding(await run("dynamic", { ranks: 3, nodes: 2, args: ["intercommunicatorBuffers"] }));
  });
});
