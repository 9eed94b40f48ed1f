// Ranks on a lent host share memory with each other, and have lanes, without leaving the sandbox.
import { Buffer } from "node:buffer";
import { closeSync, openSync, readFileSync, readSync, writeFileSync } from "node:fs";
import process from "node:process";
import { expect, test } from "vitest";
import { readAccess } from "../../src/cluster/key_file.ts";
import { jobSecret } from "../../src/cluster/session.ts";
import { libraryPath } from "../../src/runtime/process/user_signals.ts";
import { clusterFiles } from "../support/clusters.ts";
import { jobFile } from "../support/pools.ts";
import { lastJson, temporaryFolder, treeOf } from "../support/processes.ts";

const ZEROS = Buffer.alloc(2 ** 20);
const processesOf = (host, name) =>
  treeOf(host.pid).filter((pid) => readFileSync(`/proc/${pid}/cmdline`, "utf8").includes(name));
const valuesOf = (ending) => lastJson(ending).ranks.map(({ value }) => value);
const mapsOf = (pid) => readFileSync(`/proc/${pid}/maps`, "utf8").trim().split("\n");

/** For each string of bytes, whether it is in the memory that a process has written to. */
function holds(pid, wanted) {
  const found = wanted.map(() => false);
  const memory = openSync(`/proc/${pid}/mem`, "r");
  const regions = readFileSync(`/proc/${pid}/smaps`, "utf8")
    .matchAll(/^(\w+)-(\w+) rw[^]*?^Rss: +(\d+)/gm);
  const piece = Buffer.alloc(ZEROS.length);
  try {
    for (const [, from, to, resident] of regions) {
      const end = resident === "0" ? 0 : parseInt(to, 16);
      for (let at = parseInt(from, 16); at < end; at += piece.length - 4096) {
        const length = readSync(memory, piece, 0, Math.min(piece.length, end - at), at);
        const read = piece.subarray(0, length);
        if (read.equals(ZEROS.subarray(0, length))) continue;
        wanted.forEach((bytes, which) => found[which] ||= read.includes(Buffer.from(bytes)));
      }
    }
    return found;
  } finally {
    closeSync(memory);
  }
}

test("ranks that share memory get no FFI, no secret and nothing of another job", async () => {
  const cluster = clusterFiles();
  const host = await cluster.found("a", ["--workers", "4"]);
  const gate = cluster.gate("go");
  const program = jobFile(
    `async (world, { args: [gate, word], sleep }) => {
    globalThis.own = new Uint8Array(new SharedArrayBuffer(64)).fill(1).map((_, at) => word.charCodeAt(0) + 3 * at);
    // After this many calls, a reduction runs in a shared block.
    for (let round = 0; round < 20; round++) await world.allreduce(1, "sum");
    const tries = {
      library: () => Deno.dlopen(${JSON.stringify(libraryPath())}, {}),
      pointer: () => Deno.UnsafePointer.of(own),
      memory: () => Deno.readFileSync("/proc/self/maps"),
      request: () => { if (Deno.permissions.requestSync({ name: "ffi" }).state !== "granted") throw 0; },
      thread: async () => {
        const code = 'Deno.dlopen(${JSON.stringify(libraryPath())}, {})';
        await once(new Worker(code, { eval: true }), "exit");
      },
    };
    const results = await Promise.allSettled(Object.values(tries).map(async (one) => await one()));
    console.log("ready");
    while (!existsSync(gate)) await sleep(50);
    return Object.keys(tries).filter((_, at) => results[at].status === "fulfilled");
  }`,
    `import { once } from "node:events";
    import { existsSync } from "node:fs";
    import { Worker } from "node:worker_threads";`,
  );
  const { secret } = readAccess(cluster.key).invite;
  const jobs = [];
  for (const word of ["a", "b"]) {
    const run = cluster.run([
      "run",
      "--cluster",
      cluster.key,
      "-n",
      "2",
      "--json",
      program,
      gate,
      word,
    ]);
    await run.until(/^ready/, 2);
    const [[, id]] = await run.until(/submitted as (\S+)/);
    const isNew = (pid) => !jobs.some(({ sandbox, node }) => pid === sandbox || pid === node);
    const [sandboxes, [node]] = ["sandbox_process", "program_node"].map((name) =>
      processesOf(host, name).filter(isNew)
    );
    expect(sandboxes).toHaveLength(1);
    const own = Uint8Array.from({ length: 64 }, (_, at) => word.charCodeAt(0) + 3 * at);
    jobs.push({ run, node, sandbox: sandboxes[0], own, secret: jobSecret(secret, { id }) });
  }
  for (const [job, other] of [jobs, jobs.toReversed()]) {
    // What is found shows that the search works.
    expect(holds(job.node, [job.secret])).toEqual([true]);
    const foreign = [secret, job.secret, other.secret, other.own];
    expect(holds(job.sandbox, [job.own, ...foreign])).toEqual([true, false, false, false, false]);
    expect(
      mapsOf(job.sandbox).filter((line) => /libssl|^\S+ rw.s .* \/(dev\/shm|memfd)/.test(line)),
    ).toEqual([]);
  }
  writeFileSync(gate, "");
  for (const { run } of jobs) expect(valuesOf(await run.ended)).toEqual([[], []]);
});

