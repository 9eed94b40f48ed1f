/** Tests of whether a decoded value has the form that its type promises. */
export type Validator = (value: unknown) => boolean;

export const natural: Validator = (value) => Number.isSafeInteger(value) && (value as number) >= 0;
export const number: Validator = (value) => Number.isFinite(value);
export const boolean: Validator = (value) => typeof value === "boolean";
export const text: Validator = (value) => typeof value === "string";
export const bytes: Validator = (value) => value instanceof Uint8Array;

export function listOf(item: Validator, least = 0): Validator {
  return (value) => {
    if (!Array.isArray(value) || value.length < least) return false;
    for (const one of value) if (!item(one)) return false;
    return true;
  };
}

export function optional(isValid: Validator): Validator {
  return (value) => value === undefined || isValid(value);
}

/** An object with at least these fields. */
export function record(fields: Record<string, Validator>): Validator {
  const entries = Object.entries(fields);
  return (value) =>
    typeof value === "object" && value !== null &&
    entries.every(([key, isValid]) => isValid((value as Record<string, unknown>)[key]));
}

/** One of several records, by its `type`. */
export function union<T extends { type: string }>(
  cases: Record<T["type"], Record<string, Validator>>,
): (value: unknown) => value is T {
  const entries = Object.entries<Record<string, Validator>>(cases);
  const validators = new Map(entries.map(([type, fields]) => [type, record(fields)]));
  return (value): value is T => validators.get((value as T | undefined)?.type!)?.(value) === true;
}
