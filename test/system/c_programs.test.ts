// Programs in C and C++, built by the installed command. Needs the tools of `.ci/run`.
import { readFileSync } from "node:fs";
import { describe, expect, test } from "vitest";
import { compiled, onOpenMpi, sourcePath } from "../support/compiled.ts";
import { workspace } from "../support/pools.ts";
import { skein } from "../support/processes.ts";

test.each([
  ["point_to_point.c", 200],
  ["collectives.c", 800],
  ["datatypes.c", 300],
  ["communicators.c", 200],
  ["streams.cpp", 4],
  ["examples/c/heat.c", 1],
])("%s prints what it does under Open MPI", async (source, leastLines) => {
  const { cwd, run } = workspace();
  const { status, stdout } = await onOpenMpi(source, cwd).ended;
  expect([status, stdout.split("\n").length > leastLines]).toEqual([0, true]);
  for (const way of ["run -n 4", "run -n 4 --nodes 3", "sim -n 4 --nodes 2"]) {
    const ending = await run([...way.split(" "), compiled(source)]);
    expect(ending.stdout, ending.stderr).toBe(stdout);
    expect(ending.status).toBe(0);
  }
});

test("files, arguments, variables, clocks and input are as under Open MPI", async () => {
  const options = { env: { GIVEN: "a b" }, input: true };
  const fed = (program) => (program.write("first line\n"), program.ended);
  const folder = () => workspace({ "given.txt": "given" }).cwd;
  const native = await fed(onOpenMpi("files.c", folder(), ["two words"], options));
  expect(native).toMatchObject({
    status: 0,
    stdout: expect.stringContaining("0: input: first line"),
  });
  const args = ["run", "-n", "4", "--nodes", "2", compiled("files.c"), "two words"];
  expect(await fed(skein(args, { cwd: folder(), ...options }))).toEqual({ ...native, stderr: "" });
});

test("a bad argument gives its error class, and MPI goes on working", async () => {
  expect(await skein(["run", "-n", "2", compiled("bad_arguments.c")]).ended)
    .toEqual({ status: 0, stdout: "92 calls\n", stderr: "" });
});

test.each(["run --nodes 1", "run --nodes 4", "sim"])("ULFM's calls work under %s", async (way) => {
  const { status, stdout } = await skein([...way.split(" "), "-n", "4", compiled("failures.c")])
    .ended;
  expect([status, stdout.match(/: yes$/gm).length, stdout.match(/.*NO$/gm)]).toEqual([0, 14, null]);
});

test("examples/c/survivors.c gives one answer after any failure", async () => {
  const program = compiled("examples/c/survivors.c");
  expect((await skein(["run", "-n", "4", program, "2"]).ended).stdout).toBe(
    "pi is 3.1415926536\n".repeat(3),
  );
  expect(await skein(["sim", "--explore", "--compare", program]).ended).toMatchObject({
    status: 0,
    stderr: expect.stringMatching(/\d\d runs: no deadlock and no exception, and the same results/),
  });
});

describe("a program that goes wrong", () => {
  const lines = readFileSync(sourcePath("endings.c"), "utf8").split("\n");
  const at = (mark) =>
    `(endings.c:${lines.findIndex((line) => line.includes(`/* ${mark} */`)) + 1})`;
  const run = (how, flags = ["-O2", "-g"]) =>
    skein(["run", "-n", "2", compiled("endings.c", flags), ...how.split(" ")]);

  test.each([
    ["divide", 136, `Rank 1 divided an integer by zero, in divide ${at("divides")}, from main (`],
    [
      "wild",
      139,
      `used memory that it does not have, or overflowed its stack, in scribble ${at("scribbles")}`,
    ],
    ["null", 139, "Rank 1 has written through a null pointer"],
    ["array", 139, "Rank 1 has written through a null pointer"],
    ["usage", 2, "usage: endings HOW"],
    ["256", 1, "Rank 1 called MPI_Abort with the code 256"],
    ["long 10000000000", 0, "a number that is too large for a long"],
    ["short", 0, "MPI_Bcast has filled only part of a buffer"],
    ["nothing : -np 2 other", 0, "All ranks run the same program"],
    ["stack", 139, "overflowed its stack, in descend"],
    [
      "assert",
      134,
      `Rank 1 called abort(), in abort, from __assert_fail (assert.c:7), from main ${
        at("asserts")
      }`,
    ],
    ["abort", 42, "Rank 1 called MPI_Abort with the code 42"],
    [
      "rank",
      6,
      `MPI_ERR_RANK: there is no rank 9: there are ranks 0 to 1, in MPI_Recv, from await_other ${
        at("receives")
      }`,
    ],
    ["exit", 7, "Rank 1 exited with status 7 without MPI_Finalize"],
    ["unfinished", 1, "Rank 1 exited with status 0 without MPI_Finalize"],
    ["early", 16, "before MPI_Init, in MPI_Barrier"],
    ["kill", 101, "MPIX_ERR_PROC_FAILED: the operation needs rank 1, which died, in MPI_Finalize"],
    [
      "mismatch",
      40,
      'rank 0 called barrier() but rank 1 called allreduce(Int32Array of length 1, "sum"), in MPI_',
    ],
    [
      "alone",
      40,
      `rank 0 called MPI_Finalize but rank 1 called barrier(), in MPI_Barrier, from main`,
    ],
  ])("by %s ends with status %i, and says where", async (how, status, text) => {
    expect(await run(how).ended).toMatchObject({ status, stderr: expect.stringContaining(text) });
  });

  test("only in its status lets the other ranks finish", async () => {
    expect(await run("status").ended).toMatchObject({ status: 5, stdout: "rank 0 has finished\n" });
  });

  test("by a death that it has been told of may end in good order", async () => {
    expect(await run("noticed").ended).toMatchObject({
      status: 0,
      stdout: "rank 0 has finished\n",
    });
  });

  test("names its functions without -g too", async () => {
    expect((await run("divide", []).ended).stderr).toContain("by zero, in divide, from main\n");
  });

  test("by a deadlock says where each rank waits", async () => {
    const program = run("deadlock");
    await program.until(/looks like a deadlock[^]*rank 1 waits .*\n/);
    expect(program.text.stderr).toContain(
      `rank 0 waits to receive from rank 1, tag 5, in MPI_Recv, from await_other ${
        at("receives")
      }, from main ${at("waits")}`,
    );
  });

  test("by watching the clock still ends in the simulator", async () => {
    const program = compiled("endings.c", ["-O2", "-g"]);
    expect((await skein(["sim", "-n", "2", program, "spin"]).ended).status).toBe(0);
  });

  test("by losing the only rank that prints fails a comparison", async () => {
    const flags = ["--kill", "0@0", "--compare"];
    expect(await skein(["sim", ...flags, compiled("failures.c"), "quiet"]).ended).toMatchObject({
      status: 1,
      stderr: expect.stringContaining("no rank that is left prints 'only rank 0'"),
    });
  });

  test("by a C++ exception says so", async () => {
    expect(await skein(["run", "-n", "1", compiled("streams.cpp"), "extra"]).ended).toMatchObject({
      status: 134,
      stderr: expect.stringMatching(
        /threw a C\+\+ exception \(".+"\).*, from model::check\(int\), from main/,
      ),
    });
  });
});
