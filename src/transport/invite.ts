/** An invite is `skein<version>-` and, in base64url, a secret, addresses and a checksum. */
import { sha256 } from "@noble/hashes/sha2.js";
import { concat } from "../wire/bytes.ts";
import { orUndefined, SkeinError } from "../wire/errors.ts";
import { PROTOCOL_VERSION } from "../wire/limits.ts";

export interface Invite {
  secret: Uint8Array;
  /**
   * Multiaddrs. Direct ones omit the peer id, so that they stay valid when the process is
   * restarted.
   */
  addresses: string[];
  /** What the invite leads to. It is omitted for a pool. */
  kind?: "program" | "port" | "cluster";
  /** For a cluster: the public key that its orders are checked with, in hexadecimal. */
  publicKey?: string;
}

/**
 * The version of the invite's text. It is separate from `PROTOCOL_VERSION`, which the handshake
 * checks, so that invite files stay valid when the protocol changes.
 */
const INVITE_VERSION = 1;
const SECRET_BYTES = 32;
const CHECKSUM_BYTES = 4;

export function newSecret(): Uint8Array {
  return crypto.getRandomValues(new Uint8Array(SECRET_BYTES));
}

function checksum(bytes: Uint8Array): Uint8Array {
  return sha256(bytes).subarray(0, CHECKSUM_BYTES);
}

export function formatInvite({ secret, addresses, kind, publicKey }: Invite): string {
  const content = concat([
    secret,
    new TextEncoder().encode([...[kind, publicKey].filter(Boolean), ...addresses].join(" ")),
  ]);
  return `skein${INVITE_VERSION}-${toBase64Url(concat([content, checksum(content)]))}`;
}

/**
 * Ignores what mail, chat programs and shells add, and whatever comes before the invite, such as a
 * command or a link. Errors never quote the text.
 */
export function parseInvite(text: string): Invite {
  const bare = text.replace(/[\s"'`“”‘’<>\\\u00ad\u200b]/g, "");
  const [, version, encoded] = /skein(\d{1,9})-([\w-]*)/.exec(bare) ?? [];
  if (version === undefined) {
    throw new SkeinError(
      "BAD_INVITE",
      `That is not an invite: one starts with "skein${INVITE_VERSION}-"`,
    );
  }
  if (Number(version) !== INVITE_VERSION) {
    throw new SkeinError(
      "OTHER_VERSION",
      "The invite is from another version of Skein. Install the same version on both hosts",
    );
  }
  const whole = orUndefined(() => fromBase64Url(encoded));
  const content = whole?.subarray(0, -CHECKSUM_BYTES);
  const isWhole = content !== undefined && content.length > SECRET_BYTES &&
    checksum(content).every((byte, at) => byte === whole![content.length + at]);
  if (!isWhole) {
    throw new SkeinError("BAD_INVITE", "The invite is cut off or mistyped: copy all of it again");
  }
  const secret = content.slice(0, SECRET_BYTES);
  const [kind, ...rest] = new TextDecoder().decode(content.subarray(SECRET_BYTES)).split(" ");
  if (kind === "cluster") return { secret, addresses: rest.slice(1), kind, publicKey: rest[0] };
  const isPool = kind !== "program" && kind !== "port";
  return isPool ? { secret, addresses: [kind, ...rest] } : { secret, addresses: rest, kind };
}

function toBase64Url(bytes: Uint8Array): string {
  const base64 = btoa(String.fromCharCode(...bytes));
  return base64.replaceAll("+", "-").replaceAll("/", "_").replaceAll("=", "");
}

function fromBase64Url(text: string): Uint8Array {
  const binary = atob(text.replaceAll("-", "+").replaceAll("_", "/"));
  return Uint8Array.from(binary, (letter) => letter.charCodeAt(0));
}

export function otherVersion(version: number): SkeinError {
  return new SkeinError(
    "OTHER_VERSION",
    `The job runs another version of Skein: it speaks protocol ${version}, and this one ` +
      `${PROTOCOL_VERSION}. Install the same version on both hosts`,
  );
}
