/** Ties a communicator, and all that is made from it, to a scope. */
import { quietly } from "../../mpi/promises.ts";
import type { FailureScope, Revocable } from "./failure_scope.ts";

/** A method call that has just been made. */
export interface Call {
  name: string;
  args: unknown[];
  result: unknown;
}

export interface Watcher {
  scope: FailureScope;
  /** Why each of these methods must not be called. */
  refusals?: Record<string, string>;
  called(call: Call): void;
  /** Is given what a call creates, or null, and returns the watcher for it. */
  created(call: Call, made: object | null): Watcher;
}

const CREATIONS = new Set([
  ..."dup split splitBy create createGroup cartesian sub shrink rebuild grow".split(" "),
  ..."spawn accept connect merge createWindow openFile".split(" "),
]);
const AGREEMENTS = new Set(["agree", "shrink", "rebuild"]);
const ENDINGS = new Set<string | symbol>(["free", "close", Symbol.dispose, Symbol.asyncDispose]);
const WATCHED = new WeakMap<object, { real: unknown; watcher: Watcher }>();

export function watcherOf(object: unknown): Watcher | undefined {
  return WATCHED.get(object as object)?.watcher;
}

export function unwatched<T extends object>(object: T): T {
  return WATCHED.get(object)?.real as T ?? object;
}

/** Follows a promise without counting as the caller's look at it. */
export function follow<T>(
  promise: unknown,
  resolved: ((value: T) => void) | undefined,
  rejected: (error: unknown) => void,
): void {
  if (promise instanceof Promise) Promise.prototype.then.call(promise, resolved, rejected);
}

/** `extras` are further properties, or take the place of the real ones. */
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
