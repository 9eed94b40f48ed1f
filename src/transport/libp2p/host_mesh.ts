/** The transports of a node that runs on a host rather than in a browser. */
import { generateKeyPairFromSeed } from "@libp2p/crypto/keys";
import type { PrivateKey } from "@libp2p/interface";
import { peerIdFromPrivateKey } from "@libp2p/peer-id";
import { tcp } from "@libp2p/tcp";
import type { NodeId } from "../../wire/ids.ts";
import { MAX_CONNECTIONS } from "../../wire/limits.ts";
import { type ListenAddresses, withPort } from "../address.ts";
import { type AdmissionConfig, derive } from "./admission.ts";
import { Mesh } from "./mesh.ts";
import { nativeCrypto } from "./native_cipher.ts";
import { createStack, type Stack, type StackOptions, startStack } from "./stack.ts";

/** Where a node listens, and whom it admits. */
export interface ListenConfig extends ListenAddresses, AdmissionConfig {
  /** Whether to listen for browser tabs too, over WebSockets on another port. */
  takesTabs?: boolean;
  /** The port for WebSockets. Default: any free one. */
  tabPort?: number;
}

const crypto = nativeCrypto();

/** TCP without idle timeouts, since only the failure detector may decide that a node is silent. */
function plainTcp(): StackOptions["transports"][number] {
  return tcp({ inboundSocketInactivityTimeout: 0, outboundSocketInactivityTimeout: 0 });
}

/** The relay's key is derived from the secret, so users need to give only its host and port. */
function relayKey(secret: Uint8Array): Promise<PrivateKey> {
  return generateKeyPairFromSeed("Ed25519", derive(secret, "relay"));
}

export async function startMesh(id: NodeId, config: ListenConfig): Promise<Mesh> {
  const { secret, relay } = config;
  const transports = [plainTcp()];
  const listen = config.listen === undefined ? [] : [config.listen];
  if (config.takesTabs && config.listen !== undefined) {
    transports.push((await import("./websocket_guard.ts")).tabTransport());
    listen.push(`${withPort(config.listen, config.tabPort ?? 0)}/ws`);
  }
  if (relay === undefined) return Mesh.start(id, { crypto, ...config, listen, transports });
  const { keepAlive, relayedTransport } = await import("./relay_client.ts");
  const identity = peerIdFromPrivateKey(await relayKey(secret));
  transports.push(relayedTransport());
  if (config.listen !== undefined) listen.push(`${relay}/p2p/${identity}/p2p-circuit`);
  const mesh = await Mesh.start(id, { crypto, ...config, listen, transports });
  keepAlive(mesh.stack, ({ remotePeer }) => remotePeer.equals(identity));
  return mesh;
}

/**
 * Starts a circuit relay that admits only holders of the secret, with no limit on time or bytes.
 */
export async function startRelay(secret: Uint8Array, listen: string): Promise<Stack> {
  const { circuitRelayServer } = await import("@libp2p/circuit-relay-v2");
  const relay = circuitRelayServer({
    reservations: { maxReservations: MAX_CONNECTIONS, applyDefaultLimit: false },
    maxInboundHopStreams: MAX_CONNECTIONS,
    maxOutboundHopStreams: MAX_CONNECTIONS,
    maxOutboundStopStreams: MAX_CONNECTIONS,
  });
  const extra = { privateKey: await relayKey(secret), services: { relay } };
  const stack = await createStack({
    secret,
    crypto,
    listen: [listen],
    transports: [plainTcp()],
    extra,
  });
  await startStack(stack, [listen]);
  (await import("./relay_client.ts")).watchClients(stack);
  return stack;
}
