// What goes wrong on lent machines: tasks, addresses, connections and disks.
import { execFileSync } from "node:child_process";
import { cpSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import process from "node:process";
import { setTimeout as delay } from "node:timers/promises";
import { expect, test } from "vitest";
import { decodeFile } from "../../src/runtime/storage/checksummed_file.ts";
import { clusterFiles } from "../support/clusters.ts";
import { ip, makeHosts } from "../support/namespaces.ts";
import { expectedSums, GATED, jobFile, SUMS } from "../support/pools.ts";
import {
  lastJson,
  ROOT,
  SKEIN,
  skein,
  start,
  temporaryFolder,
  treeOf,
} from "../support/processes.ts";

const ONE = ["--workers", "1"];
const WALK = "test/fixtures/programs/gated_walk.ts";
const on = ({ wrapper }) => ({ wrapper });
const rowsIn = (file) => readFileSync(file, "utf8").trim().split("\n").map(JSON.parse);

/** A cluster of a founder and a joiner, each in a namespace of its own. */
async function twoHosts(joinerFlags = [], joinerOptions = {}) {
  const machines = makeHosts(2);
  const cluster = clusterFiles();
  const a = await cluster.found("a", [...ONE, "--listen", machines[0].address], on(machines[0]));
  const wrapper = [...machines[1].wrapper, ...joinerOptions.wrapper ?? []];
  const b = cluster.join("b", [...ONE, ...joinerFlags], { wrapper });
  await b.until(/joined a cluster/);
  const run = ([command, ...args], at = 0) =>
    cluster.run([command, "--cluster", cluster.key, ...args], on(machines[at]));
  return { machines, cluster, a, b, run };
}

/** Runs a shell script that mounts something on `$0`, which is `path`, for one host alone. */
const mounting = (
  script,
  path,
) => ["unshare", "--mount", "sh", "-c", `${script} && exec "$@"`, path];

test("a failed job and a cancelled one keep their rows and their total, on every host", async () => {
  const { machines, cluster, a, b, run } = await twoHosts();
  const output = join(cluster.folder, "out.jsonl");
  const submit = (...args) =>
    cluster.detach(["pool", "--output", output, ...args], on(machines[0]));
  const failing = await submit(jobFile(`{
    tasks: 30,
    run(index) { if (index === 28) throw new Error("bad row"); return index; },
    initial: 0,
    reduce: (sum, value) => sum + value,
  }`));
  const skipping = await submit(jobFile(`{
    tasks: 5,
    onError: "skip",
    run(index) { if (index % 2) throw new Error("odd"); return index; },
  }`));
  const cancelled = await submit(GATED, "30", "20", cluster.gate("never"));
  const doneOf = async () => lastJson(await run(["jobs", "--json"]).ended).jobs[2].done;
  await expect.poll(doneOf, { timeout: 60_000 }).toBe(20);
  await Promise.all([failing, skipping].map((id) => run(["attach", id]).ended));
  await run(["cancel", cancelled]).ended;
  await Promise.all([failing, cancelled].map((id) => run(["attach", id]).ended));
  a.signalAll("SIGKILL");
  await b.until(/this host is alone/);

  const attach = (id) => run(["attach", "--json", "--output", output, "--overwrite", id], 1).ended;
  const failure = await attach(failing);
  expect([failure.status, lastJson(failure), rowsIn(output).length]).toMatchObject([
    1,
    { status: "failed", message: expect.stringMatching(/bad row/), result: 27 * 28 / 2, tasks: 28 },
    28,
  ]);
  const stop = await attach(cancelled);
  expect([stop.status, lastJson(stop), rowsIn(output).length]).toMatchObject([
    130,
    { status: "stopped", result: expectedSums(20), tasks: 20 },
    20,
  ]);
  const { jobs } = lastJson(await run(["jobs", "--json"], 1).ended);
  expect(jobs[1]).toMatchObject({ state: "done", failedTasks: 2 });
  expect((await run(["jobs"], 1).ended).stdout).toMatch(/done .* 2 tasks/);
});

test("a host that gets another address works on, and starts again from its journal", async () => {
  const journal = ["--journal", temporaryFolder()];
  const { machines: [first, laptop], cluster, b, run } = await twoHosts(journal);
  const lease = (address) => {
    ip(`-n ${laptop.name} address flush dev eth0`);
    ip(`-n ${laptop.name} address add ${address}/24 dev eth0`);
  };
  const gate = cluster.gate("go");
  const program = run(["run", "-n", "2", "--json", WALK, gate]);
  await program.until(/^saved/);
  lease("10.99.0.77");
  await b.until(/no longer has 10.99.0.2, and listens on 10.99.0.77$/);
  writeFileSync(gate, "");
  const calm = await skein(["run", "-n", "2", "--json", WALK, gate]).ended;
  expect(lastJson(await program.ended)).toEqual(lastJson(calm));

  b.signal("SIGTERM");
  await b.ended;
  lease("10.99.0.78");
  const again = cluster.join("b", [...ONE, ...journal], on(laptop));
  await again.until(/joined a cluster/);
  const pool = await cluster.detach(["pool", GATED, "9", "0", cluster.gate("later")], on(first));
  await again.until(/began task/);
  writeFileSync(cluster.gate("later"), "");
  expect(lastJson(await run(["attach", "--json", pool]).ended).result).toEqual(expectedSums(9));
});

test("a supervisor's connection to a joiner is reset, and no rank or line is lost", async () => {
  const [home, guest] = makeHosts(2);
  const [invite, gate] = ["invite", "go"].map((name) => join(temporaryFolder(), name));
  const program = jobFile(
    `async (world, { args, sleep }) => {
    for (let line = 0; !existsSync(args[0]); await sleep(20)) console.log(world.rank, line++);
    return await world.allreduce(1, "sum");
  }`,
    'import { existsSync } from "node:fs";',
  );
  const flags = ["-n", "2", "--json", "--listen", home.address, "--invite-file", invite];
  const job = start([...home.wrapper, ...SKEIN, "run", ...flags, program, gate]);
  await job.until(/waiting for 2 ranks/);
  const lent = ["--workers", "2", "--allow-read", "--invite-file", invite];
  const joiner = start([...guest.wrapper, ...SKEIN, "join", ...lent]);
  const connections = () =>
    String(execFileSync("ip", ["netns", "exec", home.name, "ss", "-Htn", "state", "established"]));
  for (const lines of [10, 60, 110]) {
    await job.until(`^1 ${lines}$`);
    const [, port] = /10\.99\.0\.2:(\d+)/.exec(connections());
    home.nft(
      `add rule inet faults input tcp sport ${port} tcp flags & rst == 0 reject with tcp reset`,
    );
    guest.nft(
      `add rule inet faults input tcp dport ${port} tcp flags & rst == 0 reject with tcp reset`,
    );
    await expect.poll(connections, { timeout: 10_000 }).not.toContain(`:${port}`);
  }
  await job.until("^1 160$");
  writeFileSync(gate, "");
  const ending = await job.ended;
  expect([ending.status, (await joiner.ended).status]).toEqual([0, 0]);
  expect(lastJson(ending).ranks.map(({ value }) => value)).toEqual([2, 2]);
  const printed = [...ending.stdout.matchAll(/^1 (\d+)$/gm)].map(([, line]) => Number(line));
  expect(printed).toEqual([...printed.keys()]);
});

test(
  "a host whose disk stalls for a minute stays a member, holds up no job, and catches up",
  async () => {
    // The journal is served by a FUSE daemon, so stopping that process stalls this folder alone.
    const [disk, journal] = [temporaryFolder(), temporaryFolder()];
    const script = `bindfs -f "${disk}" "$0" & echo "daemon $!"
      timeout 10 sh -c 'until mountpoint -q "$0"; do sleep 0.02; done' "$0"`;
    const { machines, cluster, a, b, run } = await twoHosts(["--journal", journal], {
      wrapper: mounting(script, journal),
    });
    const [[, daemon]] = await b.until(/^daemon (\d+)/);
    const gate = cluster.gate("go");
    const running = run(["pool", "--json", GATED, "30", "20", gate]);
    await b.until(/began task/);
    process.kill(Number(daemon), "SIGSTOP");
    const minute = delay(60_000);

    writeFileSync(gate, "");
    expect(lastJson(await running.ended).result).toEqual(expectedSums(30));
    const id = await cluster.detach(["pool", SUMS, "40"], on(machines[1]));
    const attach = async () => lastJson(await run(["attach", "--json", id], 1).ended).result;
    expect(await attach()).toEqual(expectedSums(40));
    await minute;
    const stored = () => {
      const format = { kind: "cluster", version: Infinity, isValid: () => true };
      const { jobs } = decodeFile(format, readFileSync(join(disk, "cluster")));
      return jobs.map(({ ending }) => ending?.type);
    };
    expect(stored()).not.toContain("done");
    process.kill(Number(daemon), "SIGCONT");
    await expect.poll(stored, { timeout: 30_000 }).toEqual(["done", "done"]);
    expect(a.text.stderr).not.toMatch(/b is gone/);
    a.signalAll("SIGKILL");
    expect(await attach()).toEqual(expectedSums(40));
  },
  180_000,
);

test("one host's full disk blocks neither submissions nor results", async () => {
  const cluster = clusterFiles();
  const journal = temporaryFolder();
  const full = await cluster.found("full", [...ONE, "--journal", journal], {
    wrapper: mounting('mount -t tmpfs -o size=1m none "$0"', journal),
  });
  await cluster.join("b", ONE).until(/joined a cluster/);
  expect(() => writeFileSync(`/proc/${full.pid}/root${journal}/ballast`, new Uint8Array(2 ** 21)))
    .toThrow(/space/);
  const id = await cluster.detach(["pool", SUMS, "40"]);
  const ending = await cluster.run(["attach", "--json", id]).ended;
  expect(lastJson(ending).result).toEqual(expectedSums(40));
  await full.until(/the disk is full/);
});

test("chunks that are gone or damaged are fetched again, and with no copy left the job says so", async () => {
  const cluster = clusterFiles();
  const journals = [temporaryFolder(), temporaryFolder()];
  const a = await cluster.found("a", [...ONE, "--journal", journals[0]]);
  const b = cluster.join("b", ["--workers", "0", "--journal", journals[1]]);
  await b.until(/joined a cluster/);
  const id = await cluster.detach(["pool", SUMS, "40"]);
  await Promise.all([a, b].map((host) => host.until(/has ended: done/)));
  const chunksIn = (journal) =>
    readdirSync(join(journal, "chunks")).map((name) => join(journal, "chunks", name));
  const attach = () => cluster.run(["attach", "--json", id]).ended;

  rmSync(join(journals[0], "chunks"), { recursive: true });
  expect(lastJson(await attach()).result).toEqual(expectedSums(40));
  const same = await cluster.run(["pool", "--cluster", cluster.key, "--json", SUMS, "40"]).ended;
  expect(lastJson(same).result).toEqual(expectedSums(40));
  await Promise.all([a, b].map((host) => host.until(/has ended: done/, 2)));
  for (const chunk of journals.flatMap(chunksIn)) writeFileSync(chunk, "damaged");
  expect(await attach()).toMatchObject({
    status: 1,
    stderr: expect.stringMatching(/gone or damaged on every host/),
  });
});

test.each(["SIGTERM on its host", "SIGKILL on its sandbox"])(
  "a program that is cut short by %s runs again",
  async (fault) => {
    const cluster = clusterFiles();
    await cluster.found("a", ["--workers", "0"]);
    const hosts = ["b", "c"].map((name) => cluster.join(name, ONE));
    const gate = cluster.gate("go");
    const polite = jobFile(
      `async (world, { args, signal, sleep }) => {
      if (world.rank === 0) console.log("started");
      const isOver = () => Number(signal.aborted || existsSync(args[0]));
      while (!await world.allreduce(isOver(), "max")) await sleep(20);
      if (world.rank === 0) console.log(existsSync(args[0]) ? "finished" : "gave up");
    }`,
      'import { existsSync } from "node:fs";',
    );
    const job = cluster.run(["run", "--cluster", cluster.key, "-n", "2", polite, gate]);
    await job.until(/^started/);
    if (fault.includes("SIGTERM")) {
      hosts[1].signal("SIGTERM");
      await hosts[1].ended;
      cluster.join("d", ONE);
    } else process.kill(treeOf(hosts[1].pid).at(-1), "SIGKILL");
    await job.until(/^started/, 2);
    writeFileSync(gate, "");
    expect(await job.ended).toMatchObject({
      status: 0,
      stdout: expect.stringMatching(/finished\n$/),
    });
  },
);

test("the key, the journal and the checkpoints that 599eb9f wrote are taken up where they stopped", async () => {
  const cwd = temporaryFolder();
  cpSync(join(ROOT, "test/fixtures/samples/cluster_599eb9f"), cwd, { recursive: true });
  writeFileSync(join(cwd, "go"), "");
  const [{ wrapper }] = makeHosts(1);
  const run = (line) =>
    start([...wrapper, ...SKEIN, ...line.split(" ")], {
      cwd,
      env: { XDG_CACHE_HOME: cwd, SKEIN_CLUSTER: "sample.key" },
    });
  const host = run(
    "cluster start --workers 3 --journal journal --key-file sample.key --allow-read",
  );
  await host.until(/others can join/);
  const [program, pool] = lastJson(await run("jobs --json").ended).jobs;
  expect(lastJson(await run(`attach --json ${pool.id}`).ended).result).toEqual(expectedSums(30));
  expect(host.text.stdout).toMatch(/began task 20 /);
  expect(host.text.stdout).not.toMatch(/began task 1?\d /);
  const resumed = await run(`attach --json ${program.id}`).ended;
  const calm = await skein(["run", "-n", "2", "--json", WALK, "package.json"]).ended;
  expect(resumed.stdout).toMatch(/^from step [1-5]0$/m);
  expect(lastJson(resumed)).toEqual(lastJson(calm));
  // Not even an empty folder is left of its checkpoints.
  await expect.poll(() => readdirSync(join(cwd, "skein/checkpoints")), { timeout: 10_000 }).toEqual(
    [],
  );
});
