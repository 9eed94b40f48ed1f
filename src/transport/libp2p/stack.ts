import { yamux } from "@chainsafe/libp2p-yamux";
import { type GossipSub, gossipsub, StrictNoSign } from "@libp2p/gossipsub";
import { identify } from "@libp2p/identify";
import type { Libp2p } from "@libp2p/interface";
import { createLibp2p, type Libp2pOptions } from "libp2p";
import { messageOf, SkeinError } from "../../wire/errors.ts";
import {
  CONNECTION_BUFFER_BYTES,
  DIAL_TIMEOUT_MS,
  LINK_WINDOW_BYTES,
  MAX_CONNECTIONS,
  MAX_UNADMITTED_CONNECTIONS,
  PEER_RECORD_MS,
} from "../../wire/limits.ts";
import { describeAddress, isRelayed } from "../address.ts";
import { admission, type AdmissionConfig } from "./admission.ts";

/**
 * A libp2p node. `direct` is the set of peers to which gossipsub sends every message. It is a
 * public field of gossipsub's class, which reads it on every publish and forward.
 */
export type Stack = Libp2p<{ pubsub: GossipSub & { direct: Set<string> } }>;

export interface StackOptions extends AdmissionConfig {
  listen: string[];
  transports: NonNullable<Libp2pOptions["transports"]>;
  /** Where others reach this node, if not where it listens. Port 0 means the port it listens on. */
  announce?: string;
  /** For a relay, which has a fixed identity and a service of its own. */
  extra?: Pick<Libp2pOptions, "privateKey" | "services">;
}

/** A libp2p node without the defaults that suit an open network but harm a program or pool. */
export async function createStack(options: StackOptions): Promise<Stack> {
  const { listen, transports, extra } = options;
  const windowBytes = 4 * LINK_WINDOW_BYTES;
  const node = await createLibp2p({
    start: false,
    addresses: { listen },
    privateKey: extra?.privateKey,
    transports,
    // Only the failure detector may decide that a node is silent.
    connectionMonitor: { enabled: false },
    connectionEncrypters: [admission(options)],
    streamMuxers: [yamux({
      enableKeepAlive: false,
      // On a connection to a relay, each peer is a stream.
      maxInboundStreams: MAX_CONNECTIONS,
      maxOutboundStreams: MAX_CONNECTIONS,
      streamOptions: { initialStreamWindowSize: windowBytes, maxStreamWindowSize: windowBytes },
    })],
    // Many members may share one address, and arrive at the same moment.
    connectionManager: {
      maxConnections: MAX_CONNECTIONS,
      inboundConnectionThreshold: MAX_CONNECTIONS,
      maxIncomingPendingConnections: MAX_UNADMITTED_CONNECTIONS,
      maxDialQueueLength: MAX_CONNECTIONS,
      dialTimeout: DIAL_TIMEOUT_MS,
      addressDialTimeout: DIAL_TIMEOUT_MS,
      inboundUpgradeTimeout: DIAL_TIMEOUT_MS,
    },
    connectionGater: { denyDialMultiaddr: () => false },
    services: {
      ...extra?.services,
      // Gossip starts on a connection only after identify succeeds, and identify is tried only
      // once.
      identify: identify({ timeout: DIAL_TIMEOUT_MS }),
      pubsub: gossipsub({
        // Only members can connect, so signatures are needless. A notice's bytes are its id, so the
        // same notice from two publishers counts once.
        globalSignaturePolicy: StrictNoSign,
        msgIdFn: (message) => message.data,
        allowPublishToZeroTopicPeers: true,
        ignoreDuplicatePublishError: true,
        maxOutboundBufferSize: CONNECTION_BUFFER_BYTES,
        scoreParams: { IPColocationFactorWeight: 0, behaviourPenaltyWeight: 0, retainScore: 0 },
        // Gossipsub builds no mesh of its own, which would keep the peers that it picks in the store.
        D: 0,
        Dlo: 0,
        Dhi: 0,
        Dout: 0,
        Dscore: 0,
        // The direct peers carry the notices, so gossipsub's own heartbeat can be rare. Each one
        // wakes an idle node.
        heartbeatInterval: 5000,
        directConnectTicks: Number.MAX_SAFE_INTEGER,
      }),
    },
  });
  forgetPastPeers(node);
  return node as unknown as Stack;
}

/**
 * Deletes a peer from libp2p's store once it is no longer connected, since nodes are dialled by
 * address. That has to wait a little: libp2p reads the record to tell gossipsub of the disconnection.
 */
function forgetPastPeers(node: Libp2p): void {
  const timers = new Map<string, ReturnType<typeof setTimeout>>();
  node.addEventListener("peer:disconnect", ({ detail: peer }) => {
    const forget = (): void => {
      timers.delete(String(peer));
      if (node.getConnections(peer).length === 0) node.peerStore.delete(peer).catch(() => {});
    };
    clearTimeout(timers.get(String(peer)));
    if (node.status === "started") timers.set(String(peer), setTimeout(forget, PEER_RECORD_MS));
  });
  node.addEventListener("stop", () => timers.forEach((timer) => clearTimeout(timer)));
}

/** Starts libp2p. If it cannot listen, throws an error that says why. */
export async function startStack(stack: Stack, listen: string[]): Promise<void> {
  try {
    await stack.start();
  } catch (error) {
    const text = messageOf(error);
    const relay = listen.find(isRelayed);
    const cause = /EADDRINUSE/.test(text)
      ? "the port is in use"
      : /EADDRNOTAVAIL/.test(text)
      ? "this host has no such address"
      : undefined;
    const detail = /Error: (.*)/.exec(text)?.[1] ?? text;
    throw new SkeinError(
      "CANNOT_LISTEN",
      cause === undefined && relay !== undefined
        ? `Cannot use the relay at ${describeAddress(relay)}: ${detail}`
        : `Cannot listen on ${describeAddress(listen[0])}: ${cause ?? detail}`,
    );
  }
}
