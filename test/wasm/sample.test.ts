// Runs the stored sample of a compiled program, and so needs no compiler.
import { existsSync, mkdirSync, readFileSync, symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { simulate } from "skein-mpi/sim";
import { labelOf } from "../../src/wasm/module/format.ts";
import { FileServer } from "../../src/wasm/wasi/file_server.ts";
import { SAMPLE, SAMPLE_LINE, withSample } from "../support/compiled.ts";
import { launch } from "../support/installed.ts";
import { lastJson, SKEIN, start, temporaryFolder } from "../support/processes.ts";
import { SLOW } from "../support/tags.ts";

test("a program of interface 1 runs, with its variables, and goes on after a kill", async () => {
  expect(labelOf(readFileSync(SAMPLE)).interface).toBe(1);
  expect(await withSample().run("run -n 3 --nodes 2 -x WORD=hello ./sample kill")).toEqual({
    status: 0,
    stdout: SAMPLE_LINE.replace("no word", "hello").repeat(2),
    stderr: "skein: rank 1 was lost: it raised SIGKILL\n",
  });
});

test("a rank's status becomes the program's, once all ranks have ended", async () => {
  const ending = await withSample().run("run -n 2 --json sample status");
  expect(ending.status).toBe(1);
  expect(lastJson(ending)).toMatchObject({
    message: "Rank 1 exited with status 1",
    ranks: [{ value: 0 }, { value: 1 }],
  });
});

test("launch rejects for a trap, with the function and the line", async () => {
  await expect(launch(SAMPLE, { ranks: 1, args: ["divide"] })).rejects.toMatchObject({
    exitCode: 136,
    message: "Rank 0 divided an integer by zero, in divide (sample.c:19), from main (sample.c:43)",
  });
});

test("the simulator tries every failure of it", async () => {
  const { status, stderr } = await withSample().run("sim -n 3 --explore --compare sample");
  expect([status, stderr]).toEqual([
    0,
    expect.stringMatching(/\d\d runs: no deadlock .* same results/),
  ]);
});

test("a deadlock is reported with the C functions", async () => {
  await expect(simulate(SAMPLE, { ranks: 2, args: ["stuck"] })).rejects.toThrow(
    "rank 1 waits to receive from rank 0, tag 3, in MPI_Recv, from main (sample.c:44)",
  );
});

test.each([
  ["cut short", (bytes) => bytes.subarray(0, 5000), /cut short/],
  [
    "of a later interface",
    (bytes) =>
      bytes.fill(
        "9",
        bytes.lastIndexOf('"interface":') + 12,
        bytes.lastIndexOf('"interface":') + 13,
      ),
    /newer Skein .* interface 9/,
  ],
])("a program that is %s is refused", async (_, change, problem) => {
  const { cwd, run } = withSample();
  writeFileSync(join(cwd, "sample"), change(readFileSync(SAMPLE)));
  expect(await run("run sample")).toMatchObject({
    status: 2,
    stderr: expect.stringMatching(problem),
  });
});

test.each([
  ["pool sample", /compiled MPI program.*skein run/],
  ["run --file a sample", /--file .* on a cluster/],
  ["run --allow-read absent sample", /no such file.*absent/i],
  ["run --allow-read . main.ts", /are for a compiled program/],
  ["run main.c", /skein cc -O2 main\.c/],
])("skein %s says what to do", async (line, advice) => {
  expect(await withSample({ "main.ts": "export default () => {}", "main.c": "" }).run(line))
    .toMatchObject({ status: 2, stderr: expect.stringMatching(advice) });
});

test("only rank 0 has standard input", async () => {
  const { cwd } = withSample();
  const program = start([...SKEIN, "run", "-n", "2", "sample", "r", "-"], { cwd, input: true });
  await program.until(/^1 read ""/);
  program.write("typed\n");
  expect((await program.ended).stdout).toBe('1 read ""\n0 read "typed\n"\n');
});

describe("outside its folder", () => {
  function surroundings() {
    const outside = temporaryFolder();
    const secret = join(outside, "secret");
    writeFileSync(secret, "hidden");
    const space = withSample({ own: "mine" });
    symlinkSync(secret, join(space.cwd, "link"));
    symlinkSync(outside, join(space.cwd, "way"));
    symlinkSync(join(outside, "new"), join(space.cwd, "dangling"));
    return { ...space, outside, secret };
  }

  test("a program reaches nothing, and the user is told which flag would let it", async () => {
    const { run, cwd, outside, secret } = surroundings();
    const ways = [secret, "link", "way/secret", `../${secret.split("/").slice(-2).join("/")}`];
    const { stdout, stderr } = await run([
      "run",
      "-n",
      "1",
      "sample",
      "r",
      ...ways,
      join(cwd, "own"),
    ]);
    expect(stdout).toBe('0 read "mine"\n');
    expect(stderr.match(/Permission denied/g)).toHaveLength(4);
    expect(stderr).toContain(`Give --allow-read '${secret}'`);
    await run([
      "run",
      "-n",
      "1",
      "--allow-read",
      outside,
      "sample",
      "a",
      ...ways,
      "dangling",
      "way/new",
    ]);
    expect([readFileSync(secret, "utf8"), existsSync(join(outside, "new"))]).toEqual([
      "hidden",
      false,
    ]);
  });

  test("it reaches what it is granted", SLOW, async () => {
    const { run, outside, secret } = surroundings();
    await run(["run", "-n", "1", "--allow-write", outside, "sample", "a", "link"]);
    for (const command of ["run", "sim"]) {
      expect(
        (await run([command, "-n", "1", "--allow-read", secret, "sample", "r", secret])).stdout,
      )
        .toBe('0 read "hidden0"\n');
    }
  });

  test("no request moves, removes or lists anything, or uses another's descriptor", () => {
    const { cwd: root, outside, secret } = surroundings();
    mkdirSync(join(outside, "empty"));
    const server = new FileServer({ root, name: "/job", readable: [], writable: [] });
    for (
      const request of [
        { type: "rename", path: "/job/own", to: "/job/way/taken" },
        { type: "rename", path: secret, to: "/job/taken" },
        { type: "remove", path: "/job/way/secret" },
        { type: "removeFolder", path: "/job/way/empty" },
        { type: "removeFolder", path: "/job" },
        { type: "makeFolder", path: "/job/way/made" },
        { type: "list", path: "/job/way" },
        { type: "list", path: "/job/.." },
        { type: "status", path: "/job/link" },
      ]
    ) expect(server.serve(request).error, JSON.stringify(request)).toBe("EACCES");
    expect(server.serve({ type: "write", file: 1, offset: 0, bytes: Uint8Array.of(10) })).toEqual({
      error: "EBADF",
    });
  });
});

test("every set of flags opens a file as POSIX says, and only one for writing can change it", () => {
  const root = temporaryFolder();
  const server = new FileServer({ root, name: "/job", readable: [], writable: [] });
  const names = ["exists", "reads", "writes", "creates", "isExclusive", "truncates", "appends"];
  for (let bits = 0; bits < 2 ** names.length; bits++) {
    const flags = Object.fromEntries(names.map((name, at) => [name, (bits >> at & 1) === 1]));
    const { exists, ...mode } = flags;
    const [path, label] = [join(root, `${bits}`), JSON.stringify(flags)];
    if (exists) writeFileSync(path, "abc");
    const { file, error } = server.serve({ type: "open", path: `/job/${bits}`, mode });
    const refusal = exists
      ? mode.creates && mode.isExclusive && "EEXIST"
      : !mode.creates && "ENOENT";
    expect(error, label).toBe(refusal || undefined);
    if (refusal) continue;
    server.serve({ type: "write", file, offset: 0, bytes: new TextEncoder().encode("z") });
    if (!mode.writes) server.serve({ type: "resize", file, size: 1 });
    const before = exists && !(mode.writes && mode.truncates) ? "abc" : "";
    const written = mode.appends ? `${before}z` : `z${before.slice(1)}`;
    expect(readFileSync(path, "utf8"), label).toBe(mode.writes ? written : before);
  }
  server.close();
});

test("a folder with a quota takes no more than that, and gets back what is removed", () => {
  const root = temporaryFolder();
  const server = new FileServer({ root, name: "/job", readable: [], writable: [] }, {
    freeBytes: 5000,
  });
  const mode = { writes: true, creates: true };
  const fill = (path, length) => {
    const { file, error } = server.serve({ type: "open", path, mode });
    return error ??
      server.serve({ type: "write", file, offset: 0, bytes: new Uint8Array(length) }).error;
  };
  expect([fill("/job/a", 900), fill("/job/a", 1000), fill("/job/b", 1)]).toEqual([
    undefined,
    "ENOSPC",
    "ENOSPC",
  ]);
  server.close();
  server.serve({ type: "remove", path: "/job/a" });
  expect(fill("/job/b", 900)).toBe(undefined);
  server.close();
});
