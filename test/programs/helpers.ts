import assert from "node:assert/strict";

/** The error that a promise rejects with, checked against `expected`. */
export async function raises(promise, expected) {
  let error;
  await assert.rejects(promise, (thrown) => (error = thrown, true));
  assert.throws(() => {
    throw error;
  }, typeof expected === "string" ? { code: expected } : expected);
  return error;
}

export const codeOf = (promise) => promise.then(() => "ok", (error) => error.code ?? error.name);

/** Waits for news without raising, so that no message is dropped. */
export async function until(context, condition) {
  while (!condition()) await context.sleep(1);
}

/** A program that runs the case named by its first argument. */
export const dispatch = (cases) => async (world, context) =>
  await cases[context.args[0]](world, context) ?? "ok";

export function pattern(bytes, salt = 0) {
  const words = new Uint32Array(Math.ceil(bytes / 4));
  for (let at = 0; at < words.length; at++) words[at] = Math.imul(at + salt + 1, 0x9e3779b1);
  return new Uint8Array(words.buffer, 0, bytes);
}
