// A user's project loads the same way alone and on a joiner.
import { execFileSync } from "node:child_process";
import { createHash } from "node:crypto";
import { once } from "node:events";
import { cpSync, readdirSync, readFileSync } from "node:fs";
import { createServer } from "node:http";
import { join } from "node:path";
import { describe, expect, onTestFinished, test } from "vitest";
import { commandWith, foldersAbove } from "../../src/runtime/process/platform.ts";
import {
  lastJson,
  ROOT,
  skein,
  start,
  temporaryFolder,
  WITH_PACKAGE,
} from "../support/processes.ts";
import { alone, folderWith, onJoiner, TYPESCRIPT_PROJECT } from "../support/projects.ts";
import { SLOW } from "../support/tags.ts";

async function expectEverywhere(folder, value, env = {}) {
  for (const run of [alone, onJoiner]) {
    const ending = await run(folder, env);
    expect([ending.status, ending.stdout && lastJson(ending).result], ending.stderr).toEqual([0, [
      value,
    ]]);
  }
}

/** What the folder's job gives in a program's rank that starts after the job has been edited. */
async function asProgram(cwd, env = {}) {
  folderWith({
    "program.ts": `import { resilient } from "skein-mpi"; import job from "./job.ts";
      export default resilient((comm, run) => {
        if (run.recoveries > 0 || comm.rank === 0) return job.run();
        Deno.writeTextFileSync("job.ts", "half written (");
        return run.crash();
      });`,
  }, cwd);
  const ending = await skein(["run", "-n", "2", "--json", "program.ts"], { cwd, env }).ended;
  expect(ending.status, ending.stderr).toBe(0);
  return lastJson(ending).ranks[1].value;
}

const job = (imports, value) =>
  `${imports}\nexport default { tasks: 1, run: async () => ${value} };`;
const inPackage = (name, files, manifest = {}) =>
  Object.fromEntries(
    Object.entries({ "package.json": { name, version: "1.0.0", ...manifest }, ...files })
      .map(([path, content]) => [`node_modules/${name}/${path}`, content]),
  );

test("imports without an extension, .js for .ts, folders and tsconfig paths", async () => {
  await expectEverywhere(folderWith(TYPESCRIPT_PROJECT), "abcdefg");
});

test("a module's top level may name files beside it", SLOW, async () => {
  const folder = folderWith({
    "job.ts": job(
      `const here = new URL("./x", import.meta.url);`,
      `[here.pathname.endsWith("/x"), import.meta.main]`,
    ),
  });
  await expectEverywhere(folder, [true, false]);
});

test(
  "sql.js finds its WebAssembly, and the sandbox can read only what was shipped",
  SLOW,
  async () => {
    const folder = folderWith({
      "job.ts": job(
        `import init from "sql.js";`,
        `new (await init()).Database().exec("select 40 + 2")[0].values[0][0]`,
      ),
      "package.json": { dependencies: { "sql.js": "*" } },
    });
    cpSync(join(ROOT, "node_modules/sql.js"), join(folder, "node_modules/sql.js"), {
      recursive: true,
    });
    await expectEverywhere(folder, 42);

    const reader = folderWith({
      "job.ts": job(
        `import { read } from "table";`,
        `["data/t.txt", "../../../..", "../../../../deno"].map(read)`,
      ),
      ...inPackage("table", {
        "index.js": `import { readFileSync } from "node:fs";
        export function read(path) { try { return readFileSync(new URL(path, import.meta.url), "utf8") } catch (error) { return /Requires read/.test(error.message) } }`,
        "data/t.txt": "shipped",
      }, { type: "module" }),
    });
    expect(lastJson(await onJoiner(reader)).result).toEqual([["shipped", true, true]]);
  },
);

test("a rank on a joiner has its package's files, and its errors name the user's line", async () => {
  const cwd = folderWith({
    "program.ts":
      `import text from "table";\ninterface Unused { a: 1 }\n\nexport default () => {\n  throw new Error(text);\n};`,
    ...inPackage("table", {
      "index.js": `module.exports = require("fs").readFileSync(__dirname + "/t.txt", "utf8")`,
      "t.txt": "shipped",
    }),
  });
  const program = skein(["run", "-n", "1", "--invite-file", "invite", "program.ts"], { cwd });
  await program.until("waiting for 1");
  skein(["join", "--workers", "1", "--invite-file", "invite"], { cwd });
  expect((await program.ended).stderr).toMatch(/Error: shipped\n +at .*file:\S+\/program\.ts:5:9/);
});

test("a shipped task's error names the user's files and lines", async () => {
  const { stderr } = await onJoiner(folderWith({
    "job.ts": job(`type Unused = 1;\nimport { fail } from "./lib/fail.ts";`, "fail()"),
    "lib/fail.ts":
      `// A comment.\n\nexport function fail(): never {\n  throw new Error(import.meta.url.slice(0, 4));\n}`,
  }));
  expect(stderr).toMatch(/Error: file\n +at fail \(file:\S+\/lib\/fail\.ts:4:9\)\n.*\/job\.ts:3:/);
});

