/** Dialling and listening through a relay. */
import { circuitRelayTransport } from "@libp2p/circuit-relay-v2";
import type { Connection, Libp2p, Listener } from "@libp2p/interface";
import { abortAfter } from "../../wire/deadline.ts";
import {
  DIAL_TIMEOUT_MS,
  MAX_CONNECTIONS,
  RELAY_KEEP_ALIVE_MS,
  RELAY_SILENCE_MS,
} from "../../wire/limits.ts";

const RETRY_MS = 1000;

type Factory = ReturnType<typeof circuitRelayTransport>;

export function relayedTransport(): Factory {
  return (components) => {
    const transport = circuitRelayTransport({
      maxInboundStopStreams: MAX_CONNECTIONS,
      maxOutboundStopStreams: MAX_CONNECTIONS,
      reservationCompletionTimeout: DIAL_TIMEOUT_MS,
    })(components);
    const createListener = transport.createListener.bind(transport);
    transport.createListener = (options) => persistent(createListener(options));
    return transport;
  };
}

/**
 * Makes a listener renew its reservation at the relay. A reservation ends with its connection, and
 * libp2p does not renew one at a relay that was given by address.
 */
function persistent(listener: Listener): Listener {
  const listen = listener.listen.bind(listener);
  let timer: ReturnType<typeof setTimeout> | undefined;
  let isClosed = false;
  listener.addEventListener("close", () => {
    isClosed = true;
    clearTimeout(timer);
  });
  listener.listen = async (address) => {
    await listen(address);
    const renew = (afterMs: number): void => {
      clearTimeout(timer);
      if (isClosed || listener.getAddrs().length > 0) return;
      timer = setTimeout(() => listen(address).catch(() => renew(RETRY_MS)), afterMs);
    };
    listener.addEventListener("listening", () => renew(0));
  };
  return listener;
}

/** Nobody serves this protocol. The refusal is enough to show that the connection works. */
const PROBE_PROTOCOL = "/skein/keep-alive";

/**
 * A NAT forgets an idle flow within minutes, and then drops its packets silently. So the
 * connections that `isWatched` picks are probed regularly, and closed if no answer comes. The node
 * then makes a new reservation at the relay.
 */
export function keepAlive(stack: Libp2p, isWatched: (connection: Connection) => boolean): void {
  const probe = (connection: Connection): Promise<unknown> =>
    abortAfter(
      RELAY_SILENCE_MS,
      (signal) =>
        connection.newStream(PROBE_PROTOCOL, { signal, negotiateFully: true }).catch(() => {
          if (signal.aborted) connection.abort(new Error("The relay's connection is silent"));
        }),
    );
  const timer = setInterval(
    () => stack.getConnections().filter(isWatched).forEach(probe),
    RELAY_KEEP_ALIVE_MS,
  );
  stack.addEventListener("stop", () => clearInterval(timer));
}

/**
 * Closes a relay's dead and outdated connections. The relay forwards over a node's oldest
 * connection, so a dead one would make the node unreachable.
 */
export function watchClients(relay: Libp2p): void {
  keepAlive(relay, () => true);
  relay.addEventListener("connection:open", ({ detail: newest }) => {
    for (const other of relay.getConnections(newest.remotePeer)) {
      const isStale = newest.timeline.open - other.timeline.open > RELAY_SILENCE_MS;
      if (isStale) other.abort(new Error("The node has connected again"));
    }
  });
}
