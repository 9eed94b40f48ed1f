// A C program can be stopped for a snapshot in code that makes no call, and computes the same.
import { execFileSync } from "node:child_process";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { compiled, sourcePath } from "../support/compiled.ts";
import { workspace } from "../support/pools.ts";

const SHAPES = ["flat", "nested", "tangled", "recursive", "indirect", "copying"];

describe.each(["-O0", "-O2"])("with %s", (level) => {
  const run = (...args) => ["run", "-n", "1", ...args];

  test("loops of all shapes give gcc's results between snapshots", async () => {
    const space = workspace();
    const native = join(space.cwd, "native");
    execFileSync("gcc", ["-O2", sourcePath("loops.c"), "-o", native]);
    const program = compiled("loops.c", [level]);
    expect(await space.run(run("--checkpoint-interval", "5ms", program, "all", "30"))).toEqual({
      status: 0,
      stdout: execFileSync(native, ["all", "30"], { encoding: "utf8" }),
      stderr: "",
    });
  });

  test.each(SHAPES)("%s code that would run for hours is saved at SIGTERM", async (shape) => {
    const job = workspace().start(run(compiled("loops.c", [level]), shape, "10000000"));
    await job.until(shape);
    job.signal("SIGTERM");
    expect(await job.ended).toMatchObject({
      status: 143,
      stderr: expect.stringContaining("the program has saved its state"),
    });
  });
});
