// libcrypto's cipher against Noise's own, which changes its implementation at 1,200 bytes.
import { Buffer } from "node:buffer";
import { execFileSync } from "node:child_process";
import { randomBytes } from "node:crypto";
import process from "node:process";
import { defaultCrypto } from "@chainsafe/libp2p-noise/crypto";
import { Uint8ArrayList } from "uint8arraylist";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { LOOPBACK } from "../../src/transport/address.ts";
import { newSecret } from "../../src/transport/invite.ts";
import { startMesh } from "../../src/transport/libp2p/host_mesh.ts";
import { nativeCrypto } from "../../src/transport/libp2p/native_cipher.ts";
import { toRecord } from "../../src/transport/libp2p/records.ts";
import { quietEvents } from "../support/meshes.ts";

const LENGTHS = [0, 1, 15, 16, 63, 64, 65, 1183, 1184, 1199, 1200, 1201, 8176, 8177, 65_519];
const [key, nonce] = [randomBytes(32), randomBytes(12)];
const native = nativeCrypto();

const hex = (bytes) => Buffer.from(bytes.subarray()).toString("hex");
const inParts = (bytes, ...cuts) =>
  new Uint8ArrayList(...[0, ...cuts].map((from, at) => bytes.subarray(from, cuts[at])));

test("Noise keeps its own cipher without the library, or without permission to load it", () => {
  expect(nativeCrypto("libskein-missing.so")).toBe(undefined);
  const module = new URL("../../src/transport/libp2p/native_cipher.ts", import.meta.url);
  const printed = execFileSync(
    process.execPath,
    ["run", "--allow-read", "--allow-env", "--node-modules-dir=manual", "-"],
    {
      input: `import { nativeCrypto } from "${module}"; console.log(typeof nativeCrypto());`,
      timeout: 60_000,
    },
  );
  expect(String(printed)).toBe("undefined\n");
});

describe.runIf(process.platform === "linux")("with libcrypto", () => {
  test.each(LENGTHS)("%d bytes are sealed as Noise seals them, and opened again", (length) => {
    const text = randomBytes(length);
    for (const ad of [new Uint8Array(0), randomBytes(32)]) {
      const sealed = defaultCrypto.chaCha20Poly1305Encrypt(text, nonce, ad, key).slice();
      for (const given of [text, inParts(text, 12, length + 24 >> 1)]) {
        const ours = native.chaCha20Poly1305Encrypt(given, nonce, ad, key);
        expect(hex(ours)).toBe(hex(sealed));
        expect(hex(defaultCrypto.chaCha20Poly1305Decrypt(ours, nonce, ad, key))).toBe(hex(text));
      }
      // The last cut lies inside the tag.
      for (const given of [sealed, inParts(sealed, length >> 1, length + 5)]) {
        expect(hex(native.chaCha20Poly1305Decrypt(given, nonce, ad, key))).toBe(hex(text));
      }
      const inPlace = sealed.subarray(0, length);
      expect(native.chaCha20Poly1305Decrypt(sealed, nonce, ad, key, inPlace)).toBe(inPlace);
      expect(hex(inPlace)).toBe(hex(text));
    }
  });

  test.each([1, 1199, 1200, 60_000])(
    "%d bytes are refused and wiped after any change",
    (length) => {
      const [text, ad] = [randomBytes(length), randomBytes(32)];
      const whole = [native.chaCha20Poly1305Encrypt(text, nonce, ad, key), nonce, ad, key];
      const changes = [[0, 0], [0, length - 1], [0, length], [0, length + 15], [1, 4], [2, 0], [
        3,
        9,
      ]];
      for (const [which, at] of changes) {
        const changed = whole.map((bytes) => Uint8Array.from(bytes));
        changed[which][at] ^= 1;
        const target = new Uint8Array(length);
        expect(() => defaultCrypto.chaCha20Poly1305Decrypt(...changed)).toThrow();
        expect(() => native.chaCha20Poly1305Decrypt(...changed, target)).toThrow("authentication");
        expect(target.some(Boolean)).toBe(false);
      }
      for (const end of [0, 15, -1]) {
        expect(() => native.chaCha20Poly1305Decrypt(whole[0].subarray(0, end), nonce, ad, key))
          .toThrow("authentication");
      }
      expect(hex(native.chaCha20Poly1305Decrypt(...whole))).toBe(hex(text));
    },
  );

  test("a key or nonce of the wrong length never reaches the library", () => {
    const seal = (nonce, key) => () => native.chaCha20Poly1305Encrypt(key, nonce, key, key);
    expect(seal(nonce, key.subarray(1))).toThrow("Expected a key of 32 bytes");
    expect(seal(nonce.subarray(1), key)).toThrow("a nonce of 12");
  });

  test("a node with it and a node without it exchange packets of every size", async () => {
    const secret = newSecret();
    const received = [[], []];
    const meshes = await Promise.all([native, undefined].map(async (crypto, id) => {
      const mesh = await startMesh(id, { secret, crypto, listen: LOOPBACK });
      mesh.events = { ...quietEvents, packet: (_, bytes) => received[id].push(hex(bytes)) };
      onTestFinished(() => mesh.stop());
      return mesh;
    }));
    await meshes[0].join(meshes[1].addresses, {}, () => {});
    const packets = [...LENGTHS.slice(1), 3_000_000, 60_000, 60_000, 8]
      .map((length) => toRecord(randomBytes(length)));
    const expected = packets.map(hex);
    for (const packet of packets) meshes.forEach((mesh, id) => mesh.write(1 - id, packet));
    await vi.waitFor(() => expect(received.flat().length).toBe(2 * packets.length), 20_000);
    expect(received).toEqual([expected, expected]);
  });
});
