// Ping-pong between two processes over raw TCP, or a libp2p stream with its default settings.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { type AddressInfo, connect, createServer, type Socket } from "node:net";
import process from "node:process";
import { yamux } from "@chainsafe/libp2p-yamux";
import { noise } from "@chainsafe/libp2p-noise";
import type { Stream } from "@libp2p/interface";
import { tcp } from "@libp2p/tcp";
import { multiaddr } from "@multiformats/multiaddr";
import { createLibp2p } from "libp2p";
import { microseconds } from "../timing.ts";

interface Pipe {
  send(bytes: Uint8Array): unknown;
  listen(arrived: (length: number) => void): void;
}

const [kind, address] = Deno.args;
const [SMALL, LARGE] = [new Uint8Array(8), new Uint8Array(2 ** 20)];

const ofSocket = (socket: Socket): Pipe => ({
  send: (bytes) => socket.write(bytes),
  listen: (arrived) => socket.setNoDelay().on("data", ({ length }) => arrived(length)),
});
const ofStream = (stream: Stream): Pipe => ({
  send: (bytes) => stream.send(bytes),
  listen: (arrived) => stream.addEventListener("message", ({ data }) => arrived(data.byteLength)),
});

/** The second process dials the first. */
async function open(): Promise<Pipe> {
  const start = (where: string): unknown =>
    spawn(process.execPath, [
      "run",
      "-A",
      "--node-modules-dir=manual",
      import.meta.filename!,
      kind,
      where,
    ], { stdio: "inherit" });
  if (kind === "tcp") {
    if (address) return ofSocket(connect(Number(address), "127.0.0.1"));
    const server = createServer().listen(0, "127.0.0.1");
    await once(server, "listening");
    start(String((server.address() as AddressInfo).port));
    return ofSocket((await once(server, "connection"))[0]);
  }
  const node = await createLibp2p({
    addresses: { listen: ["/ip4/127.0.0.1/tcp/0"] },
    transports: [tcp()],
    connectionEncrypters: [noise()],
    streamMuxers: [yamux()],
  });
  if (address) return ofStream(await node.dialProtocol(multiaddr(address), "/bench"));
  const { promise, resolve } = Promise.withResolvers<Stream>();
  await node.handle("/bench", (stream) => resolve(stream));
  start(String(node.getMultiaddrs()[0]));
  return ofStream(await promise);
}

const pipe = await open();
let [got, onWhole] = [0, (_: Uint8Array): unknown => undefined];
pipe.listen((length) => {
  got += length;
  const whole = got === SMALL.length ? SMALL : got === LARGE.length ? LARGE : undefined;
  if (whole === undefined) return;
  got = 0;
  onWhole(whole);
});
if (address) {
  const roundTrip = (bytes: Uint8Array): Promise<number> =>
    microseconds(async (count) => {
      while (count-- > 0) await new Promise((resolve) => (onWhole = resolve, pipe.send(bytes)));
    });
  const latency = await roundTrip(SMALL) / 2;
  console.log(JSON.stringify({ latency, bandwidth: 2 * LARGE.length / await roundTrip(LARGE) }));
  process.kill(Deno.ppid);
  Deno.exit();
}
onWhole = pipe.send;
