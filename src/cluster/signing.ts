/** Signs a cluster's orders with Ed25519, and checks them. */
import { Buffer } from "node:buffer";
import { createPrivateKey, createPublicKey, type KeyObject, sign, verify } from "node:crypto";
import { fromBytes, toBytes } from "../wire/codec.ts";
import type { Order, Signed, Verify } from "./state/orders.ts";
import { orUndefined } from "../wire/errors.ts";

/** What DER puts before the 32 bytes of an Ed25519 key (RFC 8410). */
const PRIVATE_PREFIX = "302e020100300506032b657004220420";
const PUBLIC_PREFIX = "302a300506032b6570032100";

const der = (hex: string): { key: Buffer; format: "der" } => (
  { key: Buffer.from(hex, "hex"), format: "der" }
);

function privateKeyObject(privateKey: string): KeyObject {
  return createPrivateKey({ ...der(PRIVATE_PREFIX + privateKey), type: "pkcs8" });
}

/** Keys are passed around in hexadecimal. */
export function newPrivateKey(): string {
  return Buffer.from(crypto.getRandomValues(new Uint8Array(32))).toString("hex");
}

export function publicKeyOf(privateKey: string): string {
  return createPublicKey(privateKeyObject(privateKey)).export({ format: "der", type: "spki" })
    .toString("hex").slice(PUBLIC_PREFIX.length);
}

export function signOrder(privateKey: string, order: Order): Signed {
  const body = toBytes(order);
  return { body, signature: new Uint8Array(sign(null, body, privateKeyObject(privateKey))) };
}

export function verifier(publicKey: string): Verify {
  const key = createPublicKey({ ...der(PUBLIC_PREFIX + publicKey), type: "spki" });
  // A signature of the wrong length makes some runtimes throw.
  return ({ body, signature }) =>
    orUndefined(() => verify(null, body, key, signature) ? fromBytes(body) as Order : undefined);
}
