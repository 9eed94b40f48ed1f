/** Tables that give objects the numbers by which a program knows them. */
import { MAX_HANDLES } from "../../wire/limits.ts";
import { ERR } from "./constants.ts";
import { MpiError } from "./errors.ts";

/** For each kind of handle: what to call it, and the error class for one that is invalid. */
const KINDS = {
  comms: ["communicator", ERR.COMM],
  groups: ["group", ERR.GROUP],
  types: ["datatype", ERR.TYPE],
  ops: ["operator", ERR.OP],
  requests: ["request", ERR.REQUEST],
  messages: ["message", ERR.REQUEST],
  handlers: ["error handler", ERR.ERRHANDLER],
  keyvals: ["attribute key", ERR.KEYVAL],
  infos: ["info object", ERR.INFO],
} as const;

/** Each kind has this many numbers of its own, so a handle of another kind is never taken for one. */
const RANGE = 2 ** 26;

export interface Table<T> {
  kind: keyof typeof KINDS;
  items: Map<number, T>;
  first: number;
  /** Numbers are given out in turn, so that a freed handle stays invalid for a long time. */
  given: number;
}

export function newTable<T>(kind: Table<T>["kind"], predefined: [number, T][] = []): Table<T> {
  const first = (Object.keys(KINDS).indexOf(kind) + 1) * RANGE;
  return { kind, items: new Map(predefined), first, given: 0 };
}

export function isPredefined(handle: number): boolean {
  return handle < RANGE;
}

export function add<T>(table: Table<T>, item: T): number {
  if (table.items.size >= MAX_HANDLES) {
    const [name] = KINDS[table.kind];
    throw new MpiError(ERR.NO_MEM, `this rank has ${MAX_HANDLES} ${name}s. Free some first`);
  }
  do table.given = (table.given + 1) % RANGE; while (table.items.has(table.first + table.given));
  table.items.set(table.first + table.given, item);
  return table.first + table.given;
}

export function find<T>(table: Table<T>, handle: number): T {
  const item = table.items.get(handle);
  if (item !== undefined) return item;
  const [name, code] = KINDS[table.kind];
  const wasGiven = handle > table.first && handle <= table.first + table.given;
  const problem = wasGiven ? "has been freed" : "is null or was never made";
  throw new MpiError(code, `the ${name} 0x${(handle >>> 0).toString(16)} ${problem}`);
}

/** Like `find`, for a handle that is to be freed. */
export function findOwn<T>(table: Table<T>, handle: number): T {
  const item = find(table, handle);
  if (!isPredefined(handle)) return item;
  const [name, code] = KINDS[table.kind];
  throw new MpiError(code, `a predefined ${name} cannot be freed`);
}
