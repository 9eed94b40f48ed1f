// What a task's processes are given, and that none of them is left behind.
import { readdirSync, readFileSync } from "node:fs";
import process from "node:process";
import { expect, test } from "vitest";
import { clusterFiles } from "../support/clusters.ts";
import { childrenOf, workspace } from "../support/pools.ts";
import { isRunning, treeOf, unlessEnded } from "../support/processes.ts";

const commandOf = (pid) => String(unlessEnded(() => readFileSync(`/proc/${pid}/cmdline`, "utf8")));
const expectEnded = (pids) =>
  expect.poll(() => pids.filter(isRunning), { timeout: 10_000 }).toEqual([]);

test.each([[[]], [["--task-timeout", "1m"]]])(
  "a command gets only the three standard descriptors, with the flags %j",
  async (flags) => {
    const space = workspace();
    const job = space.start([
      "map",
      "--tasks",
      "1",
      ...flags,
      "--",
      "sh",
      "-c",
      "echo pid $$ >&2; exec sleep 60",
    ]);
    const [[, pid]] = await job.until(/pid (\d+)/);
    await expect.poll(() => commandOf(pid)).toMatch(/^sleep/);
    await expect.poll(() => readdirSync(`/proc/${pid}/fd`).sort()).toEqual(["0", "1", "2"]);
  },
);

test("a child that hides its tag by setting its title still ends with its try", async () => {
  const script = `if (my $child = fork) { select(undef, undef, undef, 0.01)
    until \`cat /proc/$child/cmdline\` =~ /^worker/; print "$child\\n"; exit }
    close STDOUT; close STDERR; $0 = "worker" . " " x 100000; sleep 60`;
  const space = workspace({ "titled.pl": script });
  // A worker starts a program in another way from the second time on.
  const { stdout } = await space.run(
    "map --workers 1 --tasks 3 --file titled.pl -- perl titled.pl",
  );
  expect(stdout).toMatch(/^(\d+\n){3}$/);
  await expectEnded(stdout.trim().split("\n").map(Number));
});

test("a command that makes its own group keeps its exit status", async () => {
  expect(await workspace().run("map --tasks 1 -- setsid false")).toMatchObject({
    status: 1,
    stderr: expect.stringMatching(/status 1/),
  });
});

test.each(["pool_node", "main"])("tasks end if the reaper is killed, and then %s", async (name) => {
  const task = "setsid sleep 60 & echo pids $$ $! >&2; wait";
  const job = workspace().start(["map", "--workers", "1", "--tasks", "1", "--", "sh", "-c", task]);
  const [[, ...pids]] = await job.until(/pids (\d+) (\d+)/);
  const find = (text) => treeOf(job.pid).find((pid) => commandOf(pid).includes(text));
  const reaper = find("skein-reaper");
  const victim = find(`${name}.js`);
  process.kill(reaper, "SIGKILL");
  process.kill(victim, "SIGKILL");
  await expectEnded(pids.map(Number));
});

test("as process 1 of a container, Skein collects orphans and passes signals on", async () => {
  const cluster = clusterFiles();
  const host = await cluster.found("a", ["--workers", "2", "--allow-run"], {
    wrapper: ["unshare", "--pid", "--fork", "--kill-child", "--mount-proc"],
  });
  const map = [
    "map",
    "--cluster",
    cluster.key,
    "--tasks",
    "20",
    "--",
    "sh",
    "-c",
    "sleep 60 >&- 2>&- &",
  ];
  expect((await cluster.run(map).ended).status).toBe(0);
  const [first] = childrenOf(host.pid);
  await expect.poll(() => childrenOf(first), { timeout: 10_000 }).toHaveLength(1);
  process.kill(first, "SIGTERM");
  expect(await host.ended).toMatchObject({ status: 0, stderr: expect.stringMatching(/has left/) });
});
