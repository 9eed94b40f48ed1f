import { expect, onTestFinished, test, vi } from "vitest";
import { Reporter } from "../../src/pool/supervisor/reporter.ts";

test("a host that joins and is lost between two reports is followed by a new notice to wait", () => {
  vi.useFakeTimers({ toFake: ["performance"] });
  onTestFinished(() => void vi.useRealTimers());
  const reporter = new Reporter(
    { workers: [0], missesWorkers: true, starter: { spec: {} } },
    "starter",
  );
  const said = vi.spyOn(reporter, "say").mockImplementation(() => {});
  const reportNoWorkers = () => {
    for (let second = 0; second < 5; second++) {
      reporter.progress({ workers: 0 });
      vi.advanceTimersByTime(1000);
    }
  };
  reportNoWorkers();
  expect(said.mock.calls).toEqual([["there are no workers; waiting for one to join"]]);
  const events = ["joined", "lost"].map((type) => ({ atMs: 0, type, host: "a", hostId: "a" }));
  reporter.status({ events, hosts: [] });
  reportNoWorkers();
  expect(said.mock.calls).toEqual([said.mock.calls[0], said.mock.calls[0]]);
});
