/** How what a task throws gets to the user: as text, and in an open pool with its class, cause and fields. */
import { encode } from "../wire/codec.ts";
import { stackOf } from "../wire/errors.ts";

/** An exception of another language, under its own name. Its `stack` is that language's traceback. */
export class ForeignError extends Error {
  constructor(name: string, message: string, traceback: string) {
    super(message);
    Object.defineProperty(this, "name", { value: name });
    this.stack = traceback;
  }
}

/** This host lacks something that the job needs. The message goes after "This host cannot run it:". */
export class HostLacks extends Error {
  override stack = "";
}

export function describeFailure(thrown: unknown): string {
  return thrown instanceof ForeignError ? thrown.stack! : stackOf(thrown);
}

/** The codec keeps an error's built-in class, message and stack, and this adds the rest. */
export interface Thrown {
  value: unknown;
  name?: string;
  fields?: Record<string, unknown>;
  cause?: Thrown;
}

const MAX_CAUSES = 8;
const MAX_FIELD_BYTES = 64 * 1024;

function isSendable(value: unknown): boolean {
  try {
    return encode(value).bytes.length <= MAX_FIELD_BYTES;
  } catch {
    return false;
  }
}

const sendableFields = (value: object): Record<string, unknown> =>
  Object.fromEntries(Object.entries(value).filter(([, field]) => isSendable(field)));

/** Leaves out the fields that cannot be sent, or are very large. */
export function packThrown(thrown: unknown, depth = 0): Thrown {
  if (!(thrown instanceof Error)) {
    const isObject = typeof thrown === "object" && thrown !== null;
    return { value: isSendable(thrown) ? thrown : isObject ? sendableFields(thrown) : undefined };
  }
  const bare = Object.create(Object.getPrototypeOf(thrown), {
    message: { value: String(thrown.message).slice(0, MAX_FIELD_BYTES) },
    stack: { value: String(thrown.stack).slice(0, MAX_FIELD_BYTES) },
    name: { value: String(thrown.name) },
  });
  const hasCause = thrown.cause !== undefined && depth < MAX_CAUSES;
  const { cause: _, ...fields } = sendableFields(thrown);
  return {
    value: bare,
    name: bare.name,
    fields,
    ...hasCause && { cause: packThrown(thrown.cause, depth + 1) },
  };
}

export function unpackThrown({ value, name, fields, cause }: Thrown): unknown {
  if (!(value instanceof Error)) return value;
  const define = (key: string, field: unknown, enumerable: boolean): unknown =>
    Object.defineProperty(value, key, {
      value: field,
      enumerable,
      writable: true,
      configurable: true,
    });
  if (name !== value.name) define("name", name, false);
  if (cause !== undefined) define("cause", unpackThrown(cause), false);
  for (const [key, field] of Object.entries(fields ?? {})) define(key, field, true);
  return value;
}
