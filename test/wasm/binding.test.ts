import { readFileSync } from "node:fs";
import { expect, test } from "vitest";
import { simulate } from "skein-mpi/sim";
import { prototypes } from "../../src/wasm/compiler/support.ts";
import { compileModule, ModuleRank } from "../../src/wasm/module_rank.ts";
import { CALLS } from "../../src/wasm/mpi/calls/mod.ts";
import { ERR, MPI } from "../../src/wasm/mpi/constants.ts";
import { PREDEFINED } from "../../src/wasm/mpi/datatypes/predefined.ts";
import { OPERATORS } from "../../src/wasm/mpi/operators.ts";
import { SAMPLE } from "../support/compiled.ts";

const HEADERS = ["mpi.h", "mpi-ext.h"].map((name) => readFileSync(`src/wasm/c/${name}`, "utf8"))
  .join("");

/** The value that the headers give a name without its prefix. */
function valueOf(name) {
  const definition = new RegExp(
    `^(?:#define|  ) ?MPIX?_${name} (?:= )?(?:\\(\\(.*?\\))?(-?\\w+)`,
    "m",
  );
  const [, value] = definition.exec(HEADERS);
  return value.startsWith("MPI") ? valueOf(value.replace(/^MPIX?_/, "")) : Number(value);
}

test("the table of calls has exactly the functions of the headers", () => {
  expect(Object.keys(CALLS).sort()).toEqual(prototypes().map(({ name }) => name).sort());
});

test("the binding's constants are those of the headers", () => {
  const constants = [
    ...Object.entries(MPI),
    ...Object.entries(ERR).map(([name, code]) => [`ERR_${name}`, code]),
    ...Array.from(PREDEFINED.values(), ({ name, handle }) => [name, handle]),
    ...Array.from(OPERATORS, ([handle, [name]]) => [name, handle]),
  ];
  expect(constants.map(([name]) => [name, valueOf(name)])).toEqual(constants);
  expect(PREDEFINED.size).toBe(HEADERS.match(/\(\(MPI_Datatype\)0x/g).length - 1);
});

test("the headers have the values of the standard ABI", () => {
  const some = {
    COMM_WORLD: 0x101,
    DOUBLE: 0x214,
    SUM: 0x21,
    ANY_TAG: -2,
    PROC_NULL: -3,
    ERR_TRUNCATE: 15,
  };
  for (const [name, value] of Object.entries(some)) expect(valueOf(name), name).toBe(value);
});

/** The paths of all that is neither plain data nor behind a field named `link`. */
function impurities(value, path, seen = new Set()) {
  if (typeof value === "function") return [path];
  if (typeof value !== "object" || value === null || seen.has(value)) return [];
  seen.add(value);
  if (ArrayBuffer.isView(value)) return [];
  if (![Object, Array, Map, Set].includes(value.constructor)) return [path];
  const entries = Symbol.iterator in value ? [...value].flat().entries() : Object.entries(value);
  return [...entries].flatMap(([key, part]) =>
    key === "link" ? [] : impurities(part, `${path}.${key}`, seen)
  );
}

test("the binding's state is plain data", async () => {
  const sample = await compileModule(new Uint8Array(readFileSync(SAMPLE)));
  const folder = { status: { kind: "folder", inode: 1, size: 0, modifiedMs: 0 } };
  const states = [];
  await simulate(async (world, { sleep }) => {
    const host = {
      args: ["sample"],
      env: {},
      folder: "/",
      files: () => folder,
      print() {},
      poll() {},
      sleep,
      nowMs: () => 0,
    };
    const rank = new ModuleRank(sample, world, host);
    states.push(rank.mpi.state);
    expect(await rank.run()).toEqual({ type: "exited", status: 0 });
  }, { ranks: 2 });
  expect(states[0].keyvals.items.size + states[0].ops.items.size).toBe(2);
  expect(impurities(states, "state")).toEqual([]);
  expect(impurities({ a: [new Map([[1, () => {}]])] }, "")).toEqual([".a.0.1"]);
});
