// A C program that knows nothing of failures. Its nodes are killed and frozen, and so is its command.
import { mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { pick } from "../fuzz/mutate.ts";
import { Command, FAILURE_TIMEOUT_MS, signal } from "./commands.ts";

const STEPS = "1500";
const FILES = ["log", "latest", "table"];

export const COMPILED = [{ name: "c", run: soakCompiled, needs: ["resumes"] }];

async function soakCompiled({ random, count, folder }) {
  const program = join(folder, "unaware");
  await new Command(["cc", "-O2", "test/fixtures/c/unaware.c", "-o", program]).success();
  const [calmFolder, cwd] = ["calm", "struck"].map((name) => {
    mkdirSync(join(folder, name));
    writeFileSync(join(folder, name, "table"), "t".repeat(200_000));
    return join(folder, name);
  });
  const start = (cwd, pauseUs, ...flags) =>
    new Command(["run", "-n", "4", ...flags, program, "files", STEPS, `${pauseUs}`], {}, cwd);
  const calm = start(calmFolder, 0, "--no-recovery");
  await calm.success();

  const flags = ["--nodes", "4", "--failure-timeout", `${FAILURE_TIMEOUT_MS}ms`];
  const run = (...more) => start(cwd, 5000, ...flags, "--checkpoint-interval", "500ms", ...more);
  let job = run();
  let printed = "";
  const faults = [
    ["kills", (node) => signal(node, "SIGKILL")],
    ["kills", () => job.nodes.forEach((node) => signal(node, "SIGKILL"))],
    ["freezes", async (node) => {
      signal(node, "SIGSTOP");
      await sleep(2 * FAILURE_TIMEOUT_MS * random());
      signal(node, "SIGCONT");
    }],
    ["resumes", async () => {
      signal(-job.pid, pick(random, ["SIGKILL", "SIGTERM"]));
      await job.until();
      printed += job.stdout;
      job = run("--resume");
    }],
  ];
  // The last tenth is left alone, since a command that is killed as it succeeds has nothing to resume.
  const isNearEnd = () => (printed + job.stdout).length > 0.9 * calm.stdout.length;
  for (let turn = Math.floor(random() * faults.length);; turn++) {
    const { length } = job.stdout;
    await job.until(() => job.stdout.length > length);
    await sleep(3000 * random());
    if (!job.isRunning || isNearEnd()) break;
    const [name, fault] = faults[turn % faults.length];
    await fault(pick(random, job.nodes));
    count(name);
    if (name === "resumes") await leaveOutRepeats();
  }
  await job.success();
  if (printed + job.stdout !== calm.stdout) throw job.failure("printed something else");
  for (const name of FILES) {
    const [found, expected] = [cwd, calmFolder].map((path) => readFileSync(join(path, name)));
    if (!found.equals(expected)) throw job.failure(`left something else in ${name}`);
  }
  count("results");

  /** A kill may fall between printing lines and noting that, and Skein then says so. */
  async function leaveOutRepeats() {
    await job.until(() => job.stdout.includes("\n"));
    const at = printed.indexOf(job.stdout.slice(0, job.stdout.indexOf("\n") + 1));
    if (at >= 0 && job.text.includes("may come twice")) printed = printed.slice(0, at);
  }
}