describe("a native addon", SLOW, () => {
  const addon = inPackage("fast", {
    "index.js": `module.exports = require("./build/" + "fast" + process.env.KIND)`,
    "binding.gyp": "",
  });

  test.each([
    ["that a package loads", addon, "fast"],
    [
      "that is required by its file",
      inPackage("other", { "index.js": `require("./a.node")`, "a.node": "" }),
      "other",
    ],
  ])("%s is refused at the start, by name", async (_, files, name) => {
    // It is imported late, since the starter itself must be able to load the module.
    const lazy = { ...files, "job.ts": job("", `await import("${name}")`) };
    expect(await onJoiner(folderWith(lazy))).toMatchObject({
      status: 2,
      stderr: expect.stringContaining(`${name} is a native addon`),
    });
  });

  test("that is optional is left out, and so is a module that is missing", async () => {
    await expectEverywhere(
      folderWith({
        "job.ts": job(`import found from "flexible";`, "found"),
        ...addon,
        ...inPackage("flexible", {
          "index.js":
            `module.exports = [() => require("fast"), () => require("absent")].map((load) => { try { return typeof load() } catch { return "threw" } })`,
        }, { optionalDependencies: { fast: "1" } }),
      }),
      ["threw", "threw"],
    );
  });
});

/** An npm registry, a JSR registry and a web server in one, on loopback. */
async function serveModules() {
  const routes = {};
  const server = createServer(({ url }, response) => {
    const content = routes[decodeURIComponent(url)];
    if (url === "/latest.ts") return response.writeHead(302, { location: "/web/mod.ts" }).end();
    const type = /\.ts$/.test(url) ? "application/typescript" : "application/json";
    response.writeHead(content ? 200 : 404, { "content-type": type });
    response.end(
      typeof content === "object" && !(content instanceof Uint8Array)
        ? JSON.stringify(content)
        : content,
    );
  }).listen(0, "127.0.0.1");
  onTestFinished(() => void server.close());
  await once(server, "listening");
  const origin = `http://127.0.0.1:${server.address().port}`;
  const hash = (name, content, encoding) => createHash(name).update(content).digest(encoding);
  const publish = (name, version, files, fields = {}) => {
    const manifest = { name, version, ...fields };
    const cwd = folderWith(
      Object.fromEntries(
        Object.entries({ "package.json": manifest, ...files }).map((
          [path, text],
        ) => [`package/${path}`, text]),
      ),
    );
    const path = `/${name}-${version}.tgz`;
    routes[path] = execFileSync("tar", ["-cz", "package"], { cwd });
    const dist = {
      tarball: origin + path,
      shasum: hash("sha1", routes[path], "hex"),
      integrity: `sha512-${hash("sha512", routes[path], "base64")}`,
    };
    (routes[`/${name}`] ??= { name, versions: {} }).versions[version] = { ...manifest, dist };
    routes[`/${name}`]["dist-tags"] = { latest: version };
  };
  publish("inner", "1.0.0", { "index.js": `module.exports = "inner 1"` });
  publish("inner", "2.0.0", { "index.js": `module.exports = "inner 2"` });
  publish("outer", "1.0.0", {
    "lib/part.js":
      `module.exports = require("inner") + require("fs").readFileSync(__dirname + "/mark.txt", "utf8")`,
    "lib/mark.txt": "!",
  }, { dependencies: { inner: "1" }, exports: { "./part": "./lib/part.js" } });
  const jsr = {
    "/mod.ts": `export { default } from "./word.ts";`,
    "/word.ts": `const word: string = "jsr"; export default word;`,
  };
  for (const [path, text] of Object.entries(jsr)) routes[`/@lab/words/1.0.0${path}`] = text;
  Object.assign(routes, {
    "/@lab/words/meta.json": { scope: "lab", name: "words", versions: { "1.0.0": {} } },
    "/@lab/words/1.0.0_meta.json": {
      exports: { ".": "./mod.ts" },
      manifest: Object.fromEntries(
        Object.entries(jsr).map((
          [path, text],
        ) => [path, { size: text.length, checksum: `sha256-${hash("sha256", text, "hex")}` }]),
      ),
    },
    "/web/mod.ts":
      `import data from "./data.json" with { type: "json" }; import inner from "npm:inner@2"; export default data.word + " " + (inner as string);`,
    "/web/data.json": { word: "web" },
  });
  return {
    origin,
    env: { NPM_CONFIG_REGISTRY: origin, JSR_URL: origin, DENO_DIR: temporaryFolder() },
  };
}

