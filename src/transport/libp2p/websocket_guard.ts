/**
 * libp2p's WebSocket transport, guarded for callers that have proved nothing yet. By itself its
 * listener throws a damaged frame at the whole process, takes frames of 100 MiB, and neither counts
 * nor times a socket until it has become a WebSocket. It has no options for these, so this file uses
 * its private members, and test/transport/websocket_guard.test.ts shows whether they are still there.
 */
import type { EventEmitter } from "node:events";
import type { IncomingMessage } from "node:http";
import type { Server, Socket } from "node:net";
import type { CreateListenerOptions, Listener, MultiaddrConnection } from "@libp2p/interface";
import { webSockets } from "@libp2p/websockets";
import { DIAL_TIMEOUT_MS, MAX_UNADMITTED_CONNECTIONS } from "../../wire/limits.ts";

interface Insides extends Listener {
  server: Server;
  wsServer: { options: { maxPayload: number } };
  onWsServerConnection(webSocket: EventEmitter, request: IncomingMessage): void;
}

/** A WebSocket message carries at most one of Noise's, which has up to 64 KiB. */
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
  /** The listener calls `upgradeInbound` from within `onWsServerConnection`. */
  let arriving: Socket;
  const upgradeInbound = async (connection: MultiaddrConnection, how: never): Promise<void> => {
    const socket = arriving;
    // An abort sends the close code 1006, which no WebSocket may send, so the socket would stay.
    connection.addEventListener("close", ({ error }) => error && socket.destroy());
    await options.upgrader.upgradeInbound(connection, how);
    release(socket);
  };
  const upgrader = { upgradeInbound } as CreateListenerOptions["upgrader"];
  const listener = create({ ...options, upgrader }) as Insides;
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
