/** Ties a communicator, and all that is made from it, to a scope. */
import { quietly } from "../../mpi/promises.ts";
import type { FailureScope, Revocable } from "./failure_scope.ts";

/** A method call that has just been made. */
export interface Call {
  name: string;
  args: unknown[];
  result: unknown;
}

/** Is told of every call on a watched object. */
export interface Watcher {
  scope: FailureScope;
  /** The methods that must not be called, each with the reason. */
  refusals?: Record<string, string>;
  called(call: Call): void;
  /**
   * Is given the object that a call has created, or null, and returns the watcher for that object.
   */
  created(call: Call, made: object | null): Watcher;
}

const CREATIONS = new Set([
  ..."dup split splitBy create createGroup cartesian graph sub shrink rebuild grow".split(" "),
  ..."spawn accept connect merge createWindow openFile".split(" "),
]);
const AGREEMENTS = new Set(["agree", "shrink", "rebuild"]);
const ENDINGS = new Set<string | symbol>(["free", "close", Symbol.dispose, Symbol.asyncDispose]);
const WATCHED = new WeakMap<object, { real: unknown; watcher: Watcher }>();

/** For a proxy from `watched`, the object behind it and its watcher. Otherwise just the object. */
export function unwrap<T extends object>(object: T): { real: T; watcher?: Watcher } {
  return WATCHED.get(object) as { real: T } ?? { real: object };
}

/**
 * Attaches handlers to a promise without counting as the program's own `await`. A call with wrong
 * arguments that the program never awaits is then still reported.
 */
export function follow<T>(
  promise: unknown,
  resolved: ((value: T) => void) | undefined,
  rejected: (error: unknown) => void,
): void {
  if (promise instanceof Promise) Promise.prototype.then.call(promise, resolved, rejected);
}

/**
 * Returns a proxy that reports calls to `watcher`, and watches what they create too. The object is
 * revoked with the watcher's scope. `extras` add properties or replace the real ones.
 */
export function watched<T extends Revocable>(real: T, watcher: Watcher, extras: object = {}): T {
  const { scope } = watcher;
  const known = new Map<string | symbol, unknown>(Object.entries(extras));
  const wrap = (key: string | symbol, method: (...args: unknown[]) => unknown) => {
    const name = String(key);
    return (...args: unknown[]): unknown => {
      const refusal = watcher.refusals?.[name];
      if (refusal !== undefined) throw new TypeError(`Cannot call ${name}() ${refusal}`);
      const call = { name, args, result: method.apply(real, args) };
      if (AGREEMENTS.has(name)) call.result = scope.race(call.result as Promise<unknown>);
      if (ENDINGS.has(key)) scope.release(real);
      watcher.called(call);
      if (!CREATIONS.has(name)) return call.result;
      const adopt = (made: Revocable | null): unknown => {
        const next = watcher.created(call, made);
        return made && watched(made, next);
      };
      const { result } = call;
      return result instanceof Promise ? quietly(result.then(adopt)) : adopt(result as Revocable);
    };
  };
  const proxy = new Proxy(scope.adopt(real), {
    get(_, key): unknown {
      const cached = known.get(key);
      if (cached !== undefined) return cached;
      const value = Reflect.get(real, key);
      if (typeof value !== "function" || key === "constructor") return value;
      return known.set(key, wrap(key, value as () => unknown)).get(key);
    },
  });
  WATCHED.set(proxy, { real, watcher });
  return proxy;
}
