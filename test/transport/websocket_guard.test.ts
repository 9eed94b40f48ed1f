// What reaches the port for tabs before it has proved anything: scanners, proxies, dying tabs.
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { connect } from "node:net";
import { expect, onTestFinished, test } from "vitest";
import { isWebSocket, splitMultiaddr } from "../../src/transport/address.ts";
import { parseInvite } from "../../src/transport/invite.ts";
import { MAX_UNADMITTED_CONNECTIONS } from "../../src/wire/limits.ts";
import { expectedSums, joiner, openJob } from "../support/pools.ts";
import { lastJson } from "../support/processes.ts";
import { SLOW } from "../support/tags.ts";

const UPGRADE = [
  "GET / HTTP/1.1",
  "Host: pool",
  "Connection: Upgrade",
  "Upgrade: websocket",
  "Sec-WebSocket-Version: 13",
  `Sec-WebSocket-Key: ${btoa("0123456789abcdef")}`,
  "\r\n",
].join("\r\n");

async function ask(socket, data) {
  socket.write(data);
  return (await once(socket, "data"))[0];
}

async function poolForTabs() {
  const { pool, inviteFile } = await openJob(["--workers", "0", "--browser"], ["20"]);
  const { addresses } = parseInvite(readFileSync(inviteFile, "utf8"));
  const { host, port } = splitMultiaddr(addresses.find(isWebSocket));
  const call = async ({ upgrades }) => {
    const socket = connect(port, host).on("error", () => {}).resume();
    onTestFinished(() => socket.destroy());
    const closed = new Promise((resolve) => socket.on("close", resolve));
    await once(socket, "connect");
    if (upgrades) await ask(socket, UPGRADE);
    return { socket, closed };
  };
  const expectUnharmed = async () => {
    joiner(inviteFile);
    const ending = await pool.ended;
    expect(ending.stderr).not.toMatch(/was lost|[1-9] nodes? lost|Error/);
    expect([ending.status, lastJson(ending).result]).toEqual([0, expectedSums(20)]);
  };
  return { call, expectUnharmed };
}

test.each([
  ["is damaged", [0xff, 0xff, 0xff, 0xff], 1002],
  ["announces 64 MiB", [0x82, 0xff, 0, 0, 0, 0, 4, 0, 0, 0, 1, 2, 3, 4], 1009],
])("a WebSocket frame that %s costs its connection and nothing more", async (_, bytes, code) => {
  const { call, expectUnharmed } = await poolForTabs();
  const { socket, closed } = await call({ upgrades: true });
  const farewell = await ask(socket, Uint8Array.from(bytes));
  expect(farewell.readUInt16BE(2)).toBe(code);
  await closed;
  await expectUnharmed();
});

test("callers that prove nothing are hung up on", SLOW, async () => {
  const { call, expectUnharmed } = await poolForTabs();
  const callers = [await call({ upgrades: false }), await call({ upgrades: true })];
  await Promise.all(callers.map(({ closed }) => closed));
  await expectUnharmed();
});

test("of more silent callers than the limit, one is turned away at once", SLOW, async () => {
  const { call, expectUnharmed } = await poolForTabs();
  const callers = [];
  while (callers.length <= MAX_UNADMITTED_CONNECTIONS) {
    callers.push(await call({ upgrades: false }));
  }
  const first = await Promise.race(callers.map(({ closed }, at) => closed.then(() => at)));
  // The first caller's time would run out first.
  expect(first).toBeGreaterThan(0);
  await expectUnharmed();
});
