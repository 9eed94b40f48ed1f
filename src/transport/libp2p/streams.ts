/** Opens and closes the one stream that a link uses on a connection. */
import type { Connection, Stream } from "@libp2p/interface";
import { multiaddr } from "@multiformats/multiaddr";
import { abortAfter } from "../../wire/deadline.ts";
import { messageOf } from "../../wire/errors.ts";
import { DIAL_TIMEOUT_MS } from "../../wire/limits.ts";
import { isLoopback, isRelayed, isWebSocket } from "../address.ts";
import type { Stack } from "./stack.ts";

export const PROTOCOL = "/skein/link/1";

/**
 * The next address is tried after this long, since one that drops packets takes far longer to fail.
 */
const STAGGER_MS = 300;

export interface PeerStream {
  connection: Connection;
  stream: Stream;
  isOutbound: boolean;
}

/**
 * The addresses that this node can dial, best first. Browsers use WebSockets, and others plain TCP.
 */
function dialable(addresses: string[]): string[] {
  const cost = (address: string): number => isRelayed(address) ? 2 : Number(isLoopback(address));
  const isBrowser = "document" in globalThis;
  return addresses.filter((address) => isWebSocket(address) === isBrowser).sort((a, b) =>
    cost(a) - cost(b)
  );
}

/** Opens a stream to whichever of the addresses answers first. */
export function openStream(
  stack: Stack,
  addresses: string[],
  protocol = PROTOCOL,
): Promise<PeerStream> {
  const waiting = dialable(addresses);
  const count = waiting.length;
  const { promise, resolve, reject } = Promise.withResolvers<PeerStream>();
  const errors: unknown[] = [];
  // Even with `force`, concurrent dials to one peer id can return the same connection. They must
  // then share one stream.
  const streams = new Map<Connection, Promise<PeerStream>>();
  const connect = async (address: string, signal: AbortSignal): Promise<PeerStream> => {
    const connection = await stack.dial(multiaddr(address), { force: true, signal });
    if (!streams.has(connection)) streams.set(connection, streamOn(connection, protocol, signal));
    return streams.get(connection)!;
  };
  let winner: PeerStream | undefined;
  let timer: ReturnType<typeof setTimeout> | undefined;
  const tryNext = (): void => {
    clearTimeout(timer);
    const address = waiting.shift();
    if (errors.length === count) {
      reject(new AggregateError(errors, errors.map(messageOf).join("; ") || "No address"));
    }
    if (address === undefined || winner !== undefined) return;
    if (waiting.length > 0) timer = setTimeout(tryNext, STAGGER_MS);
    abortAfter(DIAL_TIMEOUT_MS, (signal) => connect(address, signal)).then((peerStream) => {
      resolve(winner ??= peerStream);
      if (peerStream !== winner) close(peerStream);
    }, (error) => {
      errors.push(error);
      tryNext();
    });
  };
  tryNext();
  return promise;
}

async function streamOn(
  connection: Connection,
  protocol: string,
  signal: AbortSignal,
): Promise<PeerStream> {
  try {
    const stream = await connection.newStream(protocol, { signal });
    return { connection, stream, isOutbound: true };
  } catch (error) {
    connection.abort(error as Error);
    throw error;
  }
}

/**
 * Closes a connection, or else aborts it: libp2p leaves the socket open if the peer takes no more
 * data.
 */
export function close({ connection }: Pick<PeerStream, "connection">): void {
  if (connection.status === "open") connection.close().catch((error) => connection.abort(error));
}

/** Whether nothing listens at any of the addresses, as opposed to their being silent. */
export function isRefusal(error: unknown): boolean {
  if (error instanceof AggregateError) {
    return error.errors.length > 0 && error.errors.every(isRefusal);
  }
  return /ECONNREFUSED|NO_RESERVATION/.test(messageOf(error));
}
