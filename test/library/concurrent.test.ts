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

test("four jobs at once on a cluster all settle", SLOW, async () => {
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

test("a node that is replaced starts in the folder of its launch, wherever the caller is by then", async () => {
  const cwd = folderWith({
    "main.ts": `import { runJob } from "skein-mpi";
      const job = runJob("job.ts", { workers: 1, onResult: () => {
        Deno.chdir("/");
        Deno.writeTextFileSync(new URL("moved", import.meta.url), "");
      } });
      console.log(JSON.stringify((await job).result));`,
    "job.ts": `import { existsSync, writeFileSync } from "node:fs";
      const mark = (name) => new URL(name, import.meta.url);
      export default { tasks: 2, async run(index) {
        while (index === 1 && !existsSync(mark("moved"))) await new Promise((go) => setTimeout(go, 20));
        if (index === 0 || existsSync(mark("killed"))) return existsSync("job.ts");
        writeFileSync(mark("killed"), "");
        Deno.kill(Deno.pid, "SIGKILL");
      } };`,
  });
  expect(lastJson(await start([...WITH_PACKAGE, "main.ts"], { cwd }).ended)).toEqual([true, true]);
});

test("simulations at once, which all load a module, leave the real clock in place", async () => {
  const cwd = folderWith({
    "child.ts": "export default (_, { sleep }) => sleep(5)",
    "main.ts": `import { simulate } from "skein-mpi/sim";
      const real = [Date, setTimeout];
      const program = async (world, { sleep }) => {
        await world.spawn(new URL("child.ts", import.meta.url), { ranks: 1 });
        await sleep(1000);
        return Date.now();
      };
      const run = async () => (await simulate(program, { ranks: 1 })).outcomes[0].value;
      const times = [...await Promise.all([run(), run(), run()]), await run()];
      console.log(JSON.stringify([new Set(times).size, Date === real[0] && setTimeout === real[1]]));`,
  });
  expect(lastJson(await start([...WITH_PACKAGE, "main.ts"], { cwd }).ended)).toEqual([1, true]);
});