test.each([[[], 1], [["--allow-all"], 0]])(
  "with the grants %j, ranks on two hosts have a lane, and each host %i sandboxes",
  async (grants, sandboxes) => {
    const cluster = clusterFiles();
    const lent = [["--workers", "1", ...grants], { env: { DEBUG: "skein:lanes" } }];
    const hosts = [await cluster.found("a", ...lent), cluster.join("b", ...lent)];
    await hosts[1].until(/joined a cluster/);
    const gate = cluster.gate("go");
    const program = jobFile(
      `async (world, { args: [gate] }) => {
      const peer = 1 - world.rank;
      let wrong = 0;
      for (let round = 0; !await world.allreduce(Number(existsSync(gate)), "max"); round++) {
        const made = (rank) => Int32Array.from({ length: 7 ** (round % 7) }, (_, at) => at + round + rank);
        const { data } = await world.sendrecv(made(world.rank), { dest: peer, source: peer });
        if (data.join() !== made(peer).join()) wrong++;
        if (round === 100) console.log("busy");
      }
      return wrong;
    }`,
      'import { existsSync } from "node:fs";',
    );
    const job = cluster.run(["run", "--cluster", cluster.key, "-n", "2", "--json", program, gate]);
    await Promise.all([job.until(/have a lane/, 2), job.until(/^busy/, 2)]);
    expect(hosts.map((host) => processesOf(host, "sandbox_process").length)).toEqual([
      sandboxes,
      sandboxes,
    ]);
    writeFileSync(gate, "");
    expect(valuesOf(await job.ended)).toEqual([0, 0]);
  },
);

test("a joiner's node that has been expelled ends, while the program goes on", async () => {
  const cluster = clusterFiles();
  const invite = ["--invite-file", `${temporaryFolder()}/invite`];
  const program = jobFile(`async (world, { sleep }) => {
    console.log("started");
    try {
      for (;; await sleep(20)) await world.barrier();
    } catch (error) {
      console.log(error.code);
      if (error.code === "EXPELLED") throw error;
      await sleep(1e6);
    }
  }`);
  const job = cluster.run(["run", "-n", "3", "--failure-timeout", "2s", ...invite, program]);
  await job.until(/waiting for 3 ranks/);
  const joiners = [1, 2, 3].map(() => cluster.run(["join", "--workers", "1", ...invite]));
  await job.until(/^started/, 3);
  const [node] = processesOf(joiners[0], "program_node");
  process.kill(node, "SIGSTOP");
  await job.until(/^PROC_FAILED/, 2);
  process.kill(node, "SIGCONT");
  await expect.poll(() => treeOf(joiners[0].pid), { timeout: 20_000 }).toEqual([joiners[0].pid]);
  expect(processesOf(joiners[1], "program_node")).toHaveLength(1);
});
