import { Buffer } from "node:buffer";
import { noise } from "@chainsafe/libp2p-noise";
import { yamux } from "@chainsafe/libp2p-yamux";
import { tcp } from "@libp2p/tcp";
import { multiaddr } from "@multiformats/multiaddr";
import fc from "fast-check";
import { createLibp2p } from "libp2p";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { LiveNode } from "../../src/runtime/node/live_node.ts";
import { LOOPBACK, toMultiaddr } from "../../src/transport/address.ts";
import { formatInvite, newSecret, parseInvite } from "../../src/transport/invite.ts";
import {
  decodePacket,
  encodeForPacket,
  encodePacket,
  Link,
  PACKET_HEADER_BYTES,
} from "../../src/transport/link.ts";
import { startMesh } from "../../src/transport/libp2p/host_mesh.ts";
import { RecordSplitter, toRecord } from "../../src/transport/libp2p/records.ts";
import { allocateRings, RingReader, RingWriter } from "../../src/transport/rings.ts";
import { decodeFrames, Kind, newFrame } from "../../src/wire/frame.ts";
import { LINK_WINDOW_BYTES } from "../../src/wire/limits.ts";
import { pattern } from "../fixtures/programs/helpers.ts";
import { quietEvents } from "../support/meshes.ts";
import { SLOW } from "../support/tags.ts";

test("a ring carries frames of any size, whole and in order, through many laps", () => {
  const sizes = fc.array(fc.oneof(fc.nat(200), fc.nat(9000), fc.nat(100_000)), {
    minLength: 30,
    maxLength: 80,
  });
  fc.assert(
    fc.property(sizes, (sizes) => {
      const buffers = allocateRings(66);
      const [writer, reader] = [new RingWriter(buffers, 1, 2), new RingReader(buffers, 1, 2)];
      const received = [];
      const read = () =>
        reader.read(({ tag, body }) =>
          received.push([tag, Buffer.compare(body, pattern(sizes[tag], tag))])
        );
      sizes.forEach((size, tag) => {
        const frame = { ...newFrame(Kind.Eager, 1, 2), tag, body: pattern(size, tag) };
        while (!writer.write(frame)) expect(read()).toBe(true);
      });
      read();
      expect(received).toEqual(sizes.map((_, tag) => [tag, 0]));
    }),
    { seed: 3, numRuns: 25 },
  );
});

test("a link loses, repeats and reorders nothing, whatever its connections do", () => {
  const actions = fc.array(
    fc.constantFrom(
      "push",
      "push",
      "transmit",
      "deliver",
      "deliver",
      "drop",
      "swap",
      "ack",
      "rewind",
    ),
    { minLength: 100 },
  );
  fc.assert(
    fc.property(actions, (actions) => {
      const [sender, receiver, wire, received] = [new Link(), new Link(), [], []];
      let count = 0;
      const act = {
        push: () => sender.push(new Uint8Array(30_000).fill(count++), false),
        transmit: () => sender.transmit((seq, frames) => wire.push({ seq, frames })),
        deliver() {
          const packet = wire.shift();
          if (packet && receiver.accept(packet.seq, 1)) {
            received.push(...packet.frames.map((frame) => frame[0]));
          }
        },
        drop: () => wire.shift(),
        swap: () => wire.reverse(),
        ack: () => sender.acknowledge(receiver.takeAck()),
        rewind: () => sender.rewind(),
      };
      for (const action of actions) act[action]();
      act.rewind();
      while (!sender.isSettled) act.transmit(), act.deliver(), act.ack();
      expect(received).toEqual([...Array(count).keys()].map((at) => at % 256));
    }),
    { seed: 4, numRuns: 200 },
  );
});

test("a control frame goes out while data waits for the window", () => {
  const link = new Link();
  const sent = [];
  const transmit = () =>
    link.transmit((_, frames) => sent.push(...frames.map(({ length }) => length)));
  for (let at = 0; at < 200; at++) link.push(new Uint8Array(60_000), false);
  transmit();
  link.push(new Uint8Array(7), true);
  transmit();
  expect(sent).toEqual([...Array(Math.ceil(LINK_WINDOW_BYTES / 60_000)).fill(60_000), 7]);
});

test("a large frame becomes a packet without a copy, and a resend leaves that packet as it is", () => {
  const frame = { ...newFrame(Kind.Chunk, 1, 2), body: new Uint8Array(60_000).fill(7) };
  const bytes = encodeForPacket(frame);
  const headers = [1, 2].map((ack) => ({ flags: 0, from: 0, to: 1, seq: 1, ack }));
  const packets = headers.map((header) => encodePacket(header, [bytes]));
  expect(packets.map(({ buffer }) => buffer === bytes.buffer)).toEqual([true, false]);
  expect(packets.map(decodePacket)).toEqual(headers);
  for (const packet of packets) {
    expect(decodeFrames(packet.subarray(PACKET_HEADER_BYTES))).toEqual([frame]);
  }
});

