// What becomes of real connections that are slow, idle or closed.
import { once } from "node:events";
import { connect, createServer } from "node:net";
import { expect, onTestFinished, test, vi } from "vitest";
import { handshakeWith } from "../../src/runtime/hosts/tcp_probe.ts";
import { LiveNode } from "../../src/runtime/node/live_node.ts";
import { LOOPBACK, splitMultiaddr, withPort } from "../../src/transport/address.ts";
import { newSecret } from "../../src/transport/invite.ts";
import { startMesh } from "../../src/transport/libp2p/host_mesh.ts";
import { toRecord } from "../../src/transport/libp2p/records.ts";
import { DIAL_TIMEOUT_MS } from "../../src/wire/limits.ts";
import { quietEvents } from "../support/meshes.ts";

const until = (check) => vi.waitFor(check, { timeout: 20_000, interval: 20 });

/** Two meshes, of which the first has dialled the second. */
async function pair(addressOf = (mesh) => mesh.addresses[0]) {
  const secret = newSecret();
  const meshes = await Promise.all([0, 1].map((id) => startMesh(id, { secret, listen: LOOPBACK })));
  for (const mesh of meshes) {
    mesh.events = { ...quietEvents };
    onTestFinished(() => mesh.stop());
  }
  await meshes[0].join([await addressOf(meshes[1])], {}, () => {});
  return meshes;
}

test("a redial keeps a connection that was only slow, and replaces one that is silent", async () => {
  let fromListener;
  let toDialler;
  const [dialler, listener] = await pair(async ({ addresses: [address] }) => {
    const proxy = createServer((caller) => {
      toDialler = caller.on("error", () => {});
      fromListener = connect(splitMultiaddr(address)).on("error", () => {});
      caller.pipe(fromListener).pipe(caller);
      onTestFinished(() => void (caller.destroy(), fromListener.destroy()));
    });
    await once(proxy.listen(0, "127.0.0.1"), "listening");
    onTestFinished(() => void proxy.close());
    return withPort(address, proxy.address().port);
  });
  const first = dialler.connectionTo(1);
  const redial = async (meanwhile) => {
    fromListener.unpipe(toDialler);
    listener.write(0, toRecord(Uint8Array.of(1)));
    dialler.dial(1, true);
    meanwhile();
    await until(() => expect(dialler.isDialling).toBe(false));
    return dialler.connectionTo(1);
  };
  expect(await redial(() => fromListener.pipe(toDialler))).toBe(first);
  expect(first.status).toBe("open");
  const second = await redial(() => {});
  expect([second === first, second.status]).toEqual([false, "open"]);
});

test("libp2p and gossipsub forget a peer that is no longer connected", async () => {
  const [mesh] = await pair();
  const { peerStore, services: { pubsub } } = mesh.stack;
  const peer = mesh.connectionTo(1).remotePeer;
  const knows = async () => [await peerStore.has(peer), pubsub.getPeers().length];
  await until(async () => expect(await knows()).toEqual([true, 1]));
  mesh.hangUp(1);
  await until(async () => expect(await knows()).toEqual([false, 0]));
});

test("a connection that neither end needs is closed, and is made again when one does", async () => {
  const meshes = await pair();
  // Each node takes itself for the only member, so the other is no neighbour.
  const cores = meshes.map((mesh, id) => {
    const settings = { id, nodes: [id], timeoutMs: 10_000, partitions: "continue" };
    const { core } = new LiveNode({ ...settings, mesh, event() {} });
    core.start();
    core.opened(1 - id);
    return core;
  });
  const passMinute = () => cores.forEach(({ router }) => router.releaseIdle(60_000, []));
  await until(() => {
    passMinute();
    expect(meshes.map(({ stack }) => stack.getConnections())).toEqual([[], []]);
  });
  meshes[1].dial(0, false);
  await until(() => expect([...cores[0].router.connected]).toEqual([1]));
});

test.each([[1, "joined"], [Infinity, "REFUSED"]])(
  "a join whose handshake times out %d times ends as %s after two tries",
  async (timeouts, expected) => {
    vi.useFakeTimers({ toFake: ["setTimeout", "performance"] });
    onTestFinished(() => void vi.useRealTimers());
    let tries = 0;
    const ending = handshakeWith(LOOPBACK, async () => {
      if (++tries > timeouts) return "joined";
      await new Promise((resolve) => setTimeout(resolve, DIAL_TIMEOUT_MS));
      throw new Error("No answer");
    }).catch((error) => error.code);
    await vi.runAllTimersAsync();
    expect([await ending, tries]).toEqual([expected, 2]);
  },
);
