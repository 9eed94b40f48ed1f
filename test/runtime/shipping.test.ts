import { mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { createServer } from "node:http";
import { dirname, join } from "node:path";
import { describe, expect, onTestFinished, test } from "vitest";
import { libraryPath } from "../../src/runtime/process/user_signals.ts";
import { runJob } from "../support/installed.ts";
import { sha256 } from "../../src/runtime/storage/sha256.ts";
import { childrenOf, expectedSums, jobFile, joiner, openJob } from "../support/pools.ts";
import { lastJson, ROOT, skein, temporaryFolder } from "../support/processes.ts";
import { SLOW } from "../support/tags.ts";

/** A module that exports `add`. */
const WASM = [
  0,
  97,
  115,
  109,
  1,
  0,
  0,
  0,
  1,
  7,
  1,
  96,
  2,
  127,
  127,
  1,
  127,
  3,
  2,
  1,
  0,
  7,
  7,
  1,
  3,
  97,
  100,
  100,
  0,
  0,
  10,
  9,
  1,
  7,
  0,
  32,
  0,
  32,
  1,
  106,
  11,
];

test("a joiner is sent the job's imports, packages, data and WebAssembly, and caches them", async () => {
  const job = jobFile(
    `defineJob({
      tasks: () => (console.log("tasks evaluated"), [1, 2]),
      data: () => Deno.readFile(new URL("table", import.meta.url)),
      wasm: () => Uint8Array.of(${WASM}),
      run: (input, { data, wasm }) => new WebAssembly.Instance(wasm).exports.add(data[input], twice(base)),
    })`,
    `import { defineJob } from "skein-mpi"; import twice from "twice"; import { base } from "./lib/base.ts";`,
  );
  const folder = dirname(job);
  const files = {
    "lib/base.ts": "export const base: number = 50;",
    "package.json": '{ "type": "module", "dependencies": { "twice": "1.0.0" } }',
    "node_modules/twice/package.json": '{ "name": "twice", "version": "1.0.0" }',
    "node_modules/twice/index.js": 'require("node:util"); module.exports = (x) => 2 * x;',
    "table": "\x00\x01\x02".padEnd(300_000),
  };
  for (const [name, text] of Object.entries(files)) {
    mkdirSync(dirname(join(folder, name)), { recursive: true });
    writeFileSync(join(folder, name), text);
  }
  const { pool, inviteFile } = await openJob(["--workers", "0"], [], job);
  await pool.until(/no workers/);
  for (const name of readdirSync(folder)) rmSync(join(folder, name), { recursive: true });
  const cache = temporaryFolder();
  const ending = await skein(["join", "--json", "--invite-file", inviteFile], {
    env: { XDG_CACHE_HOME: cache },
  }).ended;
  expect(lastJson(ending).result).toEqual([101, 102]);
  expect(((await pool.ended).stdout + ending.stdout).match(/tasks evaluated/g)).toHaveLength(1);
  const cached = readdirSync(join(cache, "skein"));
  expect(cached.map((name) => sha256(readFileSync(join(cache, "skein", name))))).toEqual(cached);
  expect(cached).toHaveLength(2);
});

describe("the sandbox", () => {
  async function attempts(flags) {
    const file = join(temporaryFolder(), "file.json");
    writeFileSync(file, "1");
    const server = createServer((_, response) =>
      response.setHeader("content-type", "text/javascript").end("")
    ).listen(0, "127.0.0.1");
    onTestFinished(() => void server.close());
    await new Promise((resolve) => server.on("listening", resolve));
    const url = `http://127.0.0.1:${server.address().port}/x.js`;
    const job = jobFile(`{ tasks: 1, async run(_, { args: [file, url, inPackage] }) {
      const json = (path) => import("file://" + path, { with: { type: "json" } });
      const tries = {
        read: () => Deno.readFileSync(file),
        write: () => Deno.writeTextFileSync(file, "1"),
        net: () => fetch(url),
        env: () => Deno.env.get("MY_KEY"),
        envCopy: () => process.env.MY_KEY.length,
        run: () => new Deno.Command("true").outputSync(),
        ffi: () => Deno.dlopen("libc.so.6", {}),
        importFile: () => json(file),
        importPackageFile: () => json(inPackage),
        importPackage: () => import(["npm", "commander"].join(":")),
        importUrl: () => import(url),
      };
      const results = await Promise.allSettled(Object.values(tries).map(async (attempt) => await attempt()));
      return Object.keys(tries).filter((_, at) => results[at].status === "fulfilled");
    } }`);
    const { inviteFile } = await openJob(["--workers", "0"], [
      file,
      url,
      join(ROOT, "node_modules/commander/package.json"),
    ], job);
    const ending = await skein(["join", ...flags(file), "--json", "--invite-file", inviteFile], {
      env: { MY_KEY: "private" },
    }).ended;
    return lastJson(ending).result[0];
  }

  test("allows nothing by default", async () => expect(await attempts(() => [])).toEqual([]));

  test.each([[[], "NotCapable"], [[`--allow-ffi=${dirname(libraryPath())}`], "opened"]])(
    "keeps the C library only if that is granted: %j",
    async (grants, outcome) => {
      const job = jobFile(`{ tasks: 1, run() {
      try { return Deno.dlopen(${
        JSON.stringify(libraryPath())
      }, {}) && "opened" } catch (error) { return error.name }
    } }`);
      const { inviteFile } = await openJob(["--workers", "0"], [], job);
      expect(lastJson(await joiner(inviteFile, grants).ended).result).toEqual([outcome]);
    },
  );

  test("allows what is granted, and only that", async () => {
    expect(await attempts((file) => [`--allow-read=${file}`, "--allow-net", "--allow-env"]))
      .toEqual(["read", "net", "env", "envCopy", "importFile"]);
  });

  test("names the flag that a job needs, and the job goes on without that host", SLOW, async () => {
    const job = jobFile(`{ tasks: 3, run: () => Deno.statSync("/").isDirectory }`);
    const { pool, inviteFile } = await openJob(["--workers", "0"], [], job);
    expect(await joiner(inviteFile).ended).toMatchObject({
      status: 1,
      stderr: expect.stringMatching(
        /needs read access to "\/"\. To grant that, join with --allow-read/,
      ),
    });
    joiner(inviteFile, ["--allow-read"]);
    expect(lastJson(await pool.ended).result).toEqual([true, true, true]);
  });
});

describe("math", () => {
  // Stands in for another engine: in shipped code, the last bit of the sine differs.
  const OTHER_ENGINE =
    `if (Deno.permissions.querySync({ name: "net" }).state !== "granted") { const { sin } = Math; Math.sin = (x) => sin(x) * (1 + 2 ** -52); }`;

  test.each([["native", 1, /Math gives other bits.*math: "fast"/], ["any", 0, /joined/]])(
    "with %s, a host with another Math exits with %i",
    SLOW,
    async (math, status, stderr) => {
      const { inviteFile } = await openJob(
        ["--workers", "0"],
        [],
        jobFile(`{ math: "${math}", tasks: 1, run() {} }`, OTHER_ENGINE),
      );
      expect(await joiner(inviteFile).ended).toMatchObject({
        status,
        stderr: expect.stringMatching(stderr),
      });
    },
  );

  test("portable functions are close to the engine's, and their bits are pinned", async () => {
    const job = jobFile(
      `{ math: "portable", tasks: () => [atLoad], run: (given) => [given === atLoad, fingerprint("native"), INEXACT.map((name) => Math[name](name === "acosh" ? 1.7 : 0.7, 1.3))] }`,
      `import { fingerprint, INEXACT } from ${
        JSON.stringify(join(ROOT, "src/pool/math/math.ts"))
      }; const atLoad = String(Math.exp);`,
    );
    const { INEXACT } = await import("../../src/pool/math/math.ts");
    const [[isSameAtLoad, print, values]] = (await runJob(job, { workers: 1 })).result;
    INEXACT.forEach((name, at) =>
      expect(values[at]).toBeCloseTo(Math[name](name === "acosh" ? 1.7 : 0.7, 1.3), 14)
    );
    expect([isSameAtLoad, print]).toMatchInlineSnapshot(`
      [
        true,
        "native 114ba9d07f0118",
      ]
    `);
  });
});

test("the secret is in no output, journal, cache, argument or environment", SLOW, async () => {
  const [journal, cache] = [temporaryFolder(), temporaryFolder()];
  const { pool, inviteFile } = await openJob(["--workers", "0", "--journal", journal], [
    "200",
    "10",
  ]);
  const invite = readFileSync(inviteFile, "utf8").trim();
  const helper = skein(["join", "--json", "--workers", "1"], {
    env: { SKEIN_INVITE: invite, XDG_CACHE_HOME: cache },
  });
  await helper.until(/working in/);
  const descendants = (pid) => childrenOf(pid).flatMap((child) => [child, ...descendants(child)]);
  const pids = [...descendants(pool.pid), ...descendants(helper.pid)];
  const texts = pids.flatMap((pid) =>
    ["cmdline", "environ"].map((name) => readFileSync(`/proc/${pid}/${name}`, "latin1"))
  );
  expect(pids.length).toBeGreaterThanOrEqual(3);
  for (const { stdout, stderr } of [await pool.ended, await helper.ended]) {
    texts.push(stdout, stderr);
  }
  for (const folder of [journal, join(cache, "skein")]) {
    texts.push(...readdirSync(folder).map((name) => readFileSync(join(folder, name), "latin1")));
  }
  const secret = Uint8Array.fromBase64(invite.slice(7, 47), { alphabet: "base64url" });
  for (
    const spelling of [
      invite.slice(7, 47),
      secret.toHex(),
      String.fromCharCode(...secret),
      secret.join(),
    ]
  ) {
    expect(texts.some((text) => text.includes(spelling))).toBe(false);
  }
  expect(lastJson(await helper.ended).result).toEqual(expectedSums(200));
});