test("records survive being cut anywhere, and an absurd length is refused", () => {
  const contents = fc.array(fc.uint8Array({ minLength: 1 }));
  fc.assert(
    fc.property(contents, fc.integer({ min: 1, max: 20 }), (contents, step) => {
      const stream = Uint8Array.from(contents.flatMap((content) => [...toRecord(content)]));
      const records = [];
      const splitter = new RecordSplitter((record) => records.push(record.slice(4)));
      for (let at = 0; at < stream.length; at += step) {
        splitter.push(stream.subarray(at, at + step));
      }
      expect(records).toEqual(contents);
    }),
    { seed: 5 },
  );
  expect(() => new RecordSplitter(() => {}).push(Uint8Array.of(255, 255, 255, 255))).toThrow(
    "malformed",
  );
});

test("an invite survives mail programs, and every truncation of it is noticed", () => {
  const invite = { secret: newSecret(), addresses: ["/ip4/127.0.0.1/tcp/1", "/ip6/::1/tcp/2"] };
  const text = formatInvite(invite);
  expect(parseInvite(`\ufeff "${text.slice(0, 40)}\r\n  ${text.slice(40)}"\n`)).toEqual(invite);
  for (let length = 7; length < text.length; length++) {
    expect(() => parseInvite(text.slice(0, length))).toThrow("cut off");
  }
});

test.each([
  ["10.0.0.5", "/ip4/10.0.0.5/tcp/0"],
  [":4001", "/ip4/127.0.0.1/tcp/4001"],
  ["[::1]:9", "/ip6/::1/tcp/9"],
  ["::1", "/ip6/::1/tcp/0"],
  ["lab-3:80", "/dns/lab-3/tcp/80"],
])("the address %s is understood", (text, expected) => expect(toMultiaddr(text)).toBe(expected));

describe("over libp2p", () => {
  async function mesh(id, options) {
    const started = await startMesh(id, { listen: LOOPBACK, ...options });
    onTestFinished(() => started.stop());
    started.events = { ...quietEvents };
    return started;
  }

  test("only a node with the secret and the same version is let in", async () => {
    const secret = newSecret();
    const host = await mesh(0, { secret });
    const knock = async (options) => {
      let answer;
      await (await mesh(1, options)).join(host.addresses, {}, ({ joining }) => answer = joining);
      return answer;
    };
    await expect(knock({ secret: newSecret() })).rejects.toThrow("its secret is wrong");
    await expect(knock({ secret, version: 99 })).rejects.toThrow("another version of Skein");
    expect(host.stack.getConnections()).toEqual([]);
    expect(await knock({ secret })).toBe("welcome");
  });

  test("a plain libp2p node that skips the proof can open no stream, not even gossip's", async () => {
    const host = await mesh(0, { secret: newSecret() });
    const plain = await createLibp2p({
      transports: [tcp()],
      connectionEncrypters: [noise()],
      streamMuxers: [yamux()],
    });
    onTestFinished(() => plain.stop());
    await expect(plain.dialProtocol(multiaddr(host.addresses[0]), "/meshsub/1.2.0")).rejects
      .toThrow();
    expect(host.stack.getConnections()).toEqual([]);
  });

  test("gossipsub forwards a notice along direct peers that share one address", SLOW, async () => {
    const secret = newSecret();
    const line = await Promise.all([0, 1, 2, 3].map((id) => mesh(id, { secret })));
    const neighbours = (id) => [id - 1, id + 1].filter((other) => line[other]);
    await Promise.all(line.map((node, id) =>
      new Promise((resolve) => {
        const { pubsub } = node.stack.services;
        const isReady = () =>
          pubsub.getSubscribers("notices").length === neighbours(id).length &&
          pubsub.streamsOutbound.size === neighbours(id).length;
        pubsub.addEventListener("gossipsub:heartbeat", () => isReady() && resolve());
        for (const other of neighbours(id)) node.learn(other, line[other].addresses);
        node.setNeighbours(neighbours(id));
      })
    ));
    expect(line[1].stack.services.pubsub.direct.size).toBe(2);
    const heard = new Promise((resolve) =>
      line[3].events.gossip = (from, notice) => (resolve([from, notice]), true)
    );
    line[0].gossip({ type: "revoked", context: 4 });
    expect(await heard).toEqual([2, { type: "revoked", context: 4 }]);
  });
});

test("a node judges nobody while its first connections are made, but not beyond the grace", () => {
  vi.useFakeTimers();
  const mesh = { isDialling: true, setNeighbours() {}, dial() {} };
  const node = new LiveNode({ id: 0, nodes: [0, 1], timeoutMs: 1000, mesh, event() {} });
  const tick = vi.spyOn(node.core, "tick");
  try {
    node.start(2000);
    vi.advanceTimersByTime(1900);
    expect(tick).not.toHaveBeenCalled();
    vi.advanceTimersByTime(200);
    expect(tick).toHaveBeenCalled();
  } finally {
    vi.useRealTimers();
  }
});
