import { expect, test } from "vitest";
import { createRng } from "../../src/random/rng.ts";
import { findLoss } from "../../src/wire/losses.ts";

class Walker {
  #steps = 0;
  walk = () => this.#steps++;
}
class Tally extends Map {}

test.each([
  [new Walker(), "", "an instance of Walker, which loses its class"],
  [{ all: [1, { "the one": new Walker() }] }, '.all[1]["the one"]', "an instance of Walker"],
  [new Map([["key", new Tally()]]), "[…]", "an instance of Tally, which loses its class"],
  [{ step: 1, next() {} }, ".next", "a function"],
  [[Symbol()], "[0]", "a symbol"],
  [{ later: Promise.resolve() }, ".later", "an instance of Promise, which cannot be copied"],
  [{ child: Object.create({ a: 1 }) }, ".child", "an object that inherits"],
  [
    {
      get size() {
        throw new Error("The getter was called");
      },
    },
    ".size",
    "a getter",
  ],
])("what the codec cannot keep is found, with its path (%#)", (value, path, what) => {
  expect(findLoss(value)).toEqual({ path, what: expect.stringContaining(what) });
});

test("plain data has no loss, even with cycles", () => {
  const value = {
    numbers: [1, 2n, new Float64Array(2), new DataView(new ArrayBuffer(1))],
    others: new Map([[new Set([new Date()]), [/x/, new RangeError("x"), null, Object(1)]]]),
    bare: Object.create(null),
    rng: createRng(1, 2),
  };
  expect(findLoss(Object.assign(value, { value }))).toBeUndefined();
});

test("a large value is only sampled, and hides no loss that stands beside it", () => {
  let looks = 0;
  const counted = { getPrototypeOf: () => (looks++, Object.prototype) };
  const rows = Array.from(
    { length: 300 },
    () => Array.from({ length: 1000 }, () => new Proxy({}, counted)),
  );
  expect(findLoss({ rows })).toBeUndefined();
  expect(looks).toBeLessThan(100_000);
  expect(findLoss({ rows, last: new Walker() })?.path).toBe(".last");
});
