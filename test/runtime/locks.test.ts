import { readdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { clearIfAbandoned, takeLock } from "../../src/runtime/storage/file_lock.ts";
import { liveRuns, lockRun } from "../../src/runtime/storage/run_locks.ts";
import { temporaryFolder } from "../support/processes.ts";

test("a lock has one owner at a time, and leaves no file", () => {
  const folder = temporaryFolder();
  const path = join(folder, "lock");
  const first = takeLock(path);
  expect([takeLock(path), clearIfAbandoned(path, expect.fail)]).toEqual([undefined, "held"]);
  first.release();
  const second = takeLock(path);
  first.release();
  expect(takeLock(path)).toBeUndefined();
  second.release();
  expect(readdirSync(folder)).toEqual([]);
});

test("a killed run is not alive, even while another process is clearing its lock away", () => {
  const folder = temporaryFolder();
  const [live, stale] = [lockRun(folder, "live"), join(folder, "killed.1.lock")];
  writeFileSync(stale, "");
  const state = clearIfAbandoned(stale, () => expect([...liveRuns(folder)]).toEqual(["live"]));
  expect([state, clearIfAbandoned(stale, expect.fail)]).toEqual(["cleared", "unknown"]);
  live.release();
  expect(readdirSync(folder)).toEqual([]);
});
