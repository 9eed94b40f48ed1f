// Many calls of the library at once, from one process.
import { join } from "node:path";
import { expect, test } from "vitest";
import { installedProject } from "../../scripts/install.ts";
import { clusterFiles } from "../support/clusters.ts";
import { lastJson, start, WITH_PACKAGE } from "../support/processes.ts";
import { folderWith } from "../support/projects.ts";
import { SLOW } from "../support/tags.ts";

const JOB = "export default { tasks: 2, run: (index, { args }) => index + Number(args[0]) }";

async function runScript(source) {
  const cwd = folderWith({
    "job.ts": JOB,
    "main.ts": `import { runJob } from "skein-mpi";\n${source}`,
  });
  const ending = await start([...WITH_PACKAGE, "main.ts"], { cwd }).ended;
  expect([ending.status, ending.stderr]).toEqual([0, expect.not.stringMatching(/warning/i)]);
  return lastJson(ending);
}

/** `options` is the source of each call's options, in which `at` is the call's number. */
async function expectAllSettle(count, options) {
  const results = await runScript(`
    const calls = Array.from({ length: ${count} }, (_, at) => runJob("job.ts", { args: [String(at)], ...${options} }));
    console.log(JSON.stringify((await Promise.all(calls)).map(({ result }) => result)));`);
  expect(results).toEqual(Array.from({ length: count }, (_, at) => [at, at + 1]));
}

async function onCluster() {
  const cluster = clusterFiles();
  await cluster.found("host", ["--workers", "2"]);
  return JSON.stringify({ cluster: cluster.key });
}

test("four jobs at once on a cluster all settle", async () => {
  await expectAllSettle(4, await onCluster());
});

test("fifty jobs at once on a cluster all settle", { ...SLOW, timeout: 300_000 }, async () => {
  await expectAllSettle(50, await onCluster());
});

test("fifty jobs at once on this host all settle, half of them with a journal", SLOW, async () => {
  await expectAllSettle(50, "at % 2 ? { journal: `journal${at}` } : {}");
});

test("a job leaves its caller's own esbuild alone, and its files stay where they were named", async () => {
  const esbuild = JSON.stringify(join(installedProject(), "node_modules/esbuild"));
  const [code, rows] = await runScript(`
    import { createRequire } from "node:module";
    const esbuild = createRequire(import.meta.url)(${esbuild});
    const job = Promise.withResolvers();
    const setup = (build) => build.onStart(() => job.promise.then(() => undefined));
    const building = esbuild.build({ stdin: { contents: "f(1)" }, write: false, plugins: [{ name: "waits", setup }] });
    const home = Deno.cwd();
    Deno.mkdirSync("other");
    const onResult = () => Deno.chdir(home + "/other");
    job.resolve(await runJob("job.ts", { args: ["5"], journal: "state", output: "out.csv", onResult }));
    const { outputFiles } = await building;
    if ([...Deno.readDirSync(".")].length > 0) throw new Error("A file went to the new folder");
    console.log(JSON.stringify([outputFiles[0].text, Deno.readTextFileSync("../out.csv")]));`);
  expect([code, rows]).toEqual(["f(1);\n", "input,value\n0,5\n1,6\n"]);
});
