import { Buffer } from "node:buffer";
import fc from "fast-check";
import { expect, test } from "vitest";
import { toJson } from "../../src/runtime/storage/json.ts";
import { clone, encode, toBytes, toPieces } from "../../src/wire/codec.ts";
import { concat } from "../../src/wire/bytes.ts";

import { decodeFrames, encodeFrame, Kind, newFrame } from "../../src/wire/frame.ts";
import { deriveContext } from "../../src/wire/ids.ts";

test("any value arrives as structuredClone would give it", () => {
  const anything = fc.anything({
    withBigInt: true,
    withBoxedValues: true,
    withDate: true,
    withMap: true,
    withSet: true,
    withSparseArray: true,
    withTypedArray: true,
    withNullPrototype: true,
    stringUnit: "binary",
  });
  fc.assert(
    fc.property(anything, (value) => {
      expect(fc.stringify(clone(value))).toBe(fc.stringify(structuredClone(value)));
    }),
    { seed: 1, numRuns: 3000 },
  );
});

test.each([
  ["a lone surrogate", { "\ud800": "\udc00" }],
  ["a byte-order mark", `\ufeff${"x".repeat(200)}`],
  ["keys that mean something to objects", JSON.parse('{"__proto__":1,"constructor":2}')],
  ["a toJSON key", { toJSON: 1 }],
  ["half-precision floats", [new Float16Array([0.5])]],
  ["a nested view with an offset", { view: Int16Array.of(1, 2, 3).subarray(1, 2) }],
  ["a DataView", new DataView(Uint8Array.of(1, 2).buffer)],
  ["an error with a cause", new RangeError("x", { cause: [1] })],
  ["an array with a property", Object.assign([1], { extra: 2 })],
  ["large integers", [2 ** 32, -(2 ** 53), 2 ** 64]],
])("%s survives", (_, value) => {
  expect(Deno.inspect(clone(value))).toBe(Deno.inspect(value));
});

test("shared references stay shared, and depth is no limit", () => {
  const shared = {};
  const [a, b] = clone([shared, shared]);
  expect(a).toBe(b);
  let list = null;
  for (let at = 0; at < 50_000; at++) list = { next: list };
  let length = 0;
  for (let at = clone(list); at !== null; at = at.next) length++;
  expect(length).toBe(50_000);
});

test("views of one buffer still see each other's writes, and the gaps are not sent", () => {
  const types = [Uint8Array, Int16Array, Float32Array, Float64Array, DataView];
  const spans = fc.array(fc.tuple(fc.constantFrom(...types), fc.nat(40), fc.nat(9)), {
    minLength: 2,
  });
  const bytesIn = (view) => new Uint8Array(view.buffer, view.byteOffset, view.byteLength);
  fc.assert(
    fc.property(spans, fc.boolean(), (spans, withBuffer) => {
      const { buffer } = Uint8Array.from({ length: 400 }, (_, at) => at % 250 + 1);
      const views = spans.map(([Type, start, length]) =>
        new Type(buffer, start * (Type.BYTES_PER_ELEMENT ?? 1), length)
      );
      const copy = clone({ views, buffer: withBuffer ? buffer : undefined });
      expect(new Set(copy.views.map((view) => view.buffer)).size).toBe(1);
      expect(copy.buffer).toBe(withBuffer ? copy.views[0].buffer : undefined);
      for (const all of [views, copy.views]) {
        for (const view of all) bytesIn(view).forEach((byte, at, own) => own[at] = 3 * byte + at);
      }
      expect(copy.views).toEqual(views);
    }),
    { seed: 1, numRuns: 300 },
  );
  const grid = new Float64Array(1_000_000).fill(1);
  const sizeOf = (value) => encode(value).bytes.length;
  expect(sizeOf({ edge: grid.subarray(8, 16) })).toBe(sizeOf({ edge: grid.slice(8, 16) }));
  expect(sizeOf([grid.subarray(0, 8), grid.subarray(-8)])).toBeLessThan(200);
  expect(sizeOf([grid, grid.subarray(8)])).toBeLessThan(grid.byteLength + 100);
});

test("a value in pieces has the same bytes, and its large arrays are not copied", () => {
  const grid = new Float64Array(20_000).map((_, at) => at);
  const rows = Array.from({ length: 40 }, (_, at) => new Uint8Array(60 * at).fill(at));
  const many = Array.from({ length: 70_000 }, (_, at) => at);
  const halves = [grid.subarray(0, 200), grid.subarray(-9000)];
  for (const value of [1, grid, { a: [1] }, { grid, rows, many, last: 2n }, halves]) {
    expect(Buffer.compare(concat(toPieces(value)), toBytes(value))).toBe(0);
  }
  expect(toPieces({ halves }).filter(({ buffer }) => buffer === grid.buffer)).toHaveLength(2);
});

test.each([[Promise.resolve(), "a Promise"], [new WeakMap(), "a WeakMap"], [Symbol(), "a symbol"]])(
  "an unsendable value is named with its place (%#)",
  (value, name) =>
    expect(() => encode({ "a b": [value] })).toThrow(`Cannot send ${name} (at data["a b"][0])`),
);

test("a frame that is cut off or of no known kind is refused", () => {
  const bytes = encodeFrame({ ...newFrame(Kind.Eager, 1, 2), body: Uint8Array.of(1, 2, 3) });
  expect([...decodeFrames(bytes)[0].body]).toEqual([1, 2, 3]);
  for (let length = 1; length < bytes.length; length++) {
    expect(() => decodeFrames(bytes.subarray(0, length))).toThrow("cut off");
  }
  expect(() => decodeFrames(bytes.with(4, 99))).toThrow("unknown kind");
});

test("derived contexts do not collide", () => {
  const contexts = new Set();
  for (let round = 0, parent = 4; round < 1000; round++, parent = deriveContext(parent, 0, 2)) {
    for (let seq = 0; seq < 100; seq++) {
      contexts.add(deriveContext(parent, seq)).add(deriveContext(parent, seq, 1));
    }
  }
  expect(contexts.size).toBe(200_000);
  expect([...contexts].every((context) => Number.isSafeInteger(context + 3) && context % 4 === 0))
    .toBe(true);
});

test("what JSON lacks has a spelling that nothing else has", () => {
  const value = {
    $bigint: 1n,
    n: [NaN, -0, undefined],
    m: new Map([[1, new Set([2])]]),
    f: Float32Array.of(Infinity),
  };
  value.self = value;
  expect(toJson(value)).toBe(
    '{"$$bigint":{"$bigint":"1"},"n":[{"$number":"NaN"},{"$number":"-0"},{"$undefined":true}],' +
      '"m":{"$Map":[[1,{"$Set":[2]}]]},"f":{"$Float32Array":[{"$number":"Infinity"}]},"self":{"$cycle":1}}',
  );
});
