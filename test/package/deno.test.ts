import { mkdirSync, readdirSync, readFileSync, rmSync, symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import process from "node:process";
import { pathToFileURL } from "node:url";
import { beforeAll, describe, expect, inject, onTestFinished, test } from "vitest";
import { lastJson, ROOT, start, temporaryFolder } from "../support/processes.ts";
import { copySource, LIBRARY_OUTPUT, newProject } from "../support/user_project.ts";

function runsJobsAndPrograms(project) {
  const npx = (...args) => project.start(["npx", "--no", "skein", ...args]).ended;

  test("npx skein runs EP", async () => {
    const { result } = lastJson(await npx("pool", "--json", "--nodes", "2", "ep.ts", "S"));
    expect(result.pairs).toBe(13_176_389);
    expect(result.sx).toBeCloseTo(-3.247834652034740e3, 6);
  });

  test("npx skein runs a user's TypeScript program", async () => {
    expect(await npx("run", "-n", "4", "--nodes", "2", "shrinks.ts")).toMatchObject({
      status: 0,
      stdout: "true ProcFailedError 4\n",
    });
  });
}

/** The command runs with nothing of npm's on the PATH, as it does when ssh starts it under nvm. */
async function installsGlobally(source) {
  const project = newProject(onTestFinished);
  const prefix = join(project.folder, "global");
  await project.setUp(
    "npm",
    "install",
    "--global",
    "--prefix",
    prefix,
    "--no-audit",
    "--no-fund",
    source,
  );
  const bin = newProject(onTestFinished).folder;
  for (const name of ["sh", "readlink"]) symlinkSync(`/bin/${name}`, join(bin, name));
  const skein = (...args) =>
    project.start([join(prefix, "bin/skein"), ...args], { PATH: bin }).ended;
  await skein("init");
  expect(await skein("pool", "--journal", "state", "job.ts")).toMatchObject({
    status: 0,
    stdout: expect.stringMatching(/mean: 3\.141/),
  });
}

describe("from npm pack", () => {
  const project = newProject();
  const npx = (...args) => project.start(["npx", "--no", ...args]).ended;
  beforeAll(() => project.install(inject("tarball")));

  runsJobsAndPrograms(project);

  test("it installs globally too", () => installsGlobally(inject("tarball")));

  test("importing it under Node.js 20 says what is needed", async () => {
    const { stdout } = await project.setUp("node", "--version");
    const { stderr } = await project.start([
      "node",
      "--input-type=module",
      "-e",
      'import "skein-mpi"',
    ]).ended;
    expect(stderr).toContain(
      `Skein needs Deno or Node.js 24, and this is Node.js ${stdout.trim().slice(1)}`,
    );
  });

  test.each([["job", /mean: 3\.141/], ["program", /^4 ranks add up to 6/]])(
    "skein init %s writes one that runs as it says",
    async (kind, output) => {
      const [, command] = /Run it with: npx (.*)/.exec((await npx("skein", "init", kind)).stderr);
      expect(await npx(...command.split(" "))).toMatchObject({
        status: 0,
        stdout: expect.stringMatching(output),
      });
    },
  );

  test("a Deno project imports it", async () => {
    expect(lastJson(await npx("deno", "run", "-A", "library.mts"))).toEqual(LIBRARY_OUTPUT);
  });

  test("a joiner runs shipped code, and the dashboard has its files", async () => {
    const flags = ["--invite-file", "invite", "--workers"];
    const job = project.start(
      ["npx", "skein", "pool", "--dashboard", ...flags, "0", "squares.ts"],
    );
    const [[link]] = await job.until("http://127\\S+");
    expect(await (await fetch(link)).text()).toContain("<title>");
    await job.until("others can join");
    expect((await npx("skein", "join", ...flags, "1")).stdout).toBe("328350\n");
    expect((await job.ended).status).toBe(0);
  });

  test("its types resolve, for TypeScript and for Deno, and catch a mistake", async () => {
    const wrong = 'import { launch } from "skein-mpi";\nlaunch("a.ts", { ranks: "four" });\n';
    writeFileSync(join(project.folder, "wrong.mts"), wrong);
    const files = ["library.mts", "shrinks.ts", "typed_jobs.ts", "wrong.mts"];
    const flags = "--ignoreConfig --noEmit --strict --target esnext --module nodenext".split(" ");
    const tsc = await project.start(
      ["node", join(ROOT, "node_modules/typescript/bin/tsc"), ...flags, ...files],
    ).ended;
    expect(tsc.stdout).toMatch(/^wrong\.mts\(2,\d+\): error TS2322[^\n]*\n$/);
    const deno = await project.start([process.execPath, "check", ...files]).ended;
    expect(deno.stderr.match(/TS\d+(?= \[ERROR)/g)).toEqual(["TS2322"]);
  });

  test("what skein init writes has its own tsconfig.json, and the right types", async () => {
    const folder = join(project.folder, "fresh");
    rmSync(join(project.folder, "tsconfig.json"), { force: true });
    for (const kind of ["job", "program"]) await npx("skein", "init", kind, `fresh/${kind}.ts`);
    expect(readFileSync(join(folder, "program.ts"), "utf8")).toContain("resilient(");
    const tsc = ["node", join(ROOT, "node_modules/typescript/bin/tsc"), "--project", folder];
    expect(await project.start(tsc).ended).toMatchObject({ status: 0, stdout: "" });
    const check = [process.execPath, "check", "--quiet", "job.ts", "program.ts"];
    expect(await start(check, { cwd: folder }).ended).toMatchObject({ status: 0 });
  });

  test("importing it under a Deno that is too old says what is needed", async () => {
    const script = `Object.defineProperty(Deno, "version", { value: { deno: "2.9.0" } });
      await import("skein-mpi");`;
    writeFileSync(join(project.folder, "old.ts"), script);
    expect((await npx("deno", "run", "-A", "old.ts")).stderr).toContain(
      "Skein needs Deno 2.9.3 or later, and this is Deno 2.9.0",
    );
  });

  test("publint has nothing to say", async () => {
    const cli = join(ROOT, "node_modules/publint/src/cli.js");
    expect(await start(["node", cli, "--strict", inject("tarball")]).ended).toMatchObject({
      status: 0,
      stdout: expect.stringContaining("All good"),
    });
  });
});

describe("from a git URL", () => {
  const [repository, project] = [newProject(), newProject()];
  beforeAll(async () => {
    copySource(repository.folder);
    await repository.setUp("git", "init", "--quiet");
    await repository.setUp("git", "add", ".");
    const author = ["-c", "user.name=Skein", "-c", "user.email=skein@localhost"];
    await repository.setUp("git", ...author, "commit", "--quiet", "--message", "All");
    await project.install(`git+${pathToFileURL(repository.folder)}`);
  });

  runsJobsAndPrograms(project);

  test(
    "it installs globally too",
    () => installsGlobally(`git+${pathToFileURL(repository.folder)}`),
    240_000,
  );

  test("a global install gets the files that npm lost while it had moved the folder", async () => {
    const prefix = temporaryFolder();
    const modules = join(prefix, "lib/node_modules");
    mkdirSync(join(modules, ".skein-mpi-aside/node_modules/esbuild"), { recursive: true });
    symlinkSync(ROOT, join(modules, "skein-mpi"));
    const script = 'import("./bin/checkout.js").then(({ install }) => install())';
    const env = { npm_config_global_prefix: prefix, _PACOTE_NO_PREPARE_: "git+file:///skein" };
    expect((await start(["node", "-e", script], { cwd: ROOT, env }).ended).status).toBe(0);
    const installed = join(modules, "skein-mpi/node_modules");
    expect(readdirSync(installed)).toEqual(["esbuild"]);
    expect(readdirSync(join(installed, "esbuild"))).toContain("package.json");
  });
});

describe("without the Deno from npm", () => {
  const project = newProject();
  beforeAll(() => project.install(inject("tarball"), "--omit=optional"));

  /** Runs the command under this Node.js. A script stands in for any Deno on the PATH. */
  function withDeno(script, node) {
    const bin = temporaryFolder();
    writeFileSync(join(bin, "deno"), `#!/bin/sh\n${script}`, { mode: 0o755 });
    const PATH = `${bin}:${process.env.PATH}`;
    return project.start([node, "node_modules/.bin/skein", "pool", "squares.ts"], { PATH }).ended;
  }

  const withOldDeno = (node) => withDeno('echo "deno 2.9.0 (stable)"', node);

  test("Node.js 20 says what is missing", async () => {
    expect(await withDeno("exit 127", "node")).toMatchObject({
      status: 2,
      stderr: expect.stringContaining("it needs Deno or Node.js 24"),
    });
  });

  test("a Deno that is too old is refused", async () => {
    expect(await withOldDeno("node")).toMatchObject({
      status: 2,
      stderr: expect.stringContaining(
        "needs Deno 2.9.3 or later, or Node.js 24, and found Deno 2.9.0",
      ),
    });
  });

  test("Node.js 24 takes its place", async () => {
    const ending = await withOldDeno(process.env.SKEIN_TEST_NODE);
    expect(ending).toMatchObject({ status: 0, stdout: "328350\n" });
  });
});
