import { expect, test } from "vitest";
import { parseInvocation } from "../../src/wasm/compiler/arguments.ts";
import { DEBIAN_PACKAGES } from "../../src/wasm/compiler/toolchain.ts";
import { readFileSync, symlinkSync } from "node:fs";
import { join } from "node:path";
import { workspace } from "../support/pools.ts";

const parse = (line) => parseInvocation(line.split(" "));

test.each([
  ["a.c", "a.out"],
  ["-O2 a.c b.o -o heat -lm", "heat"],
  ["-oheat a.c", "heat"],
  ["-x c - -o -c", "-c"],
  ["-MD -MF a.d a.c -o heat", "heat"],
  ["-c a.c -o a.o", undefined],
  ["-E a.c", undefined],
  ["-MM a.c", undefined],
  ["--version", undefined],
  ["-v", undefined],
  ["-I include -print-file-name=libc.a", undefined],
])("%s links %s", (line, output) => {
  expect(parse(line)).toMatchObject({ args: line.split(" "), output, notices: [] });
});

test("flags that do not apply are left out, with a notice where that changes the program", () => {
  const { args, notices } = parse(
    "-fPIC -fopenmp -march=native a.c -pthread -Wl,-rpath,/x -lmpi -D -s",
  );
  expect(args).toEqual(["-D_OPENMP=201511", "a.c", "-D", "-s"]);
  expect(notices).toEqual([
    expect.stringMatching(/^-fopenmp is ignored/),
    expect.stringMatching(/^-march=native is/),
  ]);
  expect(() => parse("-shared a.o")).toThrow(/no shared libraries/);
});

test("without a compiler, skein cc gives the line that installs it, as CI does", async () => {
  const { cwd, run } = workspace({ "a.c": "int main() {}" });
  for (const tool of ["sh", "dirname", "readlink"]) {
    symlinkSync(`/usr/bin/${tool}`, join(cwd, tool));
  }
  expect(await run("cc a.c", { PATH: cwd, WASI_SDK_PATH: "" })).toMatchObject({
    status: 127,
    stderr: expect.stringContaining(`type: sudo apt-get install ${DEBIAN_PACKAGES}\n`),
  });
  for (const name of DEBIAN_PACKAGES.split(" ")) {
    for (const file of [".ci/run", "docs/first-c-program.md"]) {
      expect(readFileSync(file, "utf8")).toContain(name);
    }
  }
});
