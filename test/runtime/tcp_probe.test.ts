import { once } from "node:events";
import { createServer } from "node:net";
import { expect, onTestFinished, test } from "vitest";
import { watchListener } from "../../src/runtime/hosts/tcp_probe.ts";

async function listener() {
  const server = createServer((socket) => socket.destroy()).listen(0, "127.0.0.1");
  await once(server, "listening");
  const close = () => new Promise((resolve) => server.close(resolve));
  onTestFinished(close);
  return { address: `/ip4/127.0.0.1/tcp/${server.address().port}`, close };
}

test("only a refusal at an address that has answered shows that a process has ended", async () => {
  const [own, other] = [await listener(), await listener()];
  await other.close();
  const neverAnswered = await watchListener([other.address]);
  const hasEnded = await watchListener([other.address, own.address]);
  expect([await neverAnswered(), await hasEnded()]).toEqual([false, false]);
  await own.close();
  expect(await hasEnded()).toBe(true);
});
