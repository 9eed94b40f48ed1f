import { execFileSync } from "node:child_process";
import { copyFileSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { formatInvite, newSecret, parseInvite } from "../../src/transport/invite.ts";
import { expectedSums, SUMS } from "../support/pools.ts";
import { lastJson, ROOT, SKEIN, skein, start, temporaryFolder } from "../support/processes.ts";
import { behindNat, ip, makeHosts, separate } from "../support/namespaces.ts";

const on = (host, args) => start([...host.wrapper, ...SKEIN, ...args]);
const SOME_DONE = /skein: [1-9][\d,]*\/[\d,]+ tasks/;

test(
  "EP class A verifies on four hosts, one behind NAT, while they are killed, frozen and cut off",
  async () => {
    const [starter, a, b, router] = makeHosts(4);
    const hidden = behindNat(router);
    const [jobFolder, inviteFile] = [temporaryFolder(), join(temporaryFolder(), "invite")];
    copyFileSync(join(ROOT, "examples/ep.ts"), join(jobFolder, "ep.ts"));
    const pool = on(starter, [
      "pool",
      "--workers",
      "0",
      "--listen",
      starter.address,
      "--failure-timeout",
      "3s",
      "--invite-file",
      inviteFile,
      join(jobFolder, "ep.ts"),
      "A",
    ]);
    await pool.until(/others can join/);
    // For the joiners, an empty folder is mounted over the job's.
    const blind = [
      "unshare",
      "--mount",
      "sh",
      "-c",
      'mount -t tmpfs none "$0" && exec "$@"',
      jobFolder,
    ];
    const [onA, onB, onHidden] = [a, b, hidden].map((host) =>
      start([
        ...host.wrapper,
        ...blind,
        ...SKEIN,
        "join",
        "--json",
        "--workers",
        "1",
        "--name",
        host.name,
        "--invite-file",
        inviteFile,
      ])
    );
    await Promise.all([onA, onB, onHidden].map((joiner) => joiner.until(/joined ep\.ts/)));
    await pool.until(SOME_DONE);
    onA.signalAll("SIGSTOP");
    separate([b], [starter, a, router]);
    pool.signalAll("SIGKILL");
    await Promise.all([onB, onHidden].map((joiner) => joiner.until(/master is now on this host/)));
    onA.signalAll("SIGCONT");
    for (const host of [starter, a, b, router]) host.heal();
    await Promise.any(
      [onA, onB, onHidden].map((joiner) => joiner.until(/found the rest of the pool/)),
    );
    for (const joiner of [onA, onB, onHidden]) {
      const { sx, sy, pairs } = lastJson(await joiner.ended).result;
      expect([sx, sy, pairs]).toEqual([-4295.875165632585, -15807.325736785973, 210_832_767]);
      expect(
        Math.max(Math.abs(sx / -4.295875165629892e3 - 1), Math.abs(sy / -1.580732573678431e4 - 1)),
      ).toBeLessThan(1e-8);
    }
  },
  240_000,
);

test("two hosts behind NAT work together through a relay, which serves only the invite's holders", async () => {
  const [middle, ...routers] = makeHosts(3);
  const [left, right] = routers.map(behindNat);
  const inviteFile = join(temporaryFolder(), "invite");
  const relay = `${middle.address}:4001`;
  await on(middle, ["relay", "--listen", relay, "--invite-file", inviteFile]).until(/relaying at/);
  const job = join(temporaryFolder(), "job.ts");
  // Far more than a relay passes by default.
  writeFileSync(
    job,
    "export default { tasks: 8, run: (i) => new Uint8Array(2e6).fill(i), initial: 0, reduce: (a, b) => a + b.at(-1) }",
  );
  const stranger = await on(right, [
    "pool",
    "--relay",
    relay,
    "--invite-file",
    `${inviteFile}2`,
    job,
  ]).ended;
  expect([stranger.status, stranger.stderr]).toEqual([
    1,
    expect.stringMatching(/Cannot use the relay/),
  ]);
  const pool = on(left, [
    "pool",
    "--json",
    "--workers",
    "0",
    "--relay",
    relay,
    "--invite-file",
    inviteFile,
    job,
  ]);
  await pool.until(/others can join/);
  const forged = formatInvite({
    ...parseInvite(readFileSync(inviteFile, "utf8")),
    secret: newSecret(),
  });
  expect((await on(right, ["join", forged]).ended).status).toBe(1);
  expect(lastJson(await on(right, ["join", "--json", "--invite-file", inviteFile]).ended).result)
    .toBe(28);
  expect(lastJson(await pool.ended).result).toBe(28);
});

test("a host with a mapped public address is reached at the address that it announces", async () => {
  const [outside, router] = makeHosts(2);
  const inside = behindNat(router);
  router.nft(
    `table ip ports { chain in { type nat hook prerouting priority -100; tcp dport 5001 dnat to ${inside.address}:4001; }; }`,
  );
  const inviteFile = join(temporaryFolder(), "invite");
  const pool = on(inside, [
    "pool",
    "--workers",
    "0",
    "--listen",
    "0.0.0.0:4001",
    "--announce",
    `${router.address}:5001`,
    "--invite-file",
    inviteFile,
    SUMS,
    "50",
  ]);
  await pool.until(/others can join/);
  expect(lastJson(await on(outside, ["join", "--json", "--invite-file", inviteFile]).ended).result)
    .toEqual(expectedSums(50));
});

test("a laptop that sleeps and wakes with another address rejoins by itself", async () => {
  const [desk, laptop] = makeHosts(2);
  const inviteFile = join(temporaryFolder(), "invite");
  const pool = on(desk, [
    "pool",
    "--json",
    "--workers",
    "0",
    "--listen",
    desk.address,
    "--failure-timeout",
    "2s",
    "--invite-file",
    inviteFile,
    SUMS,
    "900",
    "10",
  ]);
  await pool.until(/others can join/);
  const joiner = on(laptop, ["join", "--workers", "1", "--invite-file", inviteFile]);
  await joiner.until(/working in/);
  joiner.signalAll("SIGSTOP");
  ip(`-n ${laptop.name} address flush dev eth0`);
  ip(`-n ${laptop.name} address add 10.99.0.77/24 dev eth0`);
  await pool.until(/no workers; waiting/);
  joiner.signalAll("SIGCONT");
  // The desk has no worker of its own, so it can finish only through the laptop.
  expect(lastJson(await pool.ended).result).toEqual(expectedSums(900));
});

test("a full disk gives a clear error, and the last good journal still opens", async () => {
  const disk = join(temporaryFolder(), "disk");
  execFileSync("mount", ["--mkdir", "-t", "tmpfs", "-o", "size=64k", "none", disk]);
  onTestFinished(() => void execFileSync("umount", ["--lazy", disk]));
  const run = () =>
    skein(["pool", "--json", "--workers", "1", "--journal", disk, SUMS, "600", "10"]);
  const first = run();
  await expect.poll(() => readFileSync(join(disk, "journal")).length, { timeout: 30_000 })
    .toBeGreaterThan(0);
  // Replacing the journal frees a page, so keep filling until the job has noticed.
  const filler = start([
    "sh",
    "-c",
    'while :; do cat /dev/zero >> "$0"; done 2>/dev/null',
    join(disk, "filler"),
  ]);
  expect(await first.ended).toMatchObject({
    status: 1,
    stderr: expect.stringMatching(/Cannot write the journal .* the disk is full/),
  });
  filler.signalAll("SIGKILL");
  await filler.ended;
  rmSync(join(disk, "filler"));
  const second = await run().ended;
  expect([second.stderr, lastJson(second).result]).toEqual([
    expect.stringContaining("resuming"),
    expectedSums(600),
  ]);
});

test("a pool that waits behind a relay can still be joined after a NAT has forgotten its flow", async () => {
  const [open, router, lender] = makeHosts(3);
  const hidden = behindNat(router);
  const flags = ["--invite-file", join(temporaryFolder(), "invite")];
  await on(open, ["relay", "--listen", `${open.address}:4001`, ...flags]).until(/relaying/);
  const pool = on(hidden, [
    "pool",
    "--json",
    "--workers",
    "0",
    "--relay",
    `${open.address}:4001`,
    ...flags,
    SUMS,
    "100",
  ]);
  await pool.until(/no workers/);
  const flows = () =>
    execFileSync("ip", [
      ...hidden.wrapper.slice(1),
      "ss",
      "-Htn",
      "state",
      "established",
      "dport",
      "4001",
    ], { encoding: "utf8" })
      .match(/(?<=192\.168\.7\.2:)\d+/g) ?? [];
  const [port] = flows();
  // From now on the packets of that flow vanish in both directions, and no reset is sent.
  router.nft(
    `table inet forgot { chain forward { type filter hook forward priority 0; tcp sport ${port} drop; tcp dport ${port} drop; }; }`,
  );
  await expect.poll(flows, { timeout: 60_000, interval: 250 }).toSatisfy((now) =>
    now.length === 1 && now[0] !== port
  );
  expect(lastJson(await on(lender, ["join", "--json", ...flags]).ended).result).toEqual(
    expectedSums(100),
  );
});
