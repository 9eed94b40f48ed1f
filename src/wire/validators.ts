/** Tests of whether a decoded value has the form that its type promises. */
export type Shape = (value: unknown) => boolean;

export const natural: Shape = (value) => Number.isSafeInteger(value) && (value as number) >= 0;
export const number: Shape = (value) => Number.isFinite(value);
export const boolean: Shape = (value) => typeof value === "boolean";
export const text: Shape = (value) => typeof value === "string";
export const bytes: Shape = (value) => value instanceof Uint8Array;

export function listOf(item: Shape, least = 0): Shape {
  return (value) => {
    if (!Array.isArray(value) || value.length < least) return false;
    for (const one of value) if (!item(one)) return false;
    return true;
  };
}

export function optional(shape: Shape): Shape {
  return (value) => value === undefined || shape(value);
}

/** An object with at least these fields. */
export function record(fields: Record<string, Shape>): Shape {
  const entries = Object.entries(fields);
  return (value) =>
    typeof value === "object" && value !== null &&
    entries.every(([key, shape]) => shape((value as Record<string, unknown>)[key]));
}

/** One of several records, by its `type`. */
export function union<T extends { type: string }>(
  cases: Record<T["type"], Record<string, Shape>>,
): (value: unknown) => value is T {
  const shapes = new Map(
    Object.entries<Record<string, Shape>>(cases).map(([type, fields]) => [type, record(fields)]),
  );
  return (value): value is T => shapes.get((value as T | undefined)?.type!)?.(value) === true;
}
