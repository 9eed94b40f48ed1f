import { describe, expect, test } from "vitest";
import { explore } from "skein-mpi/sim";
import program from "../fixtures/programs/windows.ts";
import { temporaryFolder } from "../support/processes.ts";
import { expectEnding, forReal, inEveryWorld, valuesOf } from "../support/worlds.ts";
import { SLOW } from "../support/tags.ts";

inEveryWorld(({ run, apart }) => {
  test.each([["accesses", []], ["failures", [1]], ["files", [1]]])("%s", async (name, lost) => {
    const options = { ranks: 3, nodes: apart ? 3 : 1, args: [name, temporaryFolder()] };
    expectEnding(await run("windows", options), lost);
  });
});

test("accesses make progress while their target computes", async () => {
  expectEnding(await forReal("windows", { ranks: 3, nodes: 2, args: ["passive"] }));
});

test("a counter that 6 ranks on 3 nodes each increment 10,000 times is exact", SLOW, async () => {
  expectEnding(await forReal("windows", { ranks: 6, nodes: 3, args: ["counter"] }));
});

describe.each(["rank", "node"])("killing a %s at every step", (kill) => {
  const options = { ranks: 4, nodes: 3, kill };

  test.each(["fence", "active", "lock"])("leaves no %s epoch hanging or wrong", async (epoch) => {
    const seen = new Set();
    const check = ({ outcomes }) => {
      for (const { rank, value: [code, got] = [] } of outcomes) {
        if (code === "ok") expect(got).toBe((rank + 3) % 4 + 1);
        seen.add(code);
      }
    };
    await explore(program, { ...options, args: ["epoch", epoch], check });
    expect([...seen]).toEqual(expect.arrayContaining(["ok", "PROC_FAILED", "no window"]));
  });

  test("gives a file's sync one outcome on all survivors", async () => {
    const seen = new Set();
    const check = ({ outcomes }) => {
      const codes = new Set(valuesOf(outcomes).filter((value) => value !== "lost"));
      expect(codes.size).toBe(1);
      seen.add(...codes);
    };
    await explore(program, { ...options, args: ["sync", temporaryFolder()], check });
    expect([...seen].sort()).toEqual(["PROC_FAILED", "no file", "ok"]);
  });
});
