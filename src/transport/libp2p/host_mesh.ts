/** The transports of a node that runs on a host rather than in a browser. */
import { generateKeyPairFromSeed } from "@libp2p/crypto/keys";
import type { PrivateKey } from "@libp2p/interface";
import { peerIdFromPrivateKey } from "@libp2p/peer-id";
import { tcp } from "@libp2p/tcp";
import type { NodeId } from "../../wire/ids.ts";
import { MAX_CONNECTIONS } from "../../wire/limits.ts";
import { type ListenAddresses, withPort } from "../address.ts";
import { derive } from "./admission.ts";
import { Mesh } from "./mesh.ts";
import { createStack, type Stack, type StackOptions, startStack } from "./stack.ts";

export interface ListenConfig extends ListenAddresses {
  secret: Uint8Array;
  partnerSecrets?: Uint8Array[];
  /** Also listens for WebSockets, on another port. */
  takesTabs?: boolean;
  /** That port. Default: any. */
  tabPort?: number;
  version?: number;
}

/** Silence is for the detector to judge, so no socket may time out. */
function plainTcp(): StackOptions["transports"][number] {
  return tcp({ inboundSocketInactivityTimeout: 0, outboundSocketInactivityTimeout: 0 });
}

/** It follows from the secret, so a relay is named by its host and port alone. */
function relayKey(secret: Uint8Array): Promise<PrivateKey> {
  return generateKeyPairFromSeed("Ed25519", derive(secret, "relay"));
}

export async function startMesh(id: NodeId, door: ListenConfig): Promise<Mesh> {
  const { secret, partnerSecrets: guestSecrets, announce, relay, version } = door;
  const transports = [plainTcp()];
  const listen = door.listen === undefined ? [] : [door.listen];
  if (door.takesTabs && door.listen !== undefined) {
    transports.push((await import("./websocket_guard.ts")).tabTransport());
    listen.push(`${withPort(door.listen, door.tabPort ?? 0)}/ws`);
  }
  if (relay !== undefined) {
    transports.push((await import("./relay_client.ts")).relayedTransport());
    const identity = peerIdFromPrivateKey(await relayKey(secret));
    if (door.listen !== undefined) listen.push(`${relay}/p2p/${identity}/p2p-circuit`);
  }
  const mesh = await Mesh.start(id, {
    secret,
    partnerSecrets: guestSecrets,
    listen,
    transports,
    announce,
    version,
  });
  if (relay !== undefined) {
    const identity = peerIdFromPrivateKey(await relayKey(secret));
    (await import("./relay_client.ts")).keepAlive(
      mesh.stack,
      ({ remotePeer }) => remotePeer.equals(identity),
    );
  }
  return mesh;
}

/** A circuit relay that admits only the holders of the secret, and limits them in nothing. */
export async function startRelay(secret: Uint8Array, listen: string): Promise<Stack> {
  const { circuitRelayServer } = await import("@libp2p/circuit-relay-v2");
  const relay = circuitRelayServer({
    reservations: { maxReservations: MAX_CONNECTIONS, applyDefaultLimit: false },
    maxInboundHopStreams: MAX_CONNECTIONS,
    maxOutboundHopStreams: MAX_CONNECTIONS,
    maxOutboundStopStreams: MAX_CONNECTIONS,
  });
  const extra = { privateKey: await relayKey(secret), services: { relay } };
  const stack = await createStack({ secret, listen: [listen], transports: [plainTcp()], extra });
  await startStack(stack, [listen]);
  (await import("./relay_client.ts")).watchClients(stack);
  return stack;
}
