import { readdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { createRng } from "skein-mpi";
import { readAccess } from "../../src/cluster/key_file.ts";
import { newPrivateKey, signOrder } from "../../src/cluster/signing.ts";
import { decodeFile } from "../../src/runtime/storage/checksummed_file.ts";
import { launch, runJob } from "../support/installed.ts";
import {
  expectedRow,
  expectedSums,
  FAST_BITS,
  FAST_BITS_JOB,
  GATED,
  jobFile,
  SUMS,
} from "../support/pools.ts";
import { lastJson, start, temporaryFolder, WITH_PACKAGE } from "../support/processes.ts";
import { clusterFiles } from "../support/clusters.ts";

const ONE = ["--workers", "1"];
const workersOf = ({ jobs }) => jobs.map(({ workers }) => workers).join();

test("jobs, maps, programs and open pools run on a cluster, each in a fresh sandbox", async () => {
  const cluster = clusterFiles();
  const { key, run, folder } = cluster;
  const founder = await cluster.found("a", [...ONE, "--allow-run"]);
  const other = cluster.join("b", ONE);
  await other.until(/joined a cluster of 2 hosts/);

  // The host without --allow-run refuses the map, and stays.
  const [input, output] = [join(folder, "in.csv"), join(folder, "out.csv")];
  writeFileSync(input, "word\none\n$(two)\n");
  const id = await cluster.detach(["map", "--input", input, "--", "echo", "{word}!"]);
  await cluster.until(({ jobs }) => jobs[0]?.state === "done");
  expect((await run(["attach", "--output", output, id]).ended).status).toBe(0);
  expect(readFileSync(output, "utf8")).toMatch(/one,one!.*\r?\n\$\(two\),\$\(two\)!/);

  const peek = jobFile(`{ tasks: 1, async run() {
    const cache = await caches.open("shared");
    const seen = [globalThis.left, await (await cache.match("http://key/"))?.text()];
    await cache.put("http://key/", new Response(globalThis.left = "from the last job"));
    return { seen, read: (await Deno.permissions.query({ name: "read", path: ${
    JSON.stringify(folder)
  } })).state };
  } }`);
  await other.until(/echo .* has ended/);
  other.signal("SIGTERM");
  expect((await other.ended).status).toBe(0);
  for (const _ of ["first", "next"]) {
    const { result } = await runJob(peek, { cluster: key });
    expect(result).toEqual([{ seen: [undefined, undefined], read: "prompt" }]);
  }

  const values = [];
  const sums = await runJob(SUMS, {
    cluster: key,
    args: ["50"],
    seed: 3,
    onResult: (_, index) => values.push(index),
  });
  expect([sums.result, values]).toEqual([expectedSums(50, 3), [...Array(50).keys()]]);
  await expect(
    runJob(jobFile("{ tasks: 1, run() { throw new Error('bad task') } }"), { cluster: key }),
  )
    .rejects.toThrow(/bad task/);
  await expect(runJob(SUMS, { cluster: key, workers: 2 })).rejects.toThrow(/--workers/);
  expect(
    await launch(jobFile("(world, { args }) => args[0] + world.size"), {
      cluster: key,
      ranks: 1,
      args: ["of "],
    }),
  )
    .toEqual([{ rank: 0, status: "returned", value: "of 1" }]);
  const spawner = jobFile(`(world) => world.spawn(${JSON.stringify(peek)}, { ranks: 1 })`);
  await expect(launch(spawner, { cluster: key, ranks: 1 })).rejects.toThrow(/only its own module/);
  // The caller's process must end by itself once the pool is closed.
  const caller = jobFile(
    "(x) => x * x",
    `import { openPool } from "skein-mpi";
    if (import.meta.main) {
      await using pool = await openPool(import.meta.url, { cluster: ${JSON.stringify(key)} });
      console.log((await Array.fromAsync(pool.map([1, 2, 3]))).join());
    }`,
  );
  expect(await start([...WITH_PACKAGE, caller]).ended).toEqual({
    status: 0,
    stdout: "1,4,9\n",
    stderr: "",
  });

  const { jobs } = lastJson(await run(["jobs", "--json", "--cluster", cluster.invite]).ended);
  expect(jobs.map(({ state }) => state).join()).toMatch(
    /^done,done,done,done,failed,done,failed,(done|cancelled)$/,
  );
  expect((await run(["cluster", "stop"]).ended).status).toBe(0);
  expect((await founder.ended).status).toBe(0);
  expect(readdirSync(folder).filter((name) => name.startsWith("skein-"))).toEqual([]);
});

test("jobs share the workers equally, and a worker that is handed over loses no task", async () => {
  const cluster = clusterFiles();
  const host = await cluster.found("a", ["--workers", "2"]);
  const [first, second] = [cluster.gate("first"), cluster.gate("second")];
  const long = await cluster.detach(["pool", "--no-speculation", GATED, "200", "0", first, "each"]);
  await host.until(/began task \d of .*first/, 2);
  const output = join(cluster.folder, "out.jsonl");
  const short = cluster.run([
    "pool",
    "--cluster",
    cluster.key,
    "--output",
    output,
    GATED,
    "9",
    "3",
    second,
  ]);
  // The second job gets its worker only once the first has finished the task that it has there.
  await cluster.until((status) => workersOf(status) === "1,0");
  let finished = 0;
  const finishing = setInterval(() => writeFileSync(first + finished++, ""), 200);
  await cluster.until((status) => workersOf(status) === "1,1").finally(() =>
    clearInterval(finishing)
  );
  // Rows are written while the job runs.
  await expect.poll(() => readFileSync(output, "utf8").split("\n").length, { timeout: 30_000 })
    .toBe(4);
  writeFileSync(first, "");
  expect(lastJson(await cluster.run(["attach", "--json", long]).ended).result).toEqual(
    expectedSums(200),
  );
  expect(host.text.stdout.match(/of .*first/g)).toHaveLength(200);
  await host.until(/began task \d of .*second/, 5);
  expect(workersOf(await cluster.until(() => true))).toBe("0,2");
  short.signal("SIGINT");
  expect((await short.ended).status).toBe(130);
  expect((await cluster.until(() => true)).jobs[1].state).toBe("cancelled");
});

test.each([["idle", ["--no-speculation"], 1], ["repeating that task", [], 2]])(
  "a job that is down to one long task gives up its other worker, which is %s",
  async (_, flags, copies) => {
    const cluster = clusterFiles();
    const host = await cluster.found("a", ["--workers", "2"]);
    const job = jobFile(`{ tasks: 2, run(index, { signal }) {
      console.log("began task", index);
      if (index === 1) return new Promise((resolve) => signal.addEventListener("abort", resolve));
    } }`);
    await cluster.detach(["pool", ...flags, job]);
    await host.until(/began task 1/, copies);
    const short = cluster.run(["pool", "--json", "--cluster", cluster.key, SUMS, "5"]);
    expect(lastJson(await short.ended).result).toEqual(expectedSums(5));
  },
);

test("a cluster whose hosts all died comes back from a journal; the invite can order nothing", async () => {
  const cluster = clusterFiles();
  const { run, invite, key } = cluster;
  const [journal, env] = [["--journal", temporaryFolder()], { XDG_CACHE_HOME: temporaryFolder() }];
  let founder = await cluster.found("a", ONE, { env });
  let keeper = cluster.join("b", ["--workers", "0", ...journal]);
  await keeper.until(/joined a cluster/);
  const gate = cluster.gate("go");
  const running = await cluster.detach(["pool", GATED, "30", "20", gate]);
  const queued = await cluster.detach(["pool", SUMS, "40"]);
  const doomed = await cluster.detach(["pool", SUMS, "50"]);

  for (const args of [["pool", "--detach", SUMS], ["cancel", queued], ["cluster", "stop"]]) {
    const { status, stderr } = await run(args, { env: { SKEIN_CLUSTER: invite } }).ended;
    expect([status, stderr]).toEqual([2, expect.stringMatching(/needs its key file/)]);
  }
  /** Sends a message as a changed command would, and resolves to how the host then sees the job. */
  const send = (message, id) => {
    const client = cluster.client();
    return client.use(async (connection) => {
      connection.send(message);
      return (await client.watch(connection, id)).job;
    });
  };
  const offer = (record, id) =>
    send({ type: "update", hosts: [], jobs: [{ starts: 0, ...record }], forgotten: [] }, id);
  const watcher = cluster.client();
  const { order, submission } = await watcher.use((connection) => watcher.find(connection, doomed));
  const forge = (order) => signOrder(newPrivateKey(), order);
  const stop = { type: "stop", hosts: (await cluster.until(() => true)).hosts.map(({ id }) => id) };
  await expect(offer({ order: forge({ ...submission, id: "x-1" }) }, "x-1")).rejects.toThrow(
    /not signed/,
  );
  const ending = { type: "cancelled", atMs: 0, order: forge({ type: "cancel", id: doomed }) };
  await expect(offer({ order, ending }, doomed)).rejects.toThrow(/not signed/);
  await expect(send({ type: "stop", order: forge(stop) }, doomed)).rejects.toThrow(/not signed/);
  expect((await run(["cancel", doomed]).ended).stderr).toMatch(/is cancelled/);
  expect((await offer({ order }, doomed)).status.state).toBe("cancelled");

  const format = { kind: "journal", version: Infinity, isValid: () => true };
  const saved = () =>
    decodeFile(format, readFileSync(join(journal[1], "jobs", running, "journal"))).snapshot?.folded;
  await expect.poll(saved, { timeout: 30_000 }).toBe(20);
  for (const host of [founder, keeper]) host.signalAll("SIGKILL");
  await Promise.all([founder.ended, keeper.ended]);

  // This host starts before the cluster is back.
  const early = cluster.join("c", ONE);
  await early.until(/keeps trying/);
  writeFileSync(gate, "");
  keeper = cluster.join("b", ["--workers", "0", ...journal]);
  await early.until(/joined a cluster/);
  for (const [id, count] of [[running, 30], [queued, 40]]) {
    expect(lastJson(await run(["attach", "--json", id]).ended).result).toEqual(expectedSums(count));
  }
  expect(early.text.stdout).toMatch(/began task 20 /);
  expect(early.text.stdout).not.toMatch(/began task 1?\d /);
  expect((await run(["attach", doomed]).ended).status).toBe(130);
  const oldStop = signOrder(readAccess(key).privateKey, stop);
  await expect(send({ type: "stop", order: oldStop }, doomed)).rejects.toThrow(
    /before this host started/,
  );
  await run(["cluster", "stop"]).ended;
  expect((await Promise.all([keeper.ended, early.ended])).map(({ status }) => status)).toEqual([
    0,
    0,
  ]);

  // Even with no journal and no other host, the founder refuses an order that it has seen end.
  founder = await cluster.found("a", ONE, { env });
  expect(await offer({ order }, doomed)).toBe("ended");
});

test("a study of one row uses every host of a cluster, outlives one, and is printed by attach", async () => {
  const cluster = clusterFiles();
  await cluster.found("a", [...ONE, "--allow-run"]);
  const other = cluster.join("b", ONE);
  await other.until(/joined a cluster of 2 hosts/);
  const gate = cluster.gate("open");
  const job = jobFile(`{ async run({ mean }, { rng, repeat, args: [gate] }) {
    while (repeat >= 200 && !(await Deno.stat(gate).catch(() => {}))) await new Promise((go) => setTimeout(go, 20));
    return rng.normal(mean);
  } }`);
  const id = await cluster.detach(["pool", "--grid", "mean=5", "--target-error", "1%", job, gate]);
  await cluster.until(({ jobs: [job] }) => job?.workers === 2 && job.done >= 200);
  other.signalAll("SIGKILL");
  writeFileSync(gate, "");
  const row = expectedRow((repeat) => createRng(0, repeat).normal(5), ({ mean }) => 0.01 * mean);
  expect((await cluster.run(["attach", id]).ended).stdout).toBe(
    `mean,${Object.keys(row)}\n5,${Object.values(row)}\n`,
  );

  const flags = "--grid x=1,2 --repeat 3 --target-error 0.1 --json echo {repeat}".split(" ");
  const map = await cluster.run(["map", "--cluster", cluster.key, ...flags]).ended;
  expect(lastJson(map).result).toMatchObject(
    [1, 2].map((x) => ({ x, "value.mean": 1, "targetMet": false })),
  );
  expect(map.stderr).toMatch(/missed their target error in 3 repeats.*: 0, 1/);
  expect((await runJob(FAST_BITS_JOB, { cluster: cluster.key })).result).toEqual([FAST_BITS]);
});

test("a host that joins a cluster works on a job that has no known end", async () => {
  const cluster = clusterFiles();
  await cluster.found("a", ONE);
  const job = jobFile(`{ tasks: Infinity, run: () => new Promise((go) => setTimeout(go, 50, 1)),
    reduce: (a, b) => a + b, until: () => false }`);
  await cluster.detach(["pool", job]);
  await cluster.until(({ jobs }) => jobs[0]?.done > 0);
  cluster.join("b", ONE);
  expect(workersOf(await cluster.until(({ jobs }) => jobs[0].workers > 1))).toBe("2");
});
