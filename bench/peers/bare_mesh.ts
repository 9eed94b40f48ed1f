/**
 * Deno processes, each joined to every other by a lane's TLS socket, and a loop that polls them.
 * There is no matching, send log, promise or libp2p, so what runs on it shows the least that
 * Skein could cost.
 */
import { fork } from "node:child_process";
import { once } from "node:events";
import process from "node:process";
import { BROKEN, type Credentials, type LaneSocket } from "../../src/transport/lanes/sockets.ts";
import { TlsNetwork } from "../../src/transport/lanes/tls_network.ts";
import { TlsSockets } from "../../src/transport/lanes/tls_sockets.ts";
import { coreYielder } from "../../src/transport/native.ts";
import { NO_BYTES } from "../../src/wire/bytes.ts";
import type { LaneHandle } from "../../src/wire/messages.ts";

const PIECE_BYTES = 65_536;

const yieldCore = coreYielder()!;
let wake = (): void => {};
const sockets = new TlsSockets(() => wake());
let unfinished = 0;

/** The socket to another process, and what is still to be sent and received on it. */
export class Peer {
  isDead = false;
  private readonly socket: LaneSocket;
  private outgoing = NO_BYTES;
  private incoming = NO_BYTES;

  constructor(handle: LaneHandle) {
    const events = { readable: () => this.read(), writable: () => this.write() };
    this.socket = sockets.open(handle, events);
    this.socket.startReading();
  }

  send(bytes: Uint8Array): void {
    this.outgoing = bytes;
    unfinished++;
    this.write();
  }

  receive(into: Uint8Array): void {
    this.incoming = into;
    unfinished++;
  }

  private write(): void {
    do {
      const { outgoing } = this;
      const isLast = outgoing.length <= PIECE_BYTES;
      const written = this.socket.write(isLast ? outgoing : outgoing.subarray(0, PIECE_BYTES));
      if (written === BROKEN) return this.close();
      if (written === 0) return;
      this.outgoing = isLast ? NO_BYTES : outgoing.subarray(written);
    } while (this.outgoing !== NO_BYTES);
    unfinished--;
  }

  private read(): void {
    const { incoming } = this;
    if (incoming === NO_BYTES) return;
    const read = this.socket.read(incoming);
    if (read === BROKEN) return this.close();
    this.incoming = read === incoming.length ? NO_BYTES : incoming.subarray(read);
    if (this.incoming === NO_BYTES) unfinished--;
  }

  private close(): void {
    this.isDead = true;
    this.socket.close();
    unfinished -= Number(this.incoming !== NO_BYTES) + Number(this.outgoing !== NO_BYTES);
    this.incoming = this.outgoing = NO_BYTES;
  }
}

/** Polls until every send and receive is done, or its peer is dead. */
export function finish(): void {
  while (unfinished > 0) {
    const before = unfinished;
    sockets.poll();
    if (unfinished === before) yieldCore();
  }
}

/** Sleeps until a socket is ready. */
export function sleep(): Promise<void> {
  return new Promise((resolve) => {
    wake = resolve;
    sockets.wakeWhenReady();
  });
}

type Offer = Credentials & { from: number; to: number };

/** Starts the processes, passes their offers on, and ends them when the first has ended. */
async function supervise(size: number): Promise<never> {
  const start = (_: unknown, rank: number): ReturnType<typeof fork> =>
    fork(process.argv[1], Deno.args, { env: { ...process.env, RANK: String(rank) } });
  const children = Array.from({ length: size }, start);
  const pass = (offer: Offer): unknown => children[offer.to].send(offer);
  for (const child of children) child.on("message", pass);
  await once(children[0], "exit");
  for (const child of children) child.kill("SIGKILL");
  Deno.exit();
}

/**
 * Runs this program again in `size` processes, in which it returns. A process's own place in
 * `peers` is empty.
 */
export async function mesh(size: number): Promise<{ rank: number; peers: Peer[] }> {
  if (process.env.RANK === undefined) await supervise(size);
  const rank = Number(process.env.RANK);
  process.on("disconnect", () => Deno.exit());
  const network = new TlsNetwork((call) => call());
  network.addresses = { own: "127.0.0.1", of: () => "127.0.0.1" };
  if (network.obstacle()) throw new Error(network.obstacle());
  const handles = Array.from({ length: size }, () => Promise.withResolvers<LaneHandle | string>());
  process.on("message", ({ from, port, key }: Offer) => {
    const credentials = { port, key: Uint8Array.from(Object.values(key)) };
    network.connect(from * size + rank, from, credentials, handles[from].resolve);
  });
  for (let to = rank + 1; to < size; to++) {
    process.send!({ ...network.listen(rank * size + to, handles[to].resolve), from: rank, to });
  }
  const peers: Peer[] = [];
  for (const [other, { promise }] of handles.entries()) {
    if (other === rank) continue;
    const handle = await promise;
    if (typeof handle === "string") throw new Error(handle);
    peers[other] = new Peer(handle);
  }
  return { rank, peers };
}
