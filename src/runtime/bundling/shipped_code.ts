/** A module as it travels to other hosts, and how a thread, sandbox or tab loads it. */
import { originalPositionFor, TraceMap } from "@jridgewell/trace-mapping";
import { fromBytes, toBytes } from "../../wire/codec.ts";

export interface ShippedCode {
  /** The module with all that it imports, in UTF-8. */
  bundle: Uint8Array;
  /** Its source map, whose sources are the URLs that the files have on the starter. */
  map: string;
  /** What packages read from their own folders, by paths with forward slashes. */
  files: [path: string, content: Uint8Array][];
}

/** The bundle finds the folder that holds its `files` under this key of `globalThis`. */
export const FILES_KEY = "skein.files";

/** What stack frames call the bundle, in place of a URL that may be megabytes long. */
const BUNDLE_NAME = "skein-bundle";

export function packCode(code: ShippedCode): Uint8Array {
  return toBytes(code);
}

/** A compiled program travels as a bundle with nothing beside it. */
export function packBinary(bundle: Uint8Array): Uint8Array {
  return packCode({ bundle, map: "", files: [] });
}

export function unpackCode(bytes: Uint8Array): ShippedCode {
  return fromBytes(bytes) as ShippedCode;
}

/** Imports shipped code. `folder` is where its files have been put, if anywhere. */
export function importShipped<Exports>(bytes: Uint8Array, folder = ""): Promise<Exports> {
  const { bundle, map } = unpackCode(bytes);
  Reflect.set(globalThis, Symbol.for(FILES_KEY), folder);
  mapStackTraces(map);
  const named = [bundle, new TextEncoder().encode(`\n//# sourceURL=${BUNDLE_NAME}`)];
  const type = "text/javascript";
  const { Buffer } = globalThis;
  // A browser's policy allows only a `blob:` URL. Node.js refuses one, and so does Deno when the
  // importing file is in node_modules.
  return import(
    globalThis.process?.versions === undefined
      ? URL.createObjectURL(new Blob(named as Uint8Array<ArrayBuffer>[], { type }))
      : `data:${type};base64,${Buffer.concat(named).toString("base64")}`
  );
}

/** Makes this thread's stack traces name the user's files and lines. */
function mapStackTraces(map: string): void {
  let tracer: TraceMap | undefined;
  const inBundle = new RegExp(`${BUNDLE_NAME}:(\\d+):(\\d+)`);
  const original = (place: string, line: string, column: string): string => {
    const found = originalPositionFor(tracer ??= new TraceMap(map), {
      line: Number(line),
      column: Number(column) - 1,
    });
    return found.source === null ? place : `${found.source}:${found.line}:${found.column + 1}`;
  };
  Error.prepareStackTrace = (error, frames) =>
    [
      Error.prototype.toString.call(error),
      ...frames.map((frame) => `    at ${String(frame).replace(inBundle, original)}`),
    ].join("\n");
}
