/**
 * Wraps Noise so that a connection exists only once both ends have proved that they know the job's
 * secret. No stream, and so no protocol, can be opened before that.
 */
import { noise } from "@chainsafe/libp2p-noise";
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
import { concat } from "../wire/bytes.ts";
import { LINK_WINDOW_BYTES, PROTOCOL_VERSION } from "../wire/limits.ts";
import { otherVersion } from "./invite.ts";
import { gatherWindowUpdates, joinWrites } from "./thrift.ts";

export const WRONG_SECRET = "The job refused this invite: its secret is wrong, or is another job's";

type Components = Parameters<ReturnType<typeof noise>>[0];

/** Bytes that only a holder of the secret can compute, different for each purpose. */
export function derive(secret: Uint8Array, purpose: string): Uint8Array {
  return hmac(sha256, secret, new TextEncoder().encode(`skein ${purpose}`));
}

export function admission(
  secret: Uint8Array,
  version = PROTOCOL_VERSION,
): (components: Components) => ConnectionEncrypter {
  return (components) => {
    const inner = noise()(components);
    const self = components.peerId;

    /** Bound to both identities and a direction, so it is of no use on any other connection. */
    const proof = (role: string, from: PeerId, to: PeerId): Uint8Array =>
      derive(secret, `${role} ${from} ${to}`);

    const check = (claim: Uint8Array, role: string, from: PeerId): Error | undefined => {
      if (claim[0] !== version) return otherVersion(claim[0]);
      const expected = proof(role, from, self);
      const isRight = claim.length === 1 + expected.length &&
        expected.reduce((difference, byte, at) => difference | byte ^ claim[1 + at], 0) === 0;
      return isRight ? undefined : new Error(WRONG_SECRET);
    };

    const admit = async <Secured extends SecuredConnection>(
      secured: Secured,
      isDialer: boolean,
      signal?: AbortSignal,
    ): Promise<Secured> => {
      const { connection, remotePeer } = secured;
      const stream = lpStream(connection, { maxDataLength: 64 });
      const claim = (role?: string): Uint8Array =>
        concat([Uint8Array.of(version), ...role ? [proof(role, self, remotePeer)] : []]);
      if (isDialer) await stream.write(claim("dialer"), { signal });
      const theirs = (await stream.read({ signal })).subarray();
      const refusal = check(theirs, isDialer ? "listener" : "dialer", remotePeer);
      if (!isDialer) await stream.write(claim(refusal ? undefined : "listener"), { signal });
      if (refusal !== undefined) {
        // An abrupt close could destroy the answer, which tells the dialer what is wrong.
        if (!isDialer) await stream.read({ signal }).catch(() => {});
        throw refusal;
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
