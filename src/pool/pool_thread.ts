/** The entry point of a pool's threads: the master's and the workers'. */
import { Thread } from "../runtime/thread.ts";
import { stackOf } from "../wire/errors.ts";
import { type AnyJob, checkJob, tasksOf } from "./job.ts";
import { POOL_BUDGET_BYTES, type ThreadReport } from "./protocol.ts";
import type { WorkerSetup } from "./worker.ts";

export type PoolThreadSetup = WorkerSetup & { role: "master" | "worker" };

const TICK_MS = 100;

const thread = new Thread<PoolThreadSetup>(() => POOL_BUDGET_BYTES);
const { actor, setup } = thread;
const report = (message: ThreadReport): void => thread.report(message);
const now = (): number => performance.now();

function fail(message: string, exitCode: number): void {
  if (setup.role === "worker") report({ type: "unusable", message });
  else report({ type: "outcome", outcome: { status: "failed", message, exitCode } });
}

async function lead(job: AnyJob): Promise<void> {
  const { Master } = await import("./master.ts");
  const master = new Master(actor, job, await tasksOf(job, setup.spec.args), { now, report });
  setInterval(() => master.tick(), TICK_MS);
  master.tick();
}

async function work(job: AnyJob): Promise<void> {
  const { TaskWorker } = await import("./worker.ts");
  const worker = new TaskWorker(actor, job, setup, now);
  onUncaught = (error) => {
    worker.tell({ type: "crashed", message: stackOf(error) });
    thread.exit();
  };
}

let onUncaught = (error: unknown): void => fail(`${setup.spec.name} threw ${stackOf(error)}`, 1);
thread.open((error) => onUncaught(error));

async function main(): Promise<void> {
  const exports = await import(setup.spec.module);
  let job: AnyJob;
  try {
    job = checkJob(exports.default, setup.spec.name);
  } catch (error) {
    return fail((error as Error).message, 2);
  }
  await (setup.role === "master" ? lead(job) : work(job));
}

main().catch((error) => onUncaught(error));
