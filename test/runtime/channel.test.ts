import fc from "fast-check";
import { expect, onTestFinished, test, vi } from "vitest";
import { Channel } from "../../src/runtime/hosts/channel.ts";
import { acceptChannels, dialChannel } from "../../src/runtime/hosts/libp2p_channel.ts";
import { carryAsText } from "../../src/runtime/hosts/text_channel.ts";
import { LOOPBACK } from "../../src/transport/address.ts";
import { newSecret } from "../../src/transport/invite.ts";
import { startMesh } from "../../src/transport/libp2p/host_mesh.ts";
import { toBytes } from "../../src/wire/codec.ts";
import {
  CHANNEL_PIECE_BYTES,
  CHANNEL_QUEUE_BYTES,
  CHANNEL_WINDOW_PIECES,
} from "../../src/wire/limits.ts";

/** Two ends, what each has received, and the records that are on their way to each. */
function pair(timeoutMs = 1000) {
  vi.useFakeTimers();
  onTestFinished(() => void vi.useRealTimers());
  const ends = [new Channel(timeoutMs), new Channel()];
  const received = [[], []];
  const underWay = [[], []];
  const reconnect = () => {
    underWay.forEach((records) => records.length = 0);
    ends.forEach((end, at) =>
      end.attach({ write: (record) => underWay[1 - at].push(record), close() {} })
    );
  };
  const deliver = (to) => underWay[to].length > 0 && ends[to].receive(underWay[to].shift());
  const settle = () => {
    while (underWay.flat().length > 0) [0, 1].forEach(deliver);
  };
  ends.forEach((end, at) => end.onMessage = (message) => received[at].push(message));
  reconnect();
  return { ends, received, underWay, reconnect, deliver, settle };
}

test("messages arrive once and in order, however often the connection breaks", () => {
  const step = fc.tuple(
    fc.constantFrom("send", "deliver", "deliver", "break"),
    fc.nat(1),
    fc.nat(5),
  );
  fc.assert(
    fc.property(fc.array(step, { minLength: 20, maxLength: 60 }), (steps) => {
      const { ends, received, reconnect, deliver, settle } = pair();
      const sent = [[], []];
      steps.forEach(([action, end, amount], serial) => {
        if (action === "break") reconnect();
        if (action === "deliver") { for (let count = 0; count <= amount; count++) deliver(end); }
        if (action !== "send") return;
        const bytes = new Uint8Array(amount * CHANNEL_PIECE_BYTES / 2).fill(serial);
        sent[1 - end].push(bytes);
        ends[end].send(bytes);
      });
      settle();
      const summary = (all) => all.map((list) => list.map((bytes) => [bytes.length, bytes.at(-1)]));
      expect(summary(received)).toEqual(summary(sent));
    }),
    { seed: 1, numRuns: 50 },
  );
});

test("only a window is under way, and the sender hears when the other end has caught up", () => {
  const { ends: [sender], received, underWay, settle } = pair();
  settle();
  sender.onDrain = vi.fn();
  expect(sender.send(new Uint8Array(4 * CHANNEL_WINDOW_PIECES * CHANNEL_PIECE_BYTES))).toBe(false);
  expect(underWay[1]).toHaveLength(CHANNEL_WINDOW_PIECES);
  settle();
  expect([sender.onDrain.mock.calls.length, received[1].length]).toEqual([1, 1]);
});

test("an end that takes nothing in is given up before its queue passes the bound", async () => {
  const { ends: [sender] } = pair();
  const message = new Uint8Array(CHANNEL_QUEUE_BYTES / 4);
  for (let count = 0; count < 5; count++) sender.send(message);
  expect(await sender.closed).toBe("it takes nothing in");
});

test("heartbeats keep an idle channel open, and silence closes it", async () => {
  const { ends, settle } = pair(1000);
  for (const end of ends) end.isLost = (silentMs) => silentMs > end.timeoutMs;
  for (let ms = 0; ms < 10_000; ms += 100) {
    settle();
    vi.advanceTimersByTime(100);
  }
  expect(ends.map(({ isOpen }) => isOpen)).toEqual([true, true]);
  vi.advanceTimersByTime(1500);
  expect(await Promise.all(ends.map(({ closed }) => closed))).toEqual(
    Array(2).fill("it fell silent"),
  );
});

test("another version, and bytes that are no record, close a channel with the cause", async () => {
  const { ends } = pair();
  ends[0].receive(toBytes({ type: "greeting", version: 999 }));
  ends[1].receive(Uint8Array.of(0xc1, 0xff));
  expect(await ends[0].closed).toMatch(/version of Skein/);
  expect(await ends[1].closed).toBe("it sent malformed data");
});

test("as text, a channel ignores what a login script prints between its lines", () => {
  const ends = [new Channel(), new Channel()];
  onTestFinished(() => ends.forEach((end) => end.close("done")));
  const lines = [];
  carryAsText(ends[0], {
    write: (bytes) => lines.push(new TextDecoder().decode(bytes)),
    close() {},
  });
  const feed = carryAsText(ends[1], { write() {}, close() {} });
  ends[1].onMessage = vi.fn();
  ends[0].send({ text: "one\ntwo" });
  const noisy = lines.map((line) => `Welcome!\r\n$ ${line.replace("\n", "\r\n")}`).join("");
  for (const byte of new TextEncoder().encode(noisy)) feed(Uint8Array.of(byte));
  expect(ends[1].onMessage.mock.calls).toEqual([[{ text: "one\ntwo" }]]);
});

test.each([true, false])(
  "over libp2p, with resumes: %s, a connection is reset",
  async (resumes) => {
    const secret = newSecret();
    const meshes = await Promise.all(
      [{ listen: LOOPBACK }, {}].map((config) => startMesh(0, { ...config, secret })),
    );
    onTestFinished(() => Promise.all(meshes.map((mesh) => mesh.stop())));
    await acceptChannels(meshes[0], (echo) => echo.onMessage = (message) => echo.send(message));
    const channel = await dialChannel(meshes[1], meshes[0].addresses, { resumes });
    const echoes = [];
    channel.onMessage = (count) => {
      echoes.push(count);
      if (count === 40) return channel.close("all have come");
      channel.send(count + 1);
      if (count % 10 !== 0) return;
      for (const connection of meshes[count / 10 % 2].stack.getConnections()) {
        connection.abort(new Error("Reset"));
      }
    };
    channel.send(1);
    expect(await channel.closed).toBe(resumes ? "all have come" : "its connection closed");
    expect(echoes).toEqual(Array.from({ length: resumes ? 40 : 10 }, (_, at) => at + 1));
  },
);
