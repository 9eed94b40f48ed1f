/** The datatypes that mpi.h names, as wasm32 lays them out. */
import { basicShape, block, type Shape, structOf } from "./shape.ts";

/** Decides which operators apply. "bytes" take only the bitwise ones, and "packed" none. */
export type Family = "int" | "uint" | "float" | "complex" | "bool" | "bytes" | "packed" | "pair";

export interface Predefined {
  /** Without `MPI_`. */
  name: string;
  handle: number;
  family: Family;
  shape: Shape;
}

const BASICS: [name: string, handle: number, family: Family, size: number][] = [
  ["AINT", 0x201, "int", 4],
  ["COUNT", 0x202, "int", 8],
  ["OFFSET", 0x203, "int", 8],
  ["PACKED", 0x207, "packed", 1],
  ["SHORT", 0x208, "int", 2],
  ["INT", 0x209, "int", 4],
  ["LONG", 0x20a, "int", 4],
  ["LONG_LONG_INT", 0x20b, "int", 8],
  ["UNSIGNED_SHORT", 0x20c, "uint", 2],
  ["UNSIGNED", 0x20d, "uint", 4],
  ["UNSIGNED_LONG", 0x20e, "uint", 4],
  ["UNSIGNED_LONG_LONG", 0x20f, "uint", 8],
  ["FLOAT", 0x210, "float", 4],
  ["C_FLOAT_COMPLEX", 0x212, "complex", 8],
  ["CXX_FLOAT_COMPLEX", 0x213, "complex", 8],
  ["DOUBLE", 0x214, "float", 8],
  ["C_DOUBLE_COMPLEX", 0x216, "complex", 16],
  ["CXX_DOUBLE_COMPLEX", 0x217, "complex", 16],
  ["LOGICAL", 0x218, "bool", 4],
  ["INTEGER", 0x219, "int", 4],
  ["REAL", 0x21a, "float", 4],
  ["COMPLEX", 0x21b, "complex", 8],
  ["DOUBLE_PRECISION", 0x21c, "float", 8],
  ["DOUBLE_COMPLEX", 0x21d, "complex", 16],
  ["CHARACTER", 0x21e, "int", 1],
  ["LONG_DOUBLE", 0x220, "float", 16],
  ["C_LONG_DOUBLE_COMPLEX", 0x224, "complex", 32],
  ["CXX_LONG_DOUBLE_COMPLEX", 0x225, "complex", 32],
  ["C_BOOL", 0x238, "bool", 1],
  ["CXX_BOOL", 0x239, "bool", 1],
  ["WCHAR", 0x23c, "int", 4],
  ["INT8_T", 0x240, "int", 1],
  ["UINT8_T", 0x241, "uint", 1],
  ["CHAR", 0x243, "int", 1],
  ["SIGNED_CHAR", 0x244, "int", 1],
  ["UNSIGNED_CHAR", 0x245, "uint", 1],
  ["BYTE", 0x247, "bytes", 1],
  ["INT16_T", 0x248, "int", 2],
  ["UINT16_T", 0x249, "uint", 2],
  ["INT32_T", 0x250, "int", 4],
  ["UINT32_T", 0x251, "uint", 4],
  ["INT64_T", 0x258, "int", 8],
  ["UINT64_T", 0x259, "uint", 8],
  ["INTEGER1", 0x2c1, "int", 1],
  ["INTEGER2", 0x2c9, "int", 2],
  ["INTEGER4", 0x2d1, "int", 4],
  ["REAL4", 0x2d2, "float", 4],
  ["INTEGER8", 0x2d9, "int", 8],
  ["REAL8", 0x2da, "float", 8],
  ["COMPLEX8", 0x2db, "complex", 8],
  ["COMPLEX16", 0x2e3, "complex", 16],
];

/** The structs for `MPI_MINLOC` and `MPI_MAXLOC`. */
const PAIRS: [name: string, handle: number, value: string, index: string][] = [
  ["FLOAT_INT", 0x228, "FLOAT", "INT"],
  ["DOUBLE_INT", 0x229, "DOUBLE", "INT"],
  ["LONG_INT", 0x22a, "LONG", "INT"],
  ["2INT", 0x22b, "INT", "INT"],
  ["SHORT_INT", 0x22c, "SHORT", "INT"],
  ["LONG_DOUBLE_INT", 0x22d, "LONG_DOUBLE", "INT"],
  ["2REAL", 0x230, "REAL", "REAL"],
  ["2DOUBLE_PRECISION", 0x231, "DOUBLE_PRECISION", "DOUBLE_PRECISION"],
  ["2INTEGER", 0x232, "INTEGER", "INTEGER"],
];

const basics = BASICS.map(([name, handle, family, size]): Predefined => {
  const alignment = family === "complex" ? size / 2 : size;
  return { name, handle, family, shape: basicShape(handle, size, alignment) };
});

const pairs = PAIRS.map(([name, handle, ...parts]): Predefined => {
  const [value, index] = parts.map((part) => basics.find(({ name }) => name === part)!.shape);
  const fields = [block(0, 1, value), block(Math.max(value.size, index.alignment), 1, index)];
  return { name, handle, family: "pair", shape: { ...structOf(fields), basic: handle } };
});

export const PREDEFINED: ReadonlyMap<number, Predefined> = new Map(
  [...basics, ...pairs].map((type) => [type.handle, type]),
);
