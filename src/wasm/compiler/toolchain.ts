/** Finds the compiler and the other tools, and runs them. */
import { existsSync } from "node:fs";
import { delimiter, dirname, join } from "node:path";
import process from "node:process";
import { launch } from "../../runtime/process/launcher.ts";
import { concat } from "../../wire/bytes.ts";
import { JobFailedError } from "../../wire/errors.ts";

export type Language = "c" | "c++";

export interface Toolchain {
  /** The command that runs clang for WASI, in C's or in C++'s manner. */
  clang(language: Language): string[];
  /** Tells this clang and its libraries from any other. */
  identity: string;
  /** Tools that only linking needs. */
  wasmOpt: string | undefined;
  dwarfDump: string | undefined;
}

/** An older linker needs an index in each static library, which GNU's ar does not write. */
const OLDEST_CLANG = 19;
const NEWEST_CLANG = 30;

export const DEBIAN_PACKAGES = "clang-19 lld-19 llvm-19 wasi-libc libclang-rt-19-dev-wasm32 " +
  "libc++-19-dev-wasm32 libc++abi-19-dev-wasm32 binaryen";

export function missingTool(what: string): JobFailedError {
  return new JobFailedError(
    `Cannot find ${what}. On Debian or Ubuntu, type: sudo apt-get install ${DEBIAN_PACKAGES}\n` +
      "Elsewhere, install Binaryen and a wasi-sdk, and put the latter's folder in WASI_SDK_PATH",
    127,
  );
}

function onPath(name: string): string | undefined {
  const folders = (process.env.PATH ?? "").split(delimiter).filter(Boolean);
  return folders.map((folder) => join(folder, name)).find(existsSync);
}

export interface ToolResult {
  isSuccess: boolean;
  stdout: string;
  stderr: string;
}

export async function runTool(command: string[]): Promise<ToolResult> {
  const tool = launch(command, {});
  const parts = { stdout: [] as Uint8Array[], stderr: [] as Uint8Array[] };
  await tool.read({
    stdout: (bytes) => parts.stdout.push(bytes.slice()),
    stderr: (bytes) => parts.stderr.push(bytes.slice()),
  });
  const [stdout, stderr] = [parts.stdout, parts.stderr]
    .map((pieces) => new TextDecoder().decode(concat(pieces)));
  return { isSuccess: (await tool.exited).status === 0, stdout, stderr };
}

/** Like `runTool`, for a step that no fault in the user's code should stop. */
export async function runStep(what: string, command: string[]): Promise<string> {
  const { isSuccess, stdout, stderr } = await runTool(command);
  if (isSuccess) return stdout;
  throw new JobFailedError(`Cannot ${what}. ${command[0]} says:\n${stderr.slice(0, 2000).trim()}`);
}

/** Each clang that there is, with the name that its libraries have for the target. */
function candidates(): { path: string; target: string }[] {
  const { WASI_SDK_PATH: chosen } = process.env;
  const sdk = { path: join(chosen || "/opt/wasi-sdk", "bin/clang"), target: "wasm32-wasip1" };
  if (chosen && !existsSync(sdk.path)) {
    throw new JobFailedError(`WASI_SDK_PATH names no wasi-sdk: there is no ${sdk.path}`, 127);
  }
  if (chosen) return [sdk];
  const names: string[] = [];
  for (let version = OLDEST_CLANG; version <= NEWEST_CLANG; version++) {
    names.push(`clang-${version}`);
  }
  const installed = names.flatMap((name) => onPath(name) ?? []);
  return [...installed.map((path) => ({ path, target: "wasm32-wasi" })), sdk]
    .filter(({ path }) => existsSync(path));
}

export async function findToolchain(language: Language): Promise<Toolchain> {
  let missing = `clang ${OLDEST_CLANG} or later`;
  for (const { path, target } of candidates()) {
    const clang = (
      language: Language,
    ): string[] => [path, ...language === "c++" ? ["--driver-mode=g++"] : [], `--target=${target}`];
    const queries = ["--version", "-print-libgcc-file-name", "-print-file-name=libc.a"];
    if (language === "c++") {
      queries.push("-print-file-name=libc++.a", "-print-file-name=libc++abi.a");
    }
    const answers = await Promise.all(queries.map((query) => runTool([...clang("c"), query])));
    const [version, ...libraries] = answers.map(({ stdout }) => stdout.trim());
    if (!libraries.every((library) => library.includes("/") && existsSync(library))) {
      missing = `the libraries with which ${path} builds ${language.toUpperCase()} for WASI`;
      continue;
    }
    const beside = join(dirname(path), `llvm-dwarfdump${/-\d+$/.exec(path)?.[0] ?? ""}`);
    return {
      clang,
      identity: [path, version, libraries[1]].join("\n"),
      wasmOpt: onPath("wasm-opt"),
      dwarfDump: existsSync(beside) ? beside : onPath("llvm-dwarfdump"),
    };
  }
  throw missingTool(missing);
}
