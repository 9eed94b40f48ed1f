/** Dialling and listening through a relay. */
import { circuitRelayTransport } from "@libp2p/circuit-relay-v2";
import type { Listener } from "@libp2p/interface";
import { DIAL_TIMEOUT_MS, MAX_CONNECTIONS } from "../wire/limits.ts";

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

/** A reservation ends with its connection, and libp2p makes no other at a relay that was named. */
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
