// A lane's port and its bytes on the wire, with real sockets on loopback.
import { execFileSync } from "node:child_process";
import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { readdirSync, readFileSync } from "node:fs";
import net from "node:net";
import { join } from "node:path";
import tls from "node:tls";
import { expect, onTestFinished, test } from "vitest";
import { BROKEN } from "../../src/transport/lanes/sockets.ts";
import { TlsNetwork } from "../../src/transport/lanes/tls_network.ts";
import { TlsSockets } from "../../src/transport/lanes/tls_sockets.ts";
import { MAX_LANE_CALLERS } from "../../src/wire/limits.ts";
import { temporaryFolder } from "../support/processes.ts";

const ID = 7;
const SECRET = "a payload that nobody else may read. ";

function newNetwork(host = "127.0.0.1") {
  const network = new TlsNetwork((call) => call());
  network.addresses = { own: host, of: () => host };
  expect(network.obstacle()).toBeUndefined();
  onTestFinished(() => network.cancel(ID));
  return network;
}

function keep(network, resolve) {
  const handles = [];
  onTestFinished(() => handles.forEach((handle) => network.free(handle)));
  return (outcome) =>
    resolve(typeof outcome === "string" ? outcome : (handles.push(outcome), outcome));
}

function offer(host) {
  const network = newNetwork(host);
  const { promise: accepted, resolve } = Promise.withResolvers();
  return { network, accepted, ...network.listen(ID, keep(network, resolve)) };
}

function call({ port, key }, id = ID, host = undefined) {
  const network = newNetwork(host);
  return new Promise((resolve) => network.connect(id, 0, { port, key }, keep(network, resolve)));
}

async function serve(server) {
  await once(server.listen(0, "127.0.0.1"), "listening");
  onTestFinished(() => void server.close());
  return server.address().port;
}

/** Passes bytes on to `port`. `change` sees those of the caller. */
const proxy = (port, change) =>
  serve(net.createServer((caller) => {
    const listener = net.connect(port, "127.0.0.1").on("error", () => {});
    caller.on("data", (bytes) => listener.write(change(bytes))).on("error", () => {});
    caller.on("close", () => listener.destroy());
    listener.pipe(caller);
  }));

/** Writes each text at one end. Resolves to what the other end reads before any error. */
function transfer(from, to, texts, keyRecords = undefined) {
  const { promise, resolve } = Promise.withResolvers();
  const into = new Uint8Array(65_536);
  let text = "";
  const poll = () => {
    while (sockets.poll());
    sockets.wakeWhenReady();
  };
  const sockets = new TlsSockets(() => queueMicrotask(poll), keyRecords);
  const writer = sockets.open(from, {});
  const reader = sockets.open(to, {
    readable() {
      const count = reader.read(into);
      text += new TextDecoder().decode(into.subarray(0, Math.max(count, 0)));
      if (count !== BROKEN && text.length < texts.join("").length) return;
      reader.close();
      resolve(text);
    },
  });
  for (const one of texts) writer.write(new TextEncoder().encode(one));
  reader.startReading();
  return promise;
}

test("a capture of a lane holds neither the payload nor the key", async () => {
  const { port, key, accepted } = offer();
  const captured = [];
  const caller = await call({
    port: await proxy(port, (bytes) => (captured.push(bytes), bytes)),
    key,
  });
  const texts = [SECRET, SECRET.repeat(1000)];
  expect(await transfer(caller, await accepted, texts)).toBe(texts.join(""));
  const capture = Buffer.concat(captured);
  expect(capture.length).toBeGreaterThan(texts[1].length);
  expect(capture.includes(SECRET.slice(0, 8))).toBe(false);
  expect(capture.includes(Buffer.from(key.subarray(0, 8)))).toBe(false);
});

test("a changed byte breaks the lane, and is never delivered", async () => {
  const { port, key, accepted } = offer();
  let isChanging = false;
  const change = (bytes) => (isChanging && (bytes[20] ^= 1), bytes);
  const ends = [await call({ port: await proxy(port, change), key }), await accepted];
  isChanging = true;
  expect(await transfer(...ends, [SECRET])).toBe("");
});

