/** The environment variables that a user gives to ranks and tasks. */
import { IS_DENO } from "../../wire/engine.ts";
import { orUndefined, show } from "../../wire/errors.ts";

export function checkVariables(env: unknown): Record<string, string> | undefined {
  if (env === undefined) return undefined;
  if (typeof env !== "object" || env === null || Array.isArray(env)) {
    throw new TypeError(`"env" must be an object such as { STEPS: "500" }, not ${show(env)}`);
  }
  for (const [name, value] of Object.entries(env)) {
    if (!/^[^=\0]+$/.test(name)) throw new TypeError(`${show(name)} cannot name a variable`);
    if (typeof value === "string" && !value.includes("\0")) continue;
    throw new TypeError(`The variable ${name} must be text, not ${show(value)}`);
  }
  return Object.keys(env).length > 0 ? env as Record<string, string> : undefined;
}

/**
 * Call in the thread that runs the user's code. A sandbox must not be started with variables that
 * another host has chosen, since one such as `LD_PRELOAD` would let that host out of it.
 */
export function setVariables(variables: Record<string, string> = {}): void {
  for (const [name, value] of Object.entries(variables)) {
    // A thread's `process.env` is its own copy, which needs no permission.
    globalThis.process.env[name] = value;
    if (IS_DENO) orUndefined(() => Deno.env.get(name) === value || Deno.env.set(name, value));
  }
}
