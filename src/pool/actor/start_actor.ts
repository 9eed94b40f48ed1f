/** Makes an actor a pool's master or worker. Threads, sandboxes, tabs and the simulator share it. */
import type { Actor } from "../../actors/actor.ts";
import { missingGrant } from "../../runtime/sandbox/missing_grant.ts";
import { messageOf, stackOf } from "../../wire/errors.ts";
import type { ActorIo } from "../master/dispatcher.ts";
import { type AnyJob, jobOf } from "../job.ts";
import { TaskChildren } from "../children/task_children.ts";
import { JobMaster, type JobMasterSetup } from "../master/job_master.ts";
import { fingerprint, MATH_REMEDY, useMath } from "../math/math.ts";
import { OpenMaster } from "../master/open_master.ts";
import type { ActorCommand, Blobs, Host } from "../protocol.ts";
import { TaskWorker } from "./worker.ts";

export interface ActorSetup extends JobMasterSetup {
  role: "master" | "worker";
  host: Host;
  /** Whether the actor's node has workers. */
  hasWorkers: boolean;
  /** The tag of the processes that this actor starts. Missing if it can start none. */
  childTag?: string;
  /** The folder in which a worker runs commands. */
  scratch?: string;
  /** The URL of the job's module. Only the starter has it; on other hosts the code is a blob. */
  module?: string;
  /** The folder of the `CodeSnapshot` through which that module is loaded. */
  codeSnapshot?: string;
  /** Where the files that came with the code are. */
  files?: string;
}

/** `importFromSnapshot`, which is passed in since a browser cannot have it. */
export type ImportFile = (
  module: string,
  snapshot: string | undefined,
) => Promise<{ exports: unknown }>;
type LoadJob = (setup: ActorSetup, blobs: Blobs) => Promise<AnyJob>;

const TICK_MS = 100;

async function loadCommands(
  { role, spec, facts, scratch }: ActorSetup,
  { data }: Blobs,
  io: ActorIo,
  children?: TaskChildren,
): Promise<AnyJob> {
  if (role === "master") return { run() {} };
  if (globalThis.process?.versions === undefined) throw new Error("a browser cannot run commands");
  if (children === undefined) {
    throw new Error("it needs run access. To grant that, join with --allow-run");
  }
  const { commandJob } = await import("../commands/command_job.ts");
  const warn = (text: string): void => io.report({ type: "warning", text });
  return commandJob(spec, facts.columns, scratch!, data, children, warn);
}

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
  // Such an error quotes what a program has printed, which may be a refusal of its own.
  if ((error as Error | undefined)?.name === "CommandError") return undefined;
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
  const { data, wasm, watched } = blobs;
  const early: ActorCommand[] = [];
  let execute = (command: ActorCommand): void => void early.push(command);
  actor.listeners.add((event) => event.type === "order" && execute(event.order as ActorCommand));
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
    const children = childTag === undefined || role === "master"
      ? undefined
      : new TaskChildren(childTag, (report) => io.report(report));
    const job =
      await (spec.command ? loadCommands(setup, blobs, io, children) : load(setup, blobs));
    children?.loaded();
    if (role === "worker") {
      const compiled = wasm && new WebAssembly.Module(new Uint8Array(wasm));
      const given = { data, wasm: compiled, watched: watched?.buffer, children, disqualifies };
      running = new TaskWorker(actor, job, { ...setup, ...given }, io);
    } else {
      const master = running = spec.isOpen
        ? new OpenMaster(actor, spec, io)
        : new JobMaster(actor, job, setup, io);
      setInterval(() => master.tick(), TICK_MS);
    }
  } catch (error) {
    return void (disqualifies(error) ||
      refuse(stackOf(error).replace(/^Error: /, "").split("\n")[0]));
  }
  io.report({ type: "started" });
  execute = (command) => running.execute(command);
  running.start(setup.hasWorkers ? host : undefined);
  early.forEach(execute);
}
