/** The headers and the objects that Skein adds to a build. They are made once, and kept in the cache. */
import { existsSync, mkdirSync, readFileSync, renameSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import process from "node:process";
import { ownFile } from "../../runtime/process/entry_points.ts";
import { cacheFolder } from "../../runtime/storage/cache_folder.ts";
import { sha256 } from "../../runtime/storage/sha256.ts";
import { JobFailedError, messageOf } from "../../wire/errors.ts";
import { COMPILE_FLAGS, LINK_FLAGS } from "./arguments.ts";
import { type Language, runStep, type Toolchain } from "./toolchain.ts";

export interface Prototype {
  prefix: "MPI" | "MPIX";
  name: string;
  parameters: string;
}

/** WASI lacks these, which programs often include for nothing. A use fails when linking. */
const EMPTY_HEADERS = ["dlfcn.h", "execinfo.h", "netdb.h", "pwd.h", "sys/wait.h"];

const read = (name: Parameters<typeof ownFile>[0]): string => readFileSync(ownFile(name), "utf8");

/** The functions of mpi.h and mpi-ext.h that need a stub. */
export function prototypes(): Prototype[] {
  const matches = (read("mpi.h") + read("mpi-ext.h")).matchAll(/^int (MPIX?)_(\w+)\(([^;]*)\);/gm);
  return Array.from(matches, ([, prefix, name, parameters]) => (
    { prefix: prefix as Prototype["prefix"], name, parameters: parameters.replace(/\s+/g, " ") }
  ));
}

function stubOf({ prefix, name, parameters }: Prototype): string {
  const names = parameters === "void" ? [] : parameters.match(/\w+(?=(\[\d*\])*(,|$))/g)!;
  return `STUB(${prefix}, ${name}, (${parameters}), (${names.join(", ")}))\n`;
}

/** The text of each file, by its path in the folder. */
function files(): Record<string, string> {
  const all = prototypes();
  const forProfilers = all.map(({ prefix, name, parameters }) =>
    `int P${prefix}_${name}(${parameters});\n`
  );
  return {
    "include/mpi.h": read("mpi.h"),
    "include/mpi-ext.h": read("mpi-ext.h"),
    "include/skein/not_offered.h": read("not_offered.h"),
    "include/skein/pmpi.h": `${forProfilers.join("")}#define PMPI_Wtime MPI_Wtime\n`,
    "include/pthread.h": read("pthread.h"),
    "include/omp.h": read("omp.h"),
    "include/setjmp.h": read("setjmp.h"),
    "include/signal.h": read("signal.h"),
    "include/__config_site": read("config_site.h"),
    ...Object.fromEntries(EMPTY_HEADERS.map((name) => [`include/${name}`, ""])),
    "stubs.c": read("stubs.c") + all.map(stubOf).join(""),
    // clang would run Binaryen by itself, and lose the functions' names. It finds this one first.
    "bin/wasm-opt": "#!/bin/sh\n",
    "stubs.cpp": read("stubs.cpp"),
  };
}

export class Support {
  private readonly folder: string;

  constructor(private readonly toolchain: Toolchain) {
    const texts = files();
    const key = sha256(JSON.stringify([toolchain.identity, COMPILE_FLAGS, texts])).slice(0, 16);
    this.folder = join(cacheFolder(), "cc", key);
    try {
      for (const [name, text] of Object.entries(texts)) {
        const path = join(this.folder, name);
        if (existsSync(path)) continue;
        mkdirSync(dirname(path), { recursive: true });
        writeFileSync(temporary(path), text, { mode: name.startsWith("bin/") ? 0o755 : 0o644 });
        renameSync(temporary(path), path);
      }
    } catch (error) {
      const advice = "Set XDG_CACHE_HOME to a folder that can be written";
      throw new JobFailedError(`Cannot write Skein's headers: ${messageOf(error)}. ${advice}`);
    }
  }

  get compileFlags(): string[] {
    return ["-isystem", join(this.folder, "include"), ...COMPILE_FLAGS];
  }

  async linkFlags(language: Language): Promise<string[]> {
    const forCxx = language === "c++" ? [this.object("c++", "stubs.cpp")] : [];
    const objects = await Promise.all([this.object("c", "stubs.c"), ...forCxx]);
    // Without the reset, a `-x c` of the user's would apply to Skein's objects.
    return ["-x", "none", ...objects, "-B", join(this.folder, "bin"), ...LINK_FLAGS];
  }

  private async object(language: Language, source: string): Promise<string> {
    const path = join(this.folder, `${source}.o`);
    if (existsSync(path)) return path;
    const command = [...this.toolchain.clang(language), ...this.compileFlags, "-O2", "-w", "-c"];
    await runStep(`compile Skein's ${source}`, [
      ...command,
      join(this.folder, source),
      "-o",
      temporary(path),
    ]);
    renameSync(temporary(path), path);
    return path;
  }
}

/** A parallel build makes the same file several times at once, so each is renamed into place. */
function temporary(path: string): string {
  return `${path}.${process.pid}.tmp`;
}
