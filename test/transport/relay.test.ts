// A relay on loopback, behind a proxy that can delay and cut its connections.
import { once } from "node:events";
import net from "node:net";
import { expect, onTestFinished, test } from "vitest";
import { isRelayed, LOOPBACK, splitMultiaddr } from "../../src/transport/address.ts";
import { startMesh, startRelay } from "../../src/transport/libp2p/host_mesh.ts";
import { newSecret } from "../../src/transport/invite.ts";
import { quietEvents } from "../support/meshes.ts";

async function relayedPair(delayMs) {
  const secret = newSecret();
  const relay = await startRelay(secret, LOOPBACK);
  const sockets = [];
  const proxy = net.createServer((near) => {
    const far = net.connect(splitMultiaddr(`${relay.getMultiaddrs()[0]}`).port, "127.0.0.1");
    sockets.push(near, far);
    for (const [from, to] of [[near, far], [far, near]]) {
      from.setNoDelay().on("error", () => {}).on("close", () => to.destroy());
      from.on("data", (bytes) => setTimeout(() => to.write(bytes), delayMs));
    }
  });
  await once(proxy.listen(0, "127.0.0.1"), "listening");
  const config = { secret, relay: `/ip4/127.0.0.1/tcp/${proxy.address().port}` };
  const [host, client] = [
    await startMesh(0, { ...config, listen: LOOPBACK }),
    await startMesh(1, config),
  ];
  host.events = client.events = quietEvents;
  const cut = () => sockets.splice(0).forEach((socket) => socket.destroy());
  onTestFinished(async () => {
    await Promise.all([host.stop(), client.stop(), relay.stop()]);
    cut();
    proxy.close();
  });
  const addresses = () => host.addresses.filter(isRelayed);
  const knock = () =>
    new Promise((resolve, reject) =>
      client.join(addresses(), {}, ({ joining }) => resolve(joining)).catch(reject)
    );
  return { host, addresses, knock, cut };
}

test("a node with two addresses at a distant relay can be joined", async () => {
  const { addresses, knock } = await relayedPair(30);
  expect(addresses()).toHaveLength(2);
  expect(await knock()).toBe("welcome");
});

test("a node that loses its connection to the relay can be reached there again", async () => {
  const { host, addresses, knock, cut } = await relayedPair(0);
  const lost = once(host.stack, "connection:close");
  cut();
  await lost;
  while (host.stack.getConnections().length === 0 || addresses().length === 0) {
    await once(host.stack, "self:peer:update");
  }
  expect(await knock()).toBe("welcome");
});
