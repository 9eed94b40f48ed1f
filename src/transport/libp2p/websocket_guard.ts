/**
 * libp2p's WebSocket transport, hardened against clients that have not yet proved the secret.
 * Unguarded, its listener crashes the process on a damaged frame, accepts frames of 100 MiB, and
 * neither counts nor times out a socket until it has become a WebSocket. It has no options for
 * these, so this file uses its private members. test/transport/websocket_guard.test.ts checks that
 * they still exist.
 */
import type { EventEmitter } from "node:events";
import type { IncomingMessage } from "node:http";
import type { Server, Socket } from "node:net";
import type { CreateListenerOptions, Listener, MultiaddrConnection } from "@libp2p/interface";
import { webSockets } from "@libp2p/websockets";
import { DIAL_TIMEOUT_MS, MAX_UNADMITTED_CONNECTIONS } from "../../wire/limits.ts";

interface ListenerInternals extends Listener {
  server: Server;
  wsServer: { options: { maxPayload: number } };
  onWsServerConnection(webSocket: EventEmitter, request: IncomingMessage): void;
}

/** A WebSocket message carries at most one Noise message, which has up to 64 KiB. */
const MAX_PAYLOAD_BYTES = 128 * 1024;

export function tabTransport(): ReturnType<typeof webSockets> {
  return (components) => {
    const transport = webSockets()(components);
    const create = transport.createListener.bind(transport);
    transport.createListener = (options) => guardedListener(create, options);
    return transport;
  };
}

function guardedListener(
  create: (options: CreateListenerOptions) => Listener,
  options: CreateListenerOptions,
): Listener {
  const deadlines = new Map<Socket, ReturnType<typeof setTimeout>>();
  const release = (socket: Socket): void => {
    clearTimeout(deadlines.get(socket));
    deadlines.delete(socket);
  };
  /**
   * The socket being accepted. The listener calls `upgradeInbound` inside `onWsServerConnection`.
   */
  let arriving: Socket;
  const upgradeInbound = async (connection: MultiaddrConnection, how: never): Promise<void> => {
    const socket = arriving;
    // libp2p aborts with the close code 1006, which a WebSocket may not send, so the socket would
    // stay open.
    connection.addEventListener("close", ({ error }) => error && socket.destroy());
    await options.upgrader.upgradeInbound(connection, how);
    release(socket);
  };
  const upgrader = { upgradeInbound } as CreateListenerOptions["upgrader"];
  const listener = create({ ...options, upgrader }) as ListenerInternals;
  listener.wsServer.options.maxPayload = MAX_PAYLOAD_BYTES;
  listener.server.on("connection", (socket) => {
    if (deadlines.size >= MAX_UNADMITTED_CONNECTIONS) return void socket.destroy();
    deadlines.set(socket, setTimeout(() => socket.destroy(), DIAL_TIMEOUT_MS));
    socket.on("close", () => release(socket));
  });
  const accept = listener.onWsServerConnection.bind(listener);
  listener.onWsServerConnection = (webSocket, request) => {
    // The WebSocket closes itself after an error.
    webSocket.on("error", () => {});
    arriving = request.socket;
    accept(webSocket, request);
  };
  const close = listener.close.bind(listener);
  listener.close = () => {
    for (const socket of deadlines.keys()) socket.destroy();
    return close();
  };
  return listener;
}
