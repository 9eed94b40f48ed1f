/**
 * Wraps Noise so that a connection exists only once both ends have proved that they know the shared
 * secret. No stream, and so no protocol, can be opened before that.
 *
 * 1. Noise encrypts the connection and authenticates both peer ids.
 * 2. The dialer sends its protocol version, and an HMAC of its role and both ids under the secret.
 * 3. The listener checks that, and only then answers with its own HMAC.
 *
 * The secret is never sent, and a dialer without it gets no proof from the listener. Since a proof
 * names both ids and a role, it cannot be replayed by another peer or reflected back to its sender.
 */
import { type ICryptoInterface, noise } from "@chainsafe/libp2p-noise";
import {
  type ConnectionEncrypter,
  type MessageStream,
  type PeerId,
  type SecuredConnection,
  serviceCapabilities,
} from "@libp2p/interface";
import { lpStream } from "@libp2p/utils";
import { hmac } from "@noble/hashes/hmac.js";
import { sha256 } from "@noble/hashes/sha2.js";
import { concat } from "../../wire/bytes.ts";
import { LINK_WINDOW_BYTES, PROTOCOL_VERSION } from "../../wire/limits.ts";
import { otherVersion } from "../invite.ts";
import { gatherWindowUpdates, joinWrites } from "./write_coalescing.ts";

const WRONG_SECRET = "The job refused this invite: its secret is wrong, or is another job's";

type Components = Parameters<ReturnType<typeof noise>>[0];

/** Bytes that only a holder of the secret can compute, different for each purpose. */
export function derive(secret: Uint8Array, purpose: string): Uint8Array {
  return hmac(sha256, secret, new TextEncoder().encode(`skein ${purpose}`));
}

export interface AdmissionConfig {
  secret: Uint8Array;
  /** The secrets of other programs, which a listener admits too. The list may grow later. */
  partnerSecrets?: Uint8Array[];
  /** In place of Noise's own implementation of its algorithms. */
  crypto?: ICryptoInterface;
  /** Tests give another version than `PROTOCOL_VERSION`. */
  version?: number;
}

export function admission(
  { secret, crypto, version = PROTOCOL_VERSION, partnerSecrets = [] }: AdmissionConfig,
): (components: Components) => ConnectionEncrypter {
  return (components) => {
    const inner = noise({ crypto })(components);
    const self = components.peerId;

    /** A proof is bound to both identities and a role, so no other pair of peers can use it. */
    const proof = (key: Uint8Array, role: string, from: PeerId, to: PeerId): Uint8Array =>
      derive(key, `${role} ${from} ${to}`);

    const proves = (claim: Uint8Array, expected: Uint8Array): boolean =>
      claim[0] === version && claim.length === 1 + expected.length &&
      expected.reduce((difference, byte, at) => difference | byte ^ claim[1 + at], 0) === 0;

    const admit = async <Secured extends SecuredConnection>(
      secured: Secured,
      isDialer: boolean,
      signal?: AbortSignal,
    ): Promise<Secured> => {
      const { connection, remotePeer } = secured;
      const stream = lpStream(connection, { maxDataLength: 64 });
      const claim = (key: Uint8Array | undefined, role: string): Uint8Array =>
        concat([Uint8Array.of(version), ...key ? [proof(key, role, self, remotePeer)] : []]);
      if (isDialer) await stream.write(claim(secret, "dialer"), { signal });
      const theirs = (await stream.read({ signal })).subarray();
      const key = (isDialer ? [secret] : [secret, ...partnerSecrets]).find((key) =>
        proves(theirs, proof(key, isDialer ? "listener" : "dialer", remotePeer, self))
      );
      if (!isDialer) await stream.write(claim(key, "listener"), { signal });
      if (key === undefined) {
        // Wait for the dialer to close. Closing first could destroy the answer that tells it what
        // is wrong.
        if (!isDialer) await stream.read({ signal }).catch(() => {});
        throw theirs[0] === version ? new Error(WRONG_SECRET) : otherVersion(theirs[0]);
      }
      gatherWindowUpdates(stream.unwrap(), LINK_WINDOW_BYTES / 2);
      return secured;
    };

    const encrypter = {
      protocol: inner.protocol,
      [serviceCapabilities]: ["@libp2p/connection-encryption"],
      secureOutbound: async (stream: MessageStream, options?: { signal?: AbortSignal }) =>
        admit(await inner.secureOutbound(joinWrites(stream), options), true, options?.signal),
      secureInbound: async (stream: MessageStream, options?: { signal?: AbortSignal }) =>
        admit(await inner.secureInbound(joinWrites(stream), options), false, options?.signal),
    };
    return encrypter;
  };
}
