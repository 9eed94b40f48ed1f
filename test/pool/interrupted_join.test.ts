// The member that a newcomer reaches may die in the middle of the handshake.
import { once } from "node:events";
import { readFileSync, writeFileSync } from "node:fs";
import { connect, createServer } from "node:net";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { splitMultiaddr, withPort } from "../../src/transport/address.ts";
import { formatInvite, parseInvite } from "../../src/transport/invite.ts";
import { expectedSums, joiner, openJob } from "../support/pools.ts";
import { lastJson, skein, temporaryFolder } from "../support/processes.ts";
import { SLOW } from "../support/tags.ts";

/**
 * An invite that leads through a proxy, which breaks off the first `count` handshakes. If it is
 * `away`, it also stops listening for 2 s, as a node does that is replaced: "at first", or "at the break".
 */
async function interrupted(inviteFile, count, away) {
  const invite = parseInvite(readFileSync(inviteFile, "utf8"));
  const [address] = invite.addresses;
  const proxy = createServer((caller) => {
    caller.on("error", () => {}).once("data", (bytes) => {
      if (count > 0 && away === "at the break") goAway();
      if (count-- > 0) return caller.destroy();
      const member = connect(splitMultiaddr(address)).on("error", () => caller.destroy());
      member.write(bytes);
      caller.pipe(member).pipe(caller);
    });
  });
  await once(proxy.listen(0, "127.0.0.1"), "listening");
  const { port } = proxy.address();
  let comeback;
  const goAway = () => {
    proxy.close();
    comeback = setTimeout(() => proxy.listen(port, "127.0.0.1"), 2000);
  };
  if (away === "at first") goAway();
  onTestFinished(() => {
    clearTimeout(comeback);
    proxy.close();
  });
  const file = join(temporaryFolder(), "invite");
  const addresses = [withPort(address, port)];
  writeFileSync(file, formatInvite({ ...invite, addresses }));
  return file;
}

test(
  "status and join outlast a broken handshake with a pool, but not endless ones",
  SLOW,
  async () => {
    const { inviteFile } = await openJob(["--workers", "0"], ["20", "0"]);
    const status = await skein(["status", "--invite-file", await interrupted(inviteFile, 1)]).ended;
    expect(status).toMatchObject({ status: 0, stdout: expect.stringContaining("sums.ts") });
    const refused = await joiner(await interrupted(inviteFile, Infinity)).ended;
    expect(refused).toMatchObject({ status: 1, stderr: expect.stringContaining("pool is gone") });
    const ending = await joiner(await interrupted(inviteFile, 1)).ended;
    expect([ending.status, lastJson(ending).result], ending.stderr).toEqual([0, expectedSums(20)]);
  },
);

test.each(["at first", "at the break"])(
  "join waits for a node that is away %s",
  SLOW,
  async (away) => {
    const { inviteFile } = await openJob(["--workers", "0"], ["20", "0"]);
    const ending = await joiner(await interrupted(inviteFile, 1, away)).ended;
    expect([ending.status, lastJson(ending).result], ending.stderr).toEqual([0, expectedSums(20)]);
  },
);

test("join outlasts a broken handshake with a program", SLOW, async () => {
  const inviteFile = join(temporaryFolder(), "invite");
  const program = skein(["run", "-n", "1", "--invite-file", inviteFile, "examples/hello.ts"]);
  await program.until(/skein join/);
  const ending = await joiner(await interrupted(inviteFile, 1)).ended;
  expect(ending.status, ending.stderr).toBe(0);
  expect((await program.ended).stdout).toContain("The ranks add up to 0");
});
