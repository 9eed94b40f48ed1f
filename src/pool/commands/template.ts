/** Fills a task's values into the words of a command. No shell sees them. Pure. */
import { show } from "../../wire/errors.ts";

/** `{name}`, or `{{name}}` for the braces themselves. A shell's `${name}` is left alone. */
const PLACEHOLDER = /\{\{([^{}]*)\}\}|(?<!\$)\{([^{}]*)\}/g;
/** Braces around other text than this, as in a script for awk, are not taken for a misspelt column. */
const NAME = /^[\p{L}_][\p{L}\d_]*$/u;
const BUILT_IN = ["", "index", "seed"];
/** Its multiples keep far apart modulo 2³¹ − 2, and so do the seeds of a study's rows. */
const ROW_STRIDE = 889_516_798n;

export interface TaskValues {
  input: unknown;
  index: number;
  /** Only in a study. */
  repeat?: number;
  seed: number;
  commonRandom?: boolean;
  /** The order of a table's columns, which an object does not keep if their names are numbers. */
  columns?: string[];
}

/** The names between single braces in the words. */
export function placeholdersIn(words: readonly string[]): string[] {
  return words.flatMap((word) =>
    [...word.matchAll(PLACEHOLDER)].flatMap(([, , name]) => name ?? [])
  );
}

function columnsNamedIn(words: readonly string[], isStudy: boolean): string[] {
  return placeholdersIn(words).filter((name) =>
    NAME.test(name) && !BUILT_IN.includes(name) && !(isStudy && name === "repeat")
  );
}

/** Whether the words name a column, and so need a table. */
export function namesColumn(words: readonly string[], isStudy = false): boolean {
  return columnsNamedIn(words, isStudy).length > 0;
}

/** Whether a study's input would matter to the command: by a placeholder, or as its last arguments. */
export function takesInput(words: readonly string[]): boolean {
  const names = placeholdersIn(words).filter((name) => name === "" || NAME.test(name));
  return names.length === 0 || names.some((name) => name !== "seed" && name !== "repeat");
}

/** Throws if the words name a column that is not among `fields`, or one that hides a study's seeds. */
export function checkPlaceholders(
  words: readonly string[],
  fields: string[],
  isStudy = false,
): void {
  if (isStudy && placeholdersIn(words).includes("seed") && fieldFor("seed", fields) !== undefined) {
    throw new TypeError(
      "The input has a column for {seed}, so all repeats of a row would get the same seed. Rename or remove that column",
    );
  }
  const unknown = columnsNamedIn(words, isStudy).find((name) =>
    fieldFor(name, fields) === undefined
  );
  if (unknown === undefined) return;
  const known = fields.length > 0
    ? `its columns are ${fields.slice(0, 20).map(show).join(", ")}`
    : "it has no columns";
  throw new TypeError(
    `The input has no column ${
      show(unknown)
    }: ${known}. For the braces themselves, write {{${unknown}}}`,
  );
}

function fieldFor(name: string, fields: string[]): string | undefined {
  return fields.includes(name)
    ? name
    : fields.find((field) => field.toLowerCase() === name.toLowerCase());
}

const textOf = (value: unknown): string =>
  value === null ? "" : typeof value === "object" ? JSON.stringify(value) : String(value);

/**
 * A positive 31-bit seed, which most programs accept. No two of a job's first 2^31 - 2 tasks share
 * one. In a study `index` is the repeat, and none do while the rows times the repeats are below 500 million.
 */
export function taskSeed(seed: number, index: number, row = 0): number {
  const [prime, root] = [2n ** 31n - 1n, 950_706_376n];
  // The powers of a primitive root pass through every number below the prime.
  let [power, base] = [1n, root];
  const place = BigInt(seed) * 1_327_217_885n + BigInt(row) * ROW_STRIDE + BigInt(index) + 1n;
  for (let rest = place % (prime - 1n); rest > 0n; rest >>= 1n) {
    if (rest & 1n) power = power * base % prime;
    base = base * base % prime;
  }
  return Number(power);
}

/** What `{seed}` stands for. */
export function seedOf({ seed, index, repeat, commonRandom }: Omit<TaskValues, "input">): number {
  const own = commonRandom ? 0 : index;
  return repeat === undefined ? taskSeed(seed, own) : taskSeed(seed, repeat, own);
}

/** With `appends`, a command without placeholders gets the input as its last arguments. */
export function fillIn(
  words: readonly string[],
  { input, index, repeat, seed, commonRandom, columns }: TaskValues,
  appends: boolean,
): string[] {
  const isRow = typeof input === "object" && input !== null;
  const fields = isRow ? columns ?? Object.keys(input) : [];
  const cells = (isRow ? fields.map((field) => Reflect.get(input, field)) : [input]).map(textOf);
  const valueOf = (name: string): string | undefined => {
    const field = fieldFor(name, fields);
    if (field !== undefined) return cells[fields.indexOf(field)];
    if (name === "index") return String(index);
    if (name === "repeat" && repeat !== undefined) return String(repeat);
    if (name === "seed") return String(seedOf({ seed, index, repeat, commonRandom }));
    if (name === "" && cells.length === 1) return cells[0];
    if (name === "") {
      throw new TypeError("The input has several columns, so {} must be a word of its own");
    }
    if (NAME.test(name)) throw new TypeError(`The input has no field ${show(name)}`);
    return undefined;
  };
  const isPlain = placeholdersIn(words).every((name) => valueOf(name || "index") === undefined);
  const filled = words.flatMap((word) =>
    word === "{}"
      ? cells
      : word.replace(PLACEHOLDER, (whole, literal, name) =>
        literal === undefined ? valueOf(name) ?? whole : `{${literal}}`)
  );
  return isPlain && appends ? [...filled, ...cells] : filled;
}
