// Jobs with a journal. Each has a node killed, a node frozen, and all its processes killed.
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { randomStream } from "../../src/random/random.ts";
import { pick } from "../fuzz/mutate.ts";
import { Command, FAILURE_TIMEOUT_MS, signal } from "./commands.ts";
import { advance, ROUNDS, TASKS } from "./long_tasks.ts";

export const JOBS = [
  { name: "sweep", run: sweep },
  { name: "map", run: map },
  { name: "long-tasks", run: longTasks, needs: ["restores"] },
];

const indices = (length) => [...Array(length).keys()];

function sweep(soak) {
  return checkTable(soak, "pool", ["test/soak/sweep.ts"], {
    rows: 2400,
    columns: "label,y",
    cells: (index, x) => `"row${index}, ""${x}""",${x * randomStream(0, index)()}`,
  });
}

function map(soak) {
  const script = 'sleep 0.1; echo working >&2; echo "$1:$(($2 * $2))"';
  return checkTable(soak, "map", ["--", "sh", "-c", script, "sh", "{name}", "{x}"], {
    rows: 200,
    columns: "value,error",
    cells: (index, x) => `row${index}:${x * x},`,
  });
}

/** The output must have each row of the input once, in order, with its `cells` after it. */
async function checkTable(soak, command, args, { rows, columns, cells }) {
  const [input, output] = ["input.csv", "output.csv"].map((name) => join(soak.folder, name));
  const xs = indices(rows).map(() => 1 + Math.floor(1e6 * soak.random()));
  writeFileSync(input, ["name,x", ...xs.map((x, index) => `row${index},${x}`), ""].join("\n"));
  const job = await runUnderFaults(soak, command, ["--input", input, "--output", output, ...args]);
  await job.outcome();
  const expected = xs.map((x, index) => `row${index},${x},${cells(index, x)}`);
  const lines = readFileSync(output, "utf8").split(/\r?\n/);
  [`name,x,${columns}`, ...expected, "", undefined].forEach((line, at) => {
    if (lines[at] !== line) throw job.failure(`wrote ${lines[at]} on line ${at + 1}, not ${line}`);
  });
  soak.count("results");
}

async function longTasks(soak) {
  const args = ["--checkpoint-interval", "200ms", "test/soak/long_tasks.ts"];
  const job = await runUnderFaults(soak, "pool", args);
  const expected = JSON.stringify(
    indices(TASKS).map((index) => {
      const random = randomStream(0, index);
      return indices(ROUNDS).reduce((x) => advance(x, random), 0);
    }),
  );
  const { result } = await job.outcome();
  if (JSON.stringify(result) !== expected) throw job.failure(`did not give ${expected}`);
  soak.count("restores", job.all(/^restored/gm).length);
  soak.count("results");
}

/** Resolves to the last of the commands. The tasks must print "working" now and then. */
async function runUnderFaults({ random, count, folder }, command, args) {
  const start = () =>
    new Command([
      ...[
        command,
        "--json",
        "--nodes",
        "2",
        "--workers",
        "2",
        "--journal",
        join(folder, "journal"),
      ],
      ...["--failure-timeout", `${FAILURE_TIMEOUT_MS}ms`, ...args],
    ]);
  let job = start();
  const faults = [
    ["kills", (node) => signal(node, "SIGKILL")],
    ["freezes", async (node) => {
      signal(node, "SIGSTOP");
      await sleep(2 * FAILURE_TIMEOUT_MS * random());
      signal(node, "SIGCONT");
    }],
    ["kills", async () => {
      signal(-job.pid, "SIGKILL");
      await job.until();
      job = start();
    }],
  ];
  while (faults.length > 0) {
    const progress = () => job.all(/working$/gm).length;
    const before = progress();
    await job.until(() => progress() > before);
    await sleep(2000 * random());
    const node = pick(random, job.nodes);
    if (node === undefined) break;
    const [[name, fault]] = faults.splice(Math.floor(random() * faults.length), 1);
    await fault(node);
    count(name);
  }
  return job;
}