test("jsr:, npm: and URL imports are shipped as Deno has resolved them", SLOW, async () => {
  const { origin, env } = await serveModules();
  const folder = folderWith({
    "deno.json": { imports: { words: "jsr:@lab/words@1" } },
    "job.ts": job(
      `import a from "words"; import b from "npm:outer@1/part"; import c from "${origin}/latest.ts";`,
      "[a, b, c]",
    ),
  });
  await expectEverywhere(folder, ["jsr", "inner 1!", "web inner 2"], env);
  expect(await asProgram(folder, env)).toEqual(["jsr", "inner 1!", "web inner 2"]);
});

test("a program, whose files pass through a snapshot, loads every kind of module", async () => {
  const [addon] = readdirSync(join(ROOT, "node_modules/@rolldown"), { recursive: true })
    .filter((name) => name.endsWith("gnu.node"));
  const folder = folderWith({
    ...inPackage("old", { "index.js": 'exports.name = require("./package.json").name;' }),
    "data.json": { a: 1 },
    "own.cjs": `exports.a = require("./data.json").a;
      exports.addon = typeof require(${
      JSON.stringify(join(ROOT, "node_modules/@rolldown", addon))
    });`,
    // It exports a function f that returns 42.
    "f.wasm": Uint8Array.fromHex(
      "0061736d010000000105016000017f03020100070501016600000a06010400412a0b",
    ),
    "job.ts": job(
      `import data from "./data.json" with { type: "json" }; import own from "./own.cjs";
      import { f } from "./f.wasm"; import { name } from "old";`,
      "[data.a, own.a, own.addon, f(), name]",
    ),
  });
  expect(await asProgram(folder)).toEqual([1, 1, "object", 42, "old"]);
});

test("a journal that an earlier release wrote matches its job, which has files, packages and an import map", async () => {
  const folder = temporaryFolder();
  cpSync(join(ROOT, "test/fixtures/samples/journal_v1_project"), folder, { recursive: true });
  folderWith(JSON.parse(readFileSync(join(folder, "files.json"), "utf8")), folder);
  for (const flags of [["--invite-file", "invite"], []]) {
    const ending = await skein(["pool", "--json", "--journal", ".", ...flags, "job.ts"], {
      cwd: folder,
    }).ended;
    expect([ending.stderr, lastJson(ending).result]).toEqual([expect.stringContaining("resuming"), [
      "stored 1 2 3 4",
    ]]);
  }
});

test("what a sandbox writes through caches is gone after its job", SLOW, async () => {
  const cwd = folderWith({
    "job.ts": job(
      "",
      `{ const cache = await caches.open("c"), had = !!await cache.match("http://a/"); await cache.put("http://a/", new Response("x")); return had }`,
    ),
  });
  const env = { TMPDIR: temporaryFolder(), DENO_DIR: temporaryFolder() };
  for (const round of [1, 2]) {
    const flags = ["--json", "--invite-file", `invite${round}`, "--workers"];
    await skein(["pool", ...flags, "0", "job.ts"], { cwd }).until(/others can join/);
    expect(lastJson(await skein(["join", ...flags, "1"], { cwd, env }).ended).result).toEqual([
      false,
    ]);
    expect(readdirSync(env.TMPDIR)).toEqual([]);
  }
  expect(readdirSync(env.DENO_DIR)).not.toContain("location_data");
});

test.each([
  [
    "runJob",
    `export default { tasks: 2, run: (i) => i }; await runJob(import.meta.url, { workers: 1 });`,
  ],
  ["openPool", `export default (i) => i; await openPool(import.meta.url, { workers: 1 });`],
  ["launch", `export default () => {}; await launch(import.meta.url, { ranks: 1 });`],
])("%s outside import.meta.main is an error that names it", async (call, source) => {
  const folder = folderWith({ "main.ts": `import { ${call} } from "skein-mpi"; ${source}` });
  expect(await start([...WITH_PACKAGE, join(folder, "main.ts")]).ended).toMatchObject({
    status: 1,
    stderr: expect.stringContaining(
      `${call}() was called inside a job. Put it under "if (import.meta.main)"`,
    ),
  });
});

describe("on Windows", () => {
  test.each([
    ["file:///C:/Users/ada/job.ts", ["/C:/Users/ada/", "/C:/Users/", "/C:/"]],
    ["file://server/share/job.ts", ["/share/", "/"]],
  ])("the search upwards from %s ends", (file, folders) => {
    expect(foldersAbove(file).map(({ pathname }) => pathname)).toEqual(folders);
  });

  test("a command needs no sh", () => {
    expect(
      commandWith(
        String.raw`"C:\Program Files\ssh.exe" -F 'my config' -o A="b c"`,
        ["a b"],
        "win32",
      ),
    ).toEqual([
      String.raw`C:\Program Files\ssh.exe`,
      "-F",
      "my config",
      "-o",
      "A=b c",
      "a b",
    ]);
  });
});
