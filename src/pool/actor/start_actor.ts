/** Makes an actor a pool's master or worker. Threads, sandboxes, tabs and the simulator share it. */
import type { Actor } from "../../actors/actor.ts";
import { missingGrant } from "../../runtime/sandbox/missing_grant.ts";
import { messageOf } from "../../wire/errors.ts";
import type { ActorIo } from "../master/dispatcher.ts";
import { type AnyJob, jobOf } from "../job.ts";
import { TaskChildren } from "../children/task_children.ts";
import { isPersistent, kindOf } from "../kinds.ts";
import { JobMaster } from "../master/job_master.ts";
import { fingerprint, MATH_REMEDY, useMath } from "../math/math.ts";
import { OpenMaster } from "../master/open_master.ts";
import type { ActorCommand, Blobs } from "../protocol.ts";
import { describeFailure, ForeignError, HostLacks } from "../thrown.ts";
import type { ActorSetup } from "./actor_setup.ts";
import { loadRunner } from "./load_runner.ts";
import { TaskWorker } from "./worker.ts";

/** `importFromSnapshot`, which is passed in since a browser cannot have it. */
export type ImportFile = (
  module: string,
  snapshot: string | undefined,
) => Promise<{ exports: unknown }>;
type LoadJob = (setup: ActorSetup, blobs: Blobs) => Promise<AnyJob>;

const TICK_MS = 100;

export async function loadModule(
  setup: ActorSetup,
  blobs: Blobs,
  importFile?: ImportFile,
): Promise<AnyJob> {
  const { module, codeSnapshot, files, facts, spec } = setup;

  await useMath(facts.math);
  const exports = module === undefined
    ? await (await import("../../runtime/bundling/shipped_code.ts")).importShipped<
      Record<string, unknown>
    >(blobs.code!, files)
    : (await importFile!(module, codeSnapshot)).exports as Record<string, unknown>;
  const job = jobOf(exports, spec);
  // The fingerprint was taken on the starter, so only other hosts need to check theirs.
  if (module !== undefined || fingerprint(facts.math) === facts.fingerprint) return job;
  throw new Error(`its Math gives other bits than the starter's. ${MATH_REMEDY}`);
}

/** Why shipped code cannot run here, if that is what the exception shows. */
function refusal(error: unknown): string | undefined {
  if (error instanceof HostLacks) return error.message;
  // Such an error quotes what a program has printed, which may be a refusal of its own.
  const isQuote = error instanceof ForeignError || (error as Error)?.name === "CommandError";
  if (isQuote) return undefined;
  const message = messageOf(error);
  if (/^(Deno|process) is not defined/.test(message)) return `it needs Deno (${message})`;
  return missingGrant(message);
}

/** Loads the job and starts the actor's role. Commands that arrive meanwhile are run afterwards. */
export async function startActor(
  actor: Actor,
  setup: ActorSetup,
  blobs: Blobs,
  io: ActorIo,
  load: LoadJob,
): Promise<void> {
  const { role, spec, host, childTag } = setup;
  const early: ActorCommand[] = [];
  let children: TaskChildren | undefined;
  let execute = (command: ActorCommand): void => void early.push(command);
  actor.listeners.add((event) => {
    if (event.type !== "order") return;
    children?.receive(event.order as ActorCommand);
    execute(event.order as ActorCommand);
  });
  const refuse = (reason: string): true => {
    io.report({ type: "unusable", message: `This host cannot run ${spec.name}: ${reason}` });
    return true;
  };
  const disqualifies = (error: unknown): boolean => {
    const reason = setup.module === undefined ? refusal(error) : undefined;
    return reason !== undefined && refuse(reason);
  };
  let running: TaskWorker | JobMaster | OpenMaster;
  try {
    const loadJob = (): Promise<AnyJob> => load(setup, blobs);
    if (role === "worker") {
      if (childTag !== undefined) children = new TaskChildren(childTag, (one) => io.report(one));
      const runner = await loadRunner(setup, blobs, io, children, loadJob);
      running = new TaskWorker(actor, runner, {
        ...setup,
        watched: blobs.watched?.buffer,
        children: isPersistent(spec) ? undefined : children,
        disqualifies,
      }, io);
    } else {
      // Only a module has functions for the master to call.
      const job = kindOf(spec) === "module" ? await loadJob() : { run() {} };
      const master = running = spec.isOpen
        ? new OpenMaster(actor, spec, io)
        : new JobMaster(actor, job, setup, io);
      setInterval(() => master.tick(), TICK_MS);
    }
  } catch (error) {
    const text = describeFailure(error).replace(/^(Command)?Error: /, "");
    return void (disqualifies(error) || refuse(text.split(/\n\s+at /)[0]));
  }
  io.report({ type: "started" });
  execute = (command) => running.execute(command);
  running.start(setup.hasWorkers ? host : undefined);
  early.forEach(execute);
}
