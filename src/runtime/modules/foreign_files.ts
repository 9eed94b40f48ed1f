/** Recognises the files that people give in place of a module, and says what to type instead. */
import { closeSync, openSync, readSync } from "node:fs";
import { extname } from "node:path";
import { shellWord } from "../process/shell_word.ts";
import { orUndefined } from "../../wire/errors.ts";

const MODULE = /^\.([cm]?[jt]sx?|wasm)$/;
/** How compiled programs start on Linux, macOS and Windows. */
const BINARY_STARTS = ["\x7fELF", "\xcf\xfa\xed\xfe", "\xca\xfe\xba\xbe", "MZ\x90"];
const SCRIPTS: Record<string, [language: string, interpreter: string]> = {
  ".r": ["an R", "Rscript"],
  ".jl": ["a Julia", "julia"],
  ".pl": ["a Perl", "perl"],
  ".sh": ["a shell", "sh"],
};
const C_SOURCES = /^\.(c|cc|cpp|cxx)$/;
const SOURCES = /^\.(f|f77|f90|f95|rs|go)$/;
const TABLES = /^\.([ct]sv|jsonl|ndjson)$/;
const WANTED = "and not a TypeScript or JavaScript module";
const AS_TASKS = "To run it as independent tasks, type: skein map --tasks 10";

/** Undefined if the file may be a module. */
export function adviceOnForeignFile(path: string): string | undefined {
  const extension = extname(path).toLowerCase();
  if (MODULE.test(extension)) return undefined;
  const word = shellWord(path);
  // If the file cannot be read, the runtime says why when it comes to load it.
  const start = orUndefined(() => String.fromCharCode(...startOf(path))) ?? "";
  const asProgram = `${AS_TASKS} -- ${shellWord(path.includes("/") ? path : `./${path}`)} {index}`;
  if (BINARY_STARTS.some((bytes) => start.startsWith(bytes))) {
    return `it is a compiled program, ${WANTED}. If it uses MPI, build it again with "skein cc". ${asProgram}`;
  }
  if (start.startsWith("!<arch>")) return `it is a static library. Link it with "skein cc"`;
  if (extension === ".py") {
    return `it is a Python script, ${WANTED}. To run its function "run" as tasks, type: skein pool ${word}`;
  }
  if (extension in SCRIPTS) {
    const [language, interpreter] = SCRIPTS[extension];
    return `it is ${language} script, ${WANTED}. ${AS_TASKS} --file ${word} -- ${interpreter} ${word} {index}`;
  }
  if (/^#!(?!.*\b(deno|node|tsx|bun)\b)/.test(start)) {
    return `it is a script, ${WANTED}. ${asProgram}`;
  }
  if (C_SOURCES.test(extension)) {
    const build = `skein ${extension === ".c" ? "cc" : "c++"} -O2 ${word} -o PROGRAM`;
    return `it is source code for a compiler, ${WANTED}. If it uses MPI, type: ${build}, and run that. Otherwise compile it. ${AS_TASKS} -- ./PROGRAM {index}`;
  }
  if (SOURCES.test(extension)) {
    return `it is source code for a compiler, ${WANTED}. Compile it. ${AS_TASKS} -- ./PROGRAM {index}`;
  }
  if (TABLES.test(extension)) {
    return `it is a table, ${WANTED}. For a task in each row, type: skein pool --input ${word} job.ts`;
  }
  return undefined;
}

/** The first bytes of a file. */
export function startOf(path: string): Uint8Array {
  const bytes = new Uint8Array(200);
  const fd = openSync(path, "r");
  try {
    return bytes.subarray(0, readSync(fd, bytes));
  } finally {
    closeSync(fd);
  }
}
