/** Turns the arguments that a build gives `mpicc` into those for clang. */
import { UNUSED_BYTES } from "../module/memory.ts";

/** What every file is compiled with. The user's flags come later, and so win. */
export const COMPILE_FLAGS = [
  "-msimd128",
  "-mbulk-memory",
  "-mmutable-globals",
  "-mnontrapping-fptoint",
  "-D_WASI_EMULATED_PROCESS_CLOCKS",
  "-D_WASI_EMULATED_SIGNAL",
  "-D_WASI_EMULATED_GETPID",
  "-D_WASI_EMULATED_MMAN",
  // `long` has 32 bits here, and this finds many of the places where that loses digits.
  "-Wshorten-64-to-32",
  "-Wno-error=shorten-64-to-32",
  // Old programs have these faults, and gcc only warns of them.
  "-Wno-error=implicit-function-declaration",
  "-Wno-error=implicit-int",
  "-Wno-error=int-conversion",
  "-Wno-error=incompatible-function-pointer-types",
  "-Wno-error=register",
  "-Wno-error=c++11-narrowing",
  "-Wno-error=reserved-user-defined-literal",
];

/** As much as a process has on Linux. */
const STACK_BYTES = 8 * 2 ** 20;

export const LINK_FLAGS = [
  "-nostartfiles",
  // With the stack lowest, its overflow traps, and does not overwrite the program's data.
  `-Wl,--stack-first,-z,stack-size=${UNUSED_BYTES + STACK_BYTES}`,
  // `MPI_COMM_DUP_FN` is 1, so no function may have that pointer.
  "-Wl,--table-base=2,--export-table",
  "-Wl,--export=malloc,--export=free,--export=__stack_pointer",
  "-Wl,--wrap=fopen,--wrap=fclose,--wrap=atol,--wrap=strtol,--wrap=strtoul",
  "-lwasi-emulated-process-clocks",
  "-lwasi-emulated-mman",
  // Without this, printing a long double aborts.
  "-lc-printscan-long-double",
];

/** Flags that mean nothing for a module, or that ask for what it has anyway. */
const NEEDLESS =
  /^-(f(no-)?(pic|PIC|pie|PIE|plt|stack-protector.*)|(no-)?pie|rdynamic|static(-lib.*)?|s|pthread|l(mpi|mpich|mpi_cxx|mpicxx|gomp|omp|stdc\+\+fs))$/;
const NEEDLESS_FOR_LINKER =
  /^-Wl,(--?(rpath.*|(no-)?as-needed|(start|end)-group|export-dynamic|B(static|dynamic)|E)|-z,(relro|now|noexecstack))$/;
const FOR_PROCESSOR =
  /^-m(arch=|tune=|cpu=|cmodel=|fpmath=|(no-)?(avx|sse|ssse|fma|bmi|popcnt)|64$)/;
const OPENMP = /^-[fq]openmp(=.*)?$/;
const STOPS_BEFORE_LINKING = /^-(c|S|E|M|MM|r|fsyntax-only|###|-version|-help|dump\w+|-?print-.*)$/;
/** The flags whose value is the next word. */
const TAKES_VALUE = /^-(o|x|[DUILlT]|M[FTQ]|i(nclude|system|quote|dirafter)|X\w+|u|z)$/;

export interface Invocation {
  /** The user's arguments, without those that do not apply. */
  args: string[];
  /** The file that is linked, if any is. */
  output: string | undefined;
  /** Whether to print the command in place of running it. */
  onlyShows: boolean;
  notices: string[];
}

export function parseInvocation(words: string[]): Invocation {
  const args: string[] = [];
  const notices: string[] = [];
  let output = "a.out";
  let hasInput = false;
  let links = true;
  let onlyShows = false;
  for (let at = 0; at < words.length; at++) {
    const word = words[at];
    if (word === "-shared") {
      throw new TypeError(
        "Skein has no shared libraries. Make a static one: compile with -c, and use ar",
      );
    }
    if (/^(-show|--?showme)$/.test(word)) onlyShows = true;
    else if (word === "-Xclang" && OPENMP.test(words[at + 1])) continue;
    else if (OPENMP.test(word)) {
      notices.push(`${word} is ignored, with OpenMP's pragmas: each rank has one thread`);
      // A build that asks for OpenMP may refuse to go on without this. It stands for version 4.5.
      args.push("-D_OPENMP=201511");
    } else if (FOR_PROCESSOR.test(word)) {
      notices.push(`${word} is ignored: a module runs on any processor`);
    } else if (word === "-lstdc++") args.push("-lc++", "-lc++abi");
    else if (!NEEDLESS.test(word) && !NEEDLESS_FOR_LINKER.test(word)) {
      const value = TAKES_VALUE.test(word) ? words.slice(++at, at + 1) : [];
      args.push(word, ...value);
      if (word.startsWith("-o")) output = value[0] ?? word.slice(2);
      hasInput ||= word === "-" || !word.startsWith("-");
      links &&= !STOPS_BEFORE_LINKING.test(word);
    }
  }
  return {
    args,
    output: links && (hasInput || onlyShows) ? output : undefined,
    onlyShows,
    notices,
  };
}
