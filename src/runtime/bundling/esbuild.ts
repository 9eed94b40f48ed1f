/**
 * The bundler's helper process, which runs only while some bundle is being made. Stopping it leaves
 * every build that is under way pending for good, and one process may make many at once.
 */
import { createRequire } from "node:module";
import type * as esbuild from "esbuild";

type Esbuild = typeof esbuild;

let loaded: Promise<Esbuild> | undefined;
let users = 0;

export async function withEsbuild<T>(work: (bundler: Esbuild) => Promise<T>): Promise<T> {
  const bundler = await (loaded ??= load());
  users++;
  try {
    return await work(bundler);
  } finally {
    if (--users === 0) await bundler.stop();
  }
}

/** Each copy of the module has one helper. Skein takes its own, so as not to stop its caller's. */
async function load(): Promise<Esbuild> {
  const loader = createRequire(import.meta.url);
  let path: string;
  try {
    path = loader.resolve("esbuild");
  } catch {
    // With Deno alone there is no node_modules, and only an import finds the package.
    return await import("esbuild");
  }
  const callers = loader.cache[path];
  delete loader.cache[path];
  try {
    return loader(path);
  } finally {
    if (callers === undefined) delete loader.cache[path];
    else loader.cache[path] = callers;
  }
}
