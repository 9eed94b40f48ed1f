// `skein cc` in the place of mpicc. Needs the tools of `.ci/run`.
import { existsSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { BUILD_ENV, sourcePath } from "../support/compiled.ts";
import { workspace } from "../support/pools.ts";
import { ROOT, start } from "../support/processes.ts";

const SOURCES = {
  "total.c": `#include <math.h>
    #include <mpi.h>
    int total(int own) {
      MPI_Allreduce(MPI_IN_PLACE, &own, 1, MPI_INT, MPI_SUM, MPI_COMM_WORLD);
      return (int)sqrt(own * own);
    }\n`,
  "main.cpp": `#include <iostream>
    #include <mpi.h>
    #include <omp.h>
    extern "C" int total(int);
    int main(int argc, char **argv) {
      MPI_Init(&argc, &argv);
      int sum = 0;
      #pragma omp parallel
      sum += total(omp_get_num_threads());
      std::cout << sum << std::endl;
      return MPI_Finalize();
    }`,
};

function shellIn(files) {
  const { cwd } = workspace(files);
  return Object.assign((script) => start(["sh", "-ec", script], { cwd, env: BUILD_ENV }).ended, {
    cwd,
  });
}

test("make builds a program of a static library in C and a main in C++", async () => {
  const shell = shellIn({
    ...SOURCES,
    "Makefile": [
      "CXXFLAGS = -O2 -fopenmp -MMD -Wall -Wno-unknown-pragmas -Werror",
      "CFLAGS = -g -fPIC -std=c89 -pedantic -Wall -Wextra -Werror",
      "app: main.o libtotal.a\n\t$(CXX) main.o -L. -ltotal -lm -o $@",
      "libtotal.a: total.o\n\tar rcs $@ $^ && ranlib $@\n",
    ].join("\n"),
  });
  expect(await shell('make -s -j2 CC="skein cc" CXX="skein c++"; skein run -n 3 ./app')).toEqual({
    status: 0,
    stdout: "3\n3\n3\n",
    stderr: "skein: -fopenmp is ignored, with OpenMP's pragmas: each rank has one thread\n",
  });
});

test("CMake finds MPI in it, and builds the same", async () => {
  const shell = shellIn({
    ...SOURCES,
    "CMakeLists.txt": `cmake_minimum_required(VERSION 3.13)
      project(app C CXX)
      find_package(MPI 3 REQUIRED)
      find_package(OpenMP REQUIRED)
      add_library(total STATIC total.c)
      add_executable(app main.cpp)
      target_link_libraries(app total m MPI::MPI_CXX OpenMP::OpenMP_CXX)
      enable_testing()
      add_test(NAME two COMMAND \${MPIEXEC_EXECUTABLE} \${MPIEXEC_NUMPROC_FLAG} 2 ./app)`,
  });
  const build = `cmake -B build -DCMAKE_C_COMPILER=skein-cc -DCMAKE_CXX_COMPILER=skein-c++ \\
      "-DMPIEXEC_EXECUTABLE=$(which skein)" "-DMPIEXEC_NUMPROC_FLAG=run;-n"
    cmake --build build
    ctest --test-dir build --no-tests=error`;
  const ending = await shell(`(${build}) >&2; skein run -n 2 build/app`);
  expect(ending, ending.stderr).toMatchObject({ status: 0, stdout: "2\n2\n" });
});

test("what is not offered fails when linking, by its name, and only if it is used", async () => {
  const shell = shellIn({
    "a.c": `#include <mpi.h>
      #include <pthread.h>
      #include <setjmp.h>
      #include <dlfcn.h>
      #include <sys/wait.h>
      void extras(void) {
        MPI_Win win; MPI_File file; jmp_buf place; pthread_t thread;
        MPI_Win_create(0, 0, 1, MPI_INFO_NULL, MPI_COMM_WORLD, &win);
        MPI_File_open(MPI_COMM_WORLD, "f", MPI_MODE_RDONLY, MPI_INFO_NULL, &file);
        MPI_Comm_spawn("a", MPI_ARGV_NULL, 1, MPI_INFO_NULL, 0, MPI_COMM_WORLD, 0, MPI_ERRCODES_IGNORE);
        if (setjmp(place)) pthread_create(&thread, 0, 0, 0);
      }
      int main(void) { USE; }`,
  });
  const { status, stderr } = await shell("skein cc '-DUSE=extras()' a.c -o a");
  expect([status, existsSync(join(shell.cwd, "a"))]).toEqual([1, false]);
  expect(stderr.match(/(?<=^skein: ).*/gm).sort()).toEqual([
    "MPI_Comm_spawn is missing: Skein does not offer spawning and connecting in C",
    "MPI_File_open is missing: Skein does not offer MPI-IO in C",
    "MPI_Win_create is missing: Skein does not offer windows in C",
    "docs/porting.md in Skein's package says what is offered",
    "pthread_create is missing: Skein does not offer threads in C",
    "setjmp is missing: Skein does not offer setjmp in C",
  ]);
  expect(await shell("skein cc -DUSE= a.c; skein run a.out")).toEqual({
    status: 0,
    stdout: "",
    stderr: "",
  });
});

test("a long that loses digits is warned of, and a profiler can replace a function", async () => {
  const shell = shellIn({
    "a.c": `#include <mpi.h>
      #include <stdio.h>
      int MPI_Barrier(MPI_Comm comm) { puts("barrier"); return PMPI_Barrier(comm); }
      long count(long long all) { return all; }
      int main(int argc, char **argv, char **env) {
        MPI_Init(0, 0); MPI_Barrier(MPI_COMM_WORLD); return MPI_Finalize() + !*env;
      }`,
  });
  expect(await shell("skein cc -Werror a.c; skein run -n 2 a.out")).toMatchObject({
    status: 0,
    stdout: "barrier\nbarrier\n",
    stderr: expect.stringMatching(/a\.c:4.*loses integer precision: 'long long' to 'long'/),
  });
});

test("a call of a function that is not declared works where it would on a processor", async () => {
  const shell = shellIn({
    "a.c": `#include <stdio.h>
      int main(int argc, char **argv) {
        srand(1); show(-2, "spare"); printf("%d\\n", time(0) > 1.7e9);
        return half(argc);
      }`,
    "b.c": `#include <stdio.h>
      void show(long long number) { printf("%lld\\n", number); }
      int half(double number) { return number / 2; }`,
  });
  expect(await shell("skein cc -g a.c b.c 2>log; skein run -n 1 a.out")).toMatchObject({
    status: 132,
    stdout: "-2\n1\n",
    stderr: expect.stringContaining("call of half with other types than it has, from main (a.c:4)"),
  });
});

test("a recent Binaryen keeps the smallest functions in a report too", async () => {
  const build = `PATH='${ROOT}/node_modules/.bin':$PATH skein cc -O2 -g '${
    sourcePath("endings.c")
  }'`;
  expect((await shellIn({})(`${build}; skein run -n 2 a.out divide`)).stderr)
    .toMatch(/by zero, in divide \(endings.c:\d+\), from main \(endings.c:\d+\)/);
});

test("a build that cannot work is told why", async () => {
  const shell = shellIn({
    "a.cpp": '#include <filesystem>\nint main() { return std::filesystem::exists("a"); }',
    "b.c": "int main() {}",
  });
  for (
    const [line, hint] of [
      ["skein c++ a.cpp", "Skein does not offer std::filesystem"],
      ["skein cc a.cpp", 'link C++ with "skein c++"'],
      ["gcc -c b.c; skein cc b.o", 'every object and library must be built with "skein cc"'],
      ["ar rc b.a b.o; skein run b.a", "it is a static library"],
    ]
  ) expect((await shell(line)).stderr).toContain(hint);
});

test("reading breaks no line of output, unless a person has to see a question", async () => {
  const shell = shellIn({
    "a.c": `#include <stdio.h>
      int main() { printf("Which?"); fflush(stdout); printf(" %c\\n", getchar()); }`,
  });
  expect((await shell("skein cc a.c; echo y | skein run -n 1 a.out")).stdout).toBe("Which? y\n");
  const typed = await shell("echo y | script -qc 'skein run -n 1 a.out' /dev/null");
  expect(typed.stdout).toContain("Which?\r\n y");
});

test("the tutorial prints what it says", async () => {
  const page = readFileSync(join(ROOT, "docs/first-c-program.md"), "utf8");
  const files = Array.from(
    page.matchAll(/^```c\n(\/\* (\S+) \*\/\n.*?)^```/gms),
    ([, code, name]) => [name, code],
  );
  const shell = shellIn(Object.fromEntries(files));
  const runs = [...page.matchAll(/^\$ npx (skein .*?)\n(.*?)(?=^\$|^```)/gms)];
  expect(runs.length).toBeGreaterThan(5);
  for (const [, line, shown] of runs) {
    const { stdout, stderr } = await shell(line);
    // The page has "…" where it leaves out the rest.
    const [start, rest] = shown.split("…");
    expect((stdout + stderr).slice(0, rest === undefined ? undefined : start.length), line).toBe(
      start,
    );
  }
});
