// Builds C programs for Skein and for Open MPI. Only the stored sample needs no compiler.
import { execFileSync } from "node:child_process";
import { copyFileSync } from "node:fs";
import { basename, dirname, join } from "node:path";
import process from "node:process";
import { installedProject } from "../../scripts/install.ts";
import { namespace } from "./namespaces.ts";
import { workspace } from "./pools.ts";
import { ROOT, SKEIN, start } from "./processes.ts";

export const SAMPLE = join(ROOT, "test/fixtures/samples/compiled_v1/sample");
export const SAMPLE_LINE = "650, copied, 7 0 8 with tag 9, no word\n";

/** A workspace that has the stored sample. */
export function withSample(files = {}) {
  const space = workspace(files);
  copyFileSync(SAMPLE, join(space.cwd, "sample"));
  return space;
}

/** The variables of a build. */
export const BUILD_ENV = {
  // One cache for all, so that Skein's own C is compiled once.
  XDG_CACHE_HOME: join(installedProject(), "cache"),
  // `npm run` would put its own Binaryen before Debian's, which is the one that users are told of.
  PATH: `${dirname(SKEIN[0])}:/usr/bin:${process.env.PATH}`,
};

const built = new Map();

/** The path of a program that `skein cc` has built of a file in `test/fixtures/c`, or elsewhere. */
export function compiled(source, flags = ["-O2"]) {
  const key = [source, ...flags].join(" ");
  if (!built.has(key)) {
    const output = join(installedProject(), `${basename(source)}-${process.pid}-${built.size}`);
    const tool = source.endsWith(".cpp") ? "c++" : "cc";
    execFileSync(SKEIN[0], [tool, ...flags, sourcePath(source), "-o", output], {
      env: { ...process.env, ...BUILD_ENV },
      timeout: 100_000,
    });
    built.set(key, output);
  }
  return built.get(key);
}

export function sourcePath(source) {
  return join(ROOT, source.includes("/") ? "" : "test/fixtures/c", source);
}

let runs = 0;

/** Builds the source with gcc, and runs it on 4 ranks of the Open MPI in `SKEIN_TEST_MPI`. */
export function onOpenMpi(source, cwd, args = [], options = {}) {
  const prefix = process.env.SKEIN_TEST_MPI;
  if (!prefix) throw new Error("Set SKEIN_TEST_MPI to a folder that has Open MPI, as .ci/run does");
  const program = join(cwd, "native");
  const libraries = [`-L${prefix}/lib`, `-Wl,-rpath,${prefix}/lib`, "-lmpi", "-lm"];
  const compiler = source.endsWith(".cpp") ? "g++" : "gcc";
  execFileSync(compiler, [
    "-O1",
    "-w",
    `-I${prefix}/include`,
    sourcePath(source),
    "-o",
    program,
    ...libraries,
  ]);
  // mpirun listens on all interfaces, so it gets a network of its own.
  const { wrapper } = namespace(`skein${process.pid}mpi${runs++}`);
  const flags = "--allow-run-as-root --oversubscribe -n 4 --mca pml ob1 --mca btl self,sm".split(
    " ",
  );
  return start([...wrapper, `${prefix}/bin/mpirun`, ...flags, program, ...args], {
    cwd,
    ...options,
  });
}
