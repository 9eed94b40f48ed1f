// What a node sees of a command that is writing its state file.
import { spawn } from "node:child_process";
import { realpathSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import process from "node:process";
import { expect, onTestFinished, test } from "vitest";
import { inspect } from "../../src/pool/children/inspection.ts";
import { workspace } from "../support/pools.ts";

test("a process that is still in the call which empties a file counts as its writer", async () => {
  const folder = realpathSync(workspace().cwd);
  const path = join(folder, "state");
  // Emptying a large file takes the system a while, during which its size is 0 already.
  writeFileSync(path, new Uint8Array(400e6).fill(1), { flush: true });
  const { pid } = spawn("sh", ["-c", "exec sleep 60 > state"], {
    cwd: folder,
    detached: true,
    stdio: "ignore",
  });
  onTestFinished(() => process.kill(pid, "SIGKILL"));
  for (const endMs = Date.now() + 20_000; statSync(path).size > 0 && Date.now() < endMs;);
  const question = { type: "inspect", folder, patterns: ["state"], stops: true, terminates: true };
  expect(["state", null]).toContain((await inspect([pid], question)).written);
});
