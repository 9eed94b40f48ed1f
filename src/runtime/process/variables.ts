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
  const refused = new Map<string | symbol, string>();
  for (const [name, value] of Object.entries(variables)) {
    try {
      globalThis.process.env[name] = value;
      // A thread's `process.env` may be a copy, which `Deno.env` and `Deno.Command` do not see.
      if (IS_DENO && Deno.env.get(name) !== value) Deno.env.set(name, value);
    } catch {
      refused.set(name, value);
    }
  }
  if (refused.size === 0) return;
  // The sandbox may not touch its environment. The job's own variables are no secret of the host's.
  const { process } = globalThis;
  const { get } = Deno.env;
  process.env = new Proxy(process.env, {
    get: (env, name) => refused.get(name) ?? Reflect.get(env, name),
  });
  Deno.env.get = (name) => refused.get(name) ?? get(name);
}

/** Undefined also if a sandbox may not see it. */
export function variable(name: string): string | undefined {
  return orUndefined(() => globalThis.process.env[name]);
}
