/** `skein cc` and `skein c++`: runs clang, and makes what it links into a module that can wait. */
import { existsSync, mkdtempSync, readFileSync, rmSync, statSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { launch } from "../../runtime/process/launcher.ts";
import { shellWord } from "../../runtime/process/shell_word.ts";
import { notify, STANDARD_OUTPUT } from "../../runtime/process/stdio.ts";
import { INTERFACE_VERSION, withLabel } from "../module/format.ts";
import { bodyOffsets, findSection, SECTION } from "../module/sections.ts";
import type { Invocation } from "./arguments.ts";
import { withCountdowns } from "./countdowns.ts";
import { killsItself } from "./own_kills.ts";
import { stubsOf, withWorkingStubs } from "./mismatched_calls.ts";
import { sourceMapOf } from "./source_lines.ts";
import { Support } from "./support.ts";
import { findToolchain, type Language, missingTool, runStep, type Toolchain } from "./toolchain.ts";

const WAITING_IMPORTS = [
  "mpi.next_step",
  "skein.tick",
  ...["fd_*", "path_*", "poll_oneoff", "sched_yield"].map((name) =>
    `wasi_snapshot_preview1.${name}`
  ),
];

const BINARYEN_FLAGS = [
  "--strip-dwarf",
  // Keeps the functions' names, and inlines no function, so that a stack trace shows them all.
  "-g",
  "--always-inline-max-function-size=0",
  "--flexible-inline-max-function-size=0",
  "--one-caller-inline-max-function-size=0",
  "--asyncify",
  `--pass-arg=asyncify-imports@${WAITING_IMPORTS.join()}`,
  "-O2",
];

/** For what the tools report as missing: the part of MPI, or of the system, that it belongs to. */
const NOT_OFFERED: [RegExp, string][] = [
  [/^P?MPI_(Win_|R?(put|get|accumulate)|Fetch_and_op|Compare_and_swap)/i, "windows"],
  [/^P?MPI_File_/, "MPI-IO"],
  [
    /^P?MPI_(Comm_(spawn|accept|connect|disconnect|join)|\w+_port$|\w+_name$)/,
    "spawning and connecting",
  ],
  [/^P?MPIX?_/, "this function of MPI"],
  [/^(pthread|thrd_|omp_|GOMP_|__kmpc_)/, "threads"],
  [/^_*(sig)?(set|long)jmp/, "setjmp"],
  [/^std::__\d::(__fs::)?filesystem/, "std::filesystem"],
  [/^(tmpfile|tmpnam|mk[sd]temp)$/, "temporary files"],
  [/^(v?fork|exec[lv]\w*|popen|waitpid)$/, "other processes"],
];

const say = (line: string): void => notify(STANDARD_OUTPUT, line);

/** Resolves to the exit status. */
export async function compile(language: Language, invocation: Invocation): Promise<number> {
  const { args, output, onlyShows, notices } = invocation;
  notices.forEach(say);
  const toolchain = await findToolchain(language);
  if (output !== undefined && toolchain.wasmOpt === undefined) {
    throw missingTool("Binaryen's wasm-opt");
  }
  const support = new Support(toolchain);
  const linkedAs = args.includes("-lc++") ? "c++" : language;
  const linked = output === undefined ? [] : await support.linkFlags(linkedAs);
  const own = ["--start-no-unused-arguments", ...support.compileFlags, "--end-no-unused-arguments"];
  const command = [...toolchain.clang(language), ...own, ...args, ...linked];
  if (onlyShows) {
    STANDARD_OUTPUT.stdout(new TextEncoder().encode(`${command.map(shellWord).join(" ")}\n`));
    return 0;
  }
  const status = await runClang(command, linkedAs);
  if (status !== 0 || output === undefined || !statSync(output).isFile()) return status;
  try {
    const meant = Array.from(stubsOf(readFileSync(output)).values());
    // The linker has dropped the functions that only mismatched calls lead to.
    const keeping = meant.filter((name) => /^\w+$/.test(name)).map((name) =>
      `-Wl,--export=${name}`
    );
    if (keeping.length > 0) await runStep(`link ${output}`, [...command, ...keeping]);
    await makeWaitable(toolchain, output);
  } catch (error) {
    // make would take what is left for a finished program.
    rmSync(output, { force: true });
    throw error;
  }
  return 0;
}

/** What the user needs to know beside a line of the linker's. */
function hintAt(line: string, language: Language): string | undefined {
  if (/unknown file type|neither Wasm object/.test(line)) {
    return 'every object and library must be built with "skein cc". Clean the build, and make it again';
  }
  const name = /undefined symbol: ([\w:]+)/.exec(line)?.[1] ?? "";
  if (language === "c" && /^(std::|operator$|__cxa_)/.test(name)) {
    return 'link C++ with "skein c++"';
  }
  const part = NOT_OFFERED.find(([pattern]) => pattern.test(name))?.[1];
  return part && `${name} is missing: Skein does not offer ${part} in C`;
}

/** Passes clang's output on, and adds why a function is missing. */
async function runClang(command: string[], language: Language): Promise<number> {
  const clang = launch(command, { stdin: "inherit" });
  const decoder = new TextDecoder();
  const explained = new Set<string>();
  let unfinishedLine = "";
  await clang.read({
    stdout: STANDARD_OUTPUT.stdout,
    stderr(bytes): void {
      STANDARD_OUTPUT.stderr(bytes);
      const lines = (unfinishedLine + decoder.decode(bytes, { stream: true })).split("\n");
      unfinishedLine = lines.pop()!;
      for (const hint of lines.flatMap((line) => hintAt(line, language) ?? [])) explained.add(hint);
    },
  });
  explained.forEach(say);
  if (explained.size > 0) say("docs/porting.md in Skein's package says what is offered");
  return (await clang.exited).status ?? 1;
}

/** Has Binaryen rewrite a module so that its calls can wait and its loops can stop, and adds Skein's label. */
async function makeWaitable(toolchain: Toolchain, path: string): Promise<void> {
  const folder = mkdtempSync(join(tmpdir(), "skein-cc-"));
  const [input, result, inputMap, resultMap] = ["in.wasm", "out.wasm", "in.map", "out.map"]
    .map((name) => join(folder, name));
  try {
    const linked = readFileSync(path);
    const mended = stubsOf(linked).size > 0 ? withWorkingStubs(linked) : linked;
    const { bytes: counting, moved } = withCountdowns(mended);
    writeFileSync(input, counting);
    const codeOffset = findSection(linked, SECTION.code)!.start + mended.length - linked.length;
    const offsetOf = (address: number): number => moved(codeOffset + address);
    const lines = findSection(linked, ".debug_line") &&
      await linesOf(toolchain, path, offsetOf, bodyOffsets(counting));
    if (lines !== undefined) writeFileSync(inputMap, lines);
    const maps = lines === undefined ? [] : ["-ism", inputMap, "-osm", resultMap];
    await runStep(`finish ${path}`, [
      toolchain.wasmOpt!,
      input,
      "-o",
      result,
      ...maps,
      ...await binaryenFlags(toolchain.wasmOpt!),
    ]);
    const finalLines = existsSync(resultMap) ? readFileSync(resultMap, "utf8") : undefined;
    const label = {
      interface: INTERFACE_VERSION,
      lines: finalLines,
      killsItself: killsItself(mended),
    };
    writeFileSync(path, withLabel(readFileSync(result), label));
  } finally {
    rmSync(folder, { recursive: true, force: true });
  }
}

/** Recent versions inline the smallest functions whatever the limits, but can skip that pass. */
async function binaryenFlags(wasmOpt: string): Promise<string[]> {
  const help = await runStep("run Binaryen", [wasmOpt, "--help"]);
  const skip = help.includes("--skip-pass") ? ["--skip-pass=inlining-optimizing"] : [];
  return [...skip, ...BINARYEN_FLAGS];
}

/** The source map of a module, from the lines of the one that is at `path` as it was linked. */
async function linesOf(
  { dwarfDump }: Toolchain,
  path: string,
  offsetOf: (address: number) => number,
  bodies: number[],
): Promise<string | undefined> {
  if (dwarfDump === undefined) {
    say("errors will name functions and no lines, since llvm-dwarfdump is missing");
    return undefined;
  }
  const dump = await runStep("read the lines", [dwarfDump, "--debug-line", path]);
  return sourceMapOf(dump, offsetOf, bodies);
}
