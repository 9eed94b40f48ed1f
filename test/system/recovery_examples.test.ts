import { join } from "node:path";
import { expect, test } from "vitest";
import { skein, temporaryFolder } from "../support/processes.ts";

test("checksum QR resumes from the state that real processes saved", async () => {
  const flags = ["run", "-n", "4", "examples/checksum_qr.ts", temporaryFolder(), "--crash"];
  const first = await skein(flags).ended;
  expect([first.status, first.stderr]).toEqual([
    1,
    expect.stringContaining("run the same command again"),
  ]);
  const second = await skein(flags).ended;
  expect([second.status, second.stdout]).toEqual([
    0,
    expect.stringContaining("rebuilt its columns at step 3"),
  ]);
});

const zetas = new Set();

test.each([
  ["without failures", [], "global"],
  ["under chaos, with global rollback", ["--chaos", "1s"], "global"],
  ["under chaos, with local rollback", ["--chaos", "1s"], "local"],
])("CG class A on 4 nodes verifies with the same bits %s", async (_, chaos, rollback) => {
  const args = ["run", "-n", "4", "--nodes", "4", ...chaos, "examples/cg.ts", "A", rollback];
  const { status, stdout } = await skein(args).ended;
  const found = [...stdout.matchAll(/VERIFIED: zeta is (\S+), after (\d+)/g)];
  for (const [, zeta] of found) zetas.add(zeta);
  expect([status, zetas.size]).toEqual([0, 1]);
  expect(found[0][2] > 0).toBe(chaos.length > 0);
});

test("a resilient program is shipped to a sandbox, and recovers there", async () => {
  const flags = ["--invite-file", join(temporaryFolder(), "invite")];
  const job = skein(["run", "-n", "4", ...flags, "examples/libraries.ts", "--crash"]);
  await job.until("waiting for 4 ranks");
  skein(["join", "--workers", "4", ...flags]);
  const { status, stdout } = await job.ended;
  expect([status, stdout]).toEqual([
    0,
    expect.stringContaining("1 recoveries the peaks are 124,994,547"),
  ]);
});
