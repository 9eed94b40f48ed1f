/**
 * Noise's cipher, ChaCha20-Poly1305, from the system's libcrypto. It puts the same bytes on the wire
 * as Noise's own, is about three times as fast, and decrypts in place.
 */
import type { ICryptoInterface } from "@chainsafe/libp2p-noise";
import { defaultCrypto } from "@chainsafe/libp2p-noise/crypto";
import { allocate, allocateAfter } from "../../wire/bytes.ts";
import { OPENSSL_INIT_NO_ATEXIT } from "../lanes/system.ts";

type Bytes = Uint8Array | Iterable<Uint8Array>;

const KEY_BYTES = 32;
const NONCE_BYTES = 12;
const TAG_BYTES = 16;
/** Noise sends each message's length before it. */
const LENGTH_BYTES = 2;

/** `EVP_CTRL_AEAD_GET_TAG` and `EVP_CTRL_AEAD_SET_TAG` in OpenSSL's evp.h. */
const GET_TAG = 0x10;
const SET_TAG = 0x11;

const FUNCTIONS = {
  OPENSSL_init_crypto: { parameters: ["u64", "pointer"], result: "i32" },
  EVP_chacha20_poly1305: { parameters: [], result: "pointer" },
  EVP_CIPHER_CTX_new: { parameters: [], result: "pointer" },
  EVP_CIPHER_CTX_ctrl: { parameters: ["pointer", "i32", "i32", "buffer"], result: "i32" },
  EVP_CipherInit_ex: {
    parameters: ["pointer", "pointer", "pointer", "buffer", "buffer", "i32"],
    result: "i32",
  },
  EVP_CipherUpdate: { parameters: ["pointer", "buffer", "buffer", "buffer", "i32"], result: "i32" },
  EVP_CipherFinal_ex: { parameters: ["pointer", "buffer", "buffer"], result: "i32" },
} as const;

type Library = Deno.DynamicLibrary<typeof FUNCTIONS>["symbols"];

/**
 * A value for Noise's `crypto` option. It is undefined, which selects Noise's own cipher, on Node.js,
 * without permission to use FFI, and if the library is missing or lacks the cipher, as in FIPS mode.
 */
export function nativeCrypto(file = "libcrypto.so.3"): ICryptoInterface | undefined {
  try {
    // Without this check, Deno would ask for the permission on the terminal.
    if (Deno.permissions.querySync({ name: "ffi" }).state !== "granted") return undefined;
    return cryptoFrom(Deno.dlopen(file, FUNCTIONS).symbols);
  } catch {
    return undefined;
  }
}

function check(status: number): void {
  if (status !== 1) throw new Error("libcrypto's ChaCha20-Poly1305 failed");
}

function cryptoFrom(library: Library): ICryptoInterface {
  check(library.OPENSSL_init_crypto(OPENSSL_INIT_NO_ATEXIT, null));
  // One context serves every connection, since each message sets its own key and nonce.
  const context = library.EVP_CIPHER_CTX_new();
  if (context === null) throw new Error("libcrypto is out of memory");
  check(library.EVP_CipherInit_ex(context, library.EVP_chacha20_poly1305(), null, null, null, 1));
  const written = new Int32Array(1);
  const tag = new Uint8Array(TAG_BYTES);

  const update = (output: Uint8Array | null, input: Uint8Array, length: number): void => {
    if (length === 0) return;
    check(library.EVP_CipherUpdate(
      context,
      output as BufferSource | null,
      written,
      input as BufferSource,
      length,
    ));
  };

  const begin = (key: Uint8Array, nonce: Uint8Array, ad: Uint8Array, encrypts: boolean): void => {
    // The library reads these without knowing their lengths.
    if (key.length !== KEY_BYTES || nonce.length !== NONCE_BYTES) {
      throw new RangeError(`Expected a key of ${KEY_BYTES} bytes and a nonce of ${NONCE_BYTES}`);
    }
    check(library.EVP_CipherInit_ex(
      context,
      null,
      null,
      key as BufferSource,
      nonce as BufferSource,
      Number(encrypts),
    ));
    update(null, ad, ad.length);
  };

  /** Passes the first `length` bytes of `input` through the cipher. */
  const transform = (output: Uint8Array, input: Bytes, length: number): void => {
    let at = 0;
    for (const part of input instanceof Uint8Array ? [input] : input) {
      const taken = Math.min(part.length, length - at);
      update(at === 0 ? output : output.subarray(at), part, taken);
      at += taken;
    }
  };

  return {
    ...defaultCrypto,
    chaCha20Poly1305Encrypt(plaintext, nonce, ad, key): Uint8Array {
      const { length } = plaintext;
      const sealed = allocateAfter(LENGTH_BYTES, length + TAG_BYTES);
      begin(key, nonce, ad, true);
      transform(sealed, plaintext, length);
      check(library.EVP_CipherFinal_ex(context, tag, written));
      check(library.EVP_CIPHER_CTX_ctrl(context, GET_TAG, TAG_BYTES, tag));
      sealed.set(tag, length);
      return sealed;
    },
    chaCha20Poly1305Decrypt(sealed, nonce, ad, key, target): Uint8Array {
      const length = sealed.length - TAG_BYTES;
      if (length < 0) throw new Error("A message is shorter than its authentication tag");
      const plaintext = target?.length === length ? target : allocate(length);
      tag.set(sealed.subarray(length));
      begin(key, nonce, ad, false);
      check(library.EVP_CIPHER_CTX_ctrl(context, SET_TAG, TAG_BYTES, tag));
      transform(plaintext, sealed, length);
      if (library.EVP_CipherFinal_ex(context, tag, written) === 1) return plaintext;
      plaintext.fill(0);
      throw new Error("A message failed authentication");
    },
  };
}
