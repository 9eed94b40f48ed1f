import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { pathToFileURL } from "node:url";
import { expect, onTestFinished, test, vi } from "vitest";
import { setDeadline } from "../../src/wire/deadline.ts";
import { DENO, ROOT, start, temporaryFolder } from "../support/processes.ts";
import { SLOW } from "../support/tags.ts";

const source = (path) => JSON.stringify(pathToFileURL(join(ROOT, "src", path)));

test("a deadline expires once and on time, unless it is cancelled", () => {
  vi.useFakeTimers();
  onTestFinished(() => vi.useRealTimers());
  const [kept, cancelled] = [vi.fn(), vi.fn()];
  setDeadline(kept, 4000);
  const cancel = setDeadline(cancelled, 4000);
  vi.advanceTimersByTime(3999);
  expect(kept).not.toHaveBeenCalled();
  cancel();
  vi.advanceTimersByTime(1);
  expect([kept.mock.calls.length, cancelled.mock.calls.length, vi.getTimerCount()])
    .toEqual([1, 0, 0]);
});

test(
  "a process that is frozen while it waits for a pool or a host does not blame them",
  SLOW,
  async () => {
    const script = join(temporaryFolder(), "waits.mjs");
    writeFileSync(
      script,
      `import { once } from "node:events";
    import { createServer } from "node:net";
    import process from "node:process";
    import { Channel } from ${source("runtime/hosts/channel.ts")};
    import { RemoteHost } from ${source("runtime/hosts/remote_host.ts")};
    import { firstToAnswer } from ${source("runtime/hosts/tcp_probe.ts")};
    const server = createServer().listen(0, "127.0.0.1");
    await once(server, "listening");
    const channel = new Channel();
    server.on("connection", () => channel.onMessage({ type: "offer" }));
    const waits = [
      firstToAnswer(["/ip4/127.0.0.1/tcp/" + server.address().port]),
      new RemoteHost("host", channel, { stdout() {}, stderr() {} }, 4000).offered,
    ];
    console.log("waiting");
    process.kill(process.pid, "SIGSTOP");
    for (const { reason } of await Promise.allSettled(waits)) console.log(reason?.message ?? "heard");
    process.exit(0);`,
    );
    const waiter = start([...DENO, `--config=${join(ROOT, "deno.json")}`, script]);
    await waiter.until("waiting");
    while (!/\) T /.test(readFileSync(`/proc/${waiter.pid}/stat`, "utf8"))) await sleep(10);
    // The freeze outlasts both deadlines, which are of 4 s.
    await sleep(4500);
    waiter.signal("SIGCONT");
    expect(await waiter.ended).toEqual({
      status: 0,
      stdout: "waiting\nheard\nheard\n",
      stderr: "",
    });
  },
  30_000,
);
