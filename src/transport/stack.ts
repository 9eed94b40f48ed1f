import { yamux } from "@chainsafe/libp2p-yamux";
import { type GossipSub, gossipsub, StrictNoSign } from "@libp2p/gossipsub";
import { identify } from "@libp2p/identify";
import type { Libp2p } from "@libp2p/interface";
import { tcp } from "@libp2p/tcp";
import { createLibp2p } from "libp2p";
import { DIAL_TIMEOUT_MS, LINK_WINDOW_BYTES, MAX_CONNECTIONS } from "../wire/limits.ts";
import { admission } from "./admission.ts";

/** `direct` is public in gossipsub's class, which reads it on every publish and forward. */
export type Stack = Libp2p<{ pubsub: GossipSub & { direct: Set<string> } }>;

export interface StackOptions {
  secret: Uint8Array;
  listen: string[];
  version?: number;
}

/** A libp2p node without the defaults that suit an open network and harm a job. */
export async function createStack({ secret, listen, version }: StackOptions): Promise<Stack> {
  const windowBytes = 4 * LINK_WINDOW_BYTES;
  const node = await createLibp2p({
    start: false,
    addresses: { listen },
    // Silence is for the detector to judge, so nothing else may time a connection out.
    transports: [tcp({ inboundSocketInactivityTimeout: 0, outboundSocketInactivityTimeout: 0 })],
    connectionMonitor: { enabled: false },
    connectionEncrypters: [admission(secret, version)],
    streamMuxers: [yamux({
      enableKeepAlive: false,
      streamOptions: { initialStreamWindowSize: windowBytes, maxStreamWindowSize: windowBytes },
    })],
    // Many members may share one address, and arrive at the same moment.
    connectionManager: {
      maxConnections: MAX_CONNECTIONS,
      inboundConnectionThreshold: MAX_CONNECTIONS,
      maxIncomingPendingConnections: 1024,
      maxDialQueueLength: MAX_CONNECTIONS,
      dialTimeout: DIAL_TIMEOUT_MS,
      inboundUpgradeTimeout: DIAL_TIMEOUT_MS,
    },
    connectionGater: { denyDialMultiaddr: () => false },
    services: {
      identify: identify(),
      pubsub: gossipsub({
        // Only members can connect, and a notice is its own identity whoever publishes it.
        globalSignaturePolicy: StrictNoSign,
        msgIdFn: (message) => message.data,
        allowPublishToZeroTopicPeers: true,
        ignoreDuplicatePublishError: true,
        scoreParams: { IPColocationFactorWeight: 0, behaviourPenaltyWeight: 0 },
        // Its mesh only adds to the direct peers, and each of its heartbeats wakes an idle node.
        heartbeatInterval: 5000,
        directConnectTicks: Number.MAX_SAFE_INTEGER,
      }),
    },
  });
  return node as unknown as Stack;
}