test("a lane goes on through changes of its key", async () => {
  const { port, key, accepted } = offer();
  let bytes = 0;
  const caller = await call({
    port: await proxy(port, (part) => (bytes += part.length, part)),
    key,
  });
  const [listener, before] = [await accepted, bytes];
  expect(await transfer(caller, listener, Array(100).fill("x"), 2)).toBe("x".repeat(100));
  // A record adds 22 bytes, and a change of key is a record of 5.
  expect(bytes - before).toBe(100 * 23 + 49 * 27);
});

test.each([100, 5000])(
  "a change of key waits for room in a full socket, in writes of %i bytes",
  async (length) => {
    const { accepted, ...credentials } = offer();
    const ends = [await call(credentials), await accepted];
    const { promise: whole, resolve, reject } = Promise.withResolvers();
    const poll = () => {
      while (sockets.poll());
      sockets.wakeWhenReady();
    };
    const sockets = new TlsSockets(() => queueMicrotask(poll), 1);
    const [bytes, into] = [new Uint8Array(length), new Uint8Array(65_536)];
    let [written, read, total] = [0, 0, Infinity];
    const write = () => {
      for (let count; (count = writer.write(written < total ? bytes : new Uint8Array())) !== 0;) {
        if (count === BROKEN) return reject(new Error(`The lane broke after ${written} bytes`));
        written += count;
      }
    };
    const writer = sockets.open(ends[0], { writable: write });
    const reader = sockets.open(ends[1], {
      readable() {
        const count = reader.read(into);
        if (count !== BROKEN && (read += count) < total) return;
        for (const socket of [reader, writer]) socket.close();
        resolve(read);
      },
    });
    // Nothing is read until the socket is full, and then a quarter as much again must follow.
    write();
    total = written + length * Math.ceil(written / length / 4);
    reader.startReading();
    expect(await whole).toBe(total);
  },
);

test("strangers get nothing from the port, and do not keep the right caller out", async () => {
  const { port, key, accepted } = offer();
  const descriptors = () => readdirSync("/proc/self/fd").length;
  const before = descriptors();
  const stranger = (bytes) => {
    const socket = net.connect(port, "127.0.0.1").on("error", () => {});
    const answer = [];
    socket.on("data", (part) => answer.push(part)).write(bytes);
    onTestFinished(() => void socket.destroy());
    return new Promise((resolve) => socket.on("close", () => resolve(Buffer.concat(answer))));
  };
  const handshake = Buffer.from([22, 3, 1, 0, 200]);
  for (
    const bytes of [
      "GET / HTTP/1.1\r\n\r\n",
      randomBytes(70_000),
      Buffer.concat([handshake, randomBytes(200)]),
    ]
  ) {
    // At most a TLS alert.
    expect((await stranger(bytes)).length).toBeLessThanOrEqual(7);
  }
  await once(tls.connect({ port, host: "127.0.0.1", rejectUnauthorized: false }), "error");
  expect(await call({ port, key: randomBytes(32) })).toMatch(/handshake failed/);
  expect(await call({ port, key }, ID + 1)).toMatch(/handshake failed/);
  const silent = Array.from({ length: 3 * MAX_LANE_CALLERS }, () => stranger(handshake));
  await Promise.all(silent.slice(0, MAX_LANE_CALLERS));
  const caller = await call({ port, key });
  expect(await transfer(caller, await accepted, [SECRET])).toBe(SECRET);
  // The port closes with the last offer, so the key serves only once.
  expect((await Promise.all(silent)).flatMap((answer) => [...answer])).toEqual([]);
  expect(await call({ port, key })).toMatch(/refused/);
  expect(descriptors()).toBeLessThanOrEqual(before + 2);
});

test("a listener that has a certificate in place of the key is refused", async () => {
  const file = join(temporaryFolder(), "both.pem");
  const args = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=localhost";
  execFileSync("openssl", [...args.split(" "), "-keyout", file, "-out", file], { stdio: "ignore" });
  const pem = readFileSync(file, "utf8");
  const port = await serve(
    tls.createServer({ key: pem, cert: pem }).on("tlsClientError", () => {}),
  );
  expect(await call({ port, key: randomBytes(32) })).toMatch(/handshake failed/);
});

test("after a shutdown, only what had arrived can be read", async () => {
  const { network, accepted, ...credentials } = offer();
  const ends = [await call(credentials), await accepted];
  const write = (text) =>
    new TlsSockets(() => {}).open(ends[0], {}).write(new TextEncoder().encode(text));
  write("early");
  network.shutDown(ends[1]);
  expect(await transfer(...ends, ["late", "later than that"])).toBe("early");
});
