/** Makes a program, as ranks run them, of a module that `skein cc` has built. */
import type { Communicator } from "../../mpi/comm/communicator.ts";
import { never } from "../../mpi/promises.ts";
import type { CompiledSetup } from "../../program/outside/protocol.ts";
import type { Context, Program } from "../../program/rank/rank.ts";
import { HOOKS, type RecoveryHooks } from "../../program/rank/recovery_hooks.ts";
import type { Ending, ModuleHost } from "../../wasm/host.ts";
import { type CompiledModule, ModuleRank } from "../../wasm/module_rank.ts";
import { ERR } from "../../wasm/mpi/constants.ts";
import type { FileAnswer, FileRequest } from "../../wasm/wasi/file_requests.ts";
import { FileServer } from "../../wasm/wasi/file_server.ts";
import { NO_BYTES } from "../../wire/bytes.ts";
import { INSIDES, type Insides, type Run } from "../resilient/attempt.ts";
import { resilient } from "../resilient/resilient.ts";
import { type RankSnapshot, runWithSnapshots } from "./with_snapshots.ts";

/** All ranks often give up at once, and only one says why. So the first to fail waits this long. */
const LAST_WORDS_MS = 250;

/** A rank that has killed itself this often in a row, without gaining ground, would do so for ever. */
const MOST_OWN_KILLS = 10;

/** Where a module's output and its requests for files go. */
interface Outlet extends Pick<ModuleHost, "print" | "files"> {
  /** Output leaves in whole lines. This ends those that are unfinished. */
  endLines(): void;
}

/** What differs between a thread and the simulator. */
export interface Surroundings extends CompiledSetup, Pick<ModuleHost, "env" | "pause" | "nowMs"> {
  /** The program, as the user named it. */
  name: string;
  /** The rank's own streams, which it uses if it takes no snapshots. */
  streams: Omit<Outlet, "files">;
}

/** The rank returns its exit status. */
export function compiledProgram(
  compiled: CompiledModule,
  surroundings: Surroundings,
): Program<number> {
  const { recovery = true, checkpointIntervalMs } = surroundings;
  if (!recovery || compiled.handlesDeaths) {
    return (world, context) => runPlainly(compiled, surroundings, world, context);
  }
  return resilient(async (comm, run: Run<RankSnapshot>) => {
    const { hooks, repeats } = Reflect.get(run, INSIDES) as Insides;
    const host = (outlet: Outlet): ModuleHost => hostOf(surroundings, comm, run, hooks, outlet);
    const ending = await runWithSnapshots(compiled, comm, run, host);
    const isFutile = ending.type === "died" && repeats >= MOST_OWN_KILLS;
    return await conclude(isFutile ? forGood(ending.text) : ending, comm, run, hooks);
  }, { checkpointIntervalMs });
}

/** The status is that of a death which the program has seen. */
function forGood(text: string): Ending {
  const advice = "If it does so on purpose, give --no-recovery";
  return {
    type: "failed",
    text: `${text} after every rollback. ${advice}`,
    status: ERR.PROC_FAILED,
  };
}

async function runPlainly(
  compiled: CompiledModule,
  surroundings: Surroundings,
  world: Communicator,
  context: Context,
): Promise<number> {
  const hooks = Reflect.get(context, HOOKS) as RecoveryHooks;
  const { access, streams, checkpointIntervalMs } = surroundings;
  if (hooks.cache?.resumes || checkpointIntervalMs !== undefined) {
    const flag = hooks.cache?.resumes ? "--resume" : "--checkpoint-interval";
    const cause = compiled.handlesDeaths
      ? "of a program that deals with deaths itself"
      : "with --no-recovery";
    if (hooks.runLabel?.jobId === undefined) {
      hooks.notify(`${flag} has no effect: Skein takes no snapshots ${cause}`);
    }
  }
  const server = access && new FileServer(access);
  const files = (request: FileRequest): FileAnswer | Promise<FileAnswer> =>
    server !== undefined && request.type !== "input"
      ? server.serve(request)
      : hooks.ask({ type: "outside", request: { type: "file", request } });
  const host = hostOf(surroundings, world, context, hooks, { ...streams, files });
  const rank = new ModuleRank(compiled, world, host);
  hooks.describePlace = () => rank.place();
  const ending = await rank.run().finally(() => {
    server?.close();
    streams.endLines();
  });
  return await conclude(ending, world, context, hooks);
}

function hostOf(
  surroundings: Surroundings,
  { rank }: Communicator,
  { args, sleep }: Context,
  { poll, notify }: RecoveryHooks,
  outlet: Outlet,
): ModuleHost {
  return {
    ...surroundings,
    args: [surroundings.name, ...args],
    sleep,
    poll,
    notify,
    print: (stream, bytes) => outlet.print(stream, bytes),
    files(request): FileAnswer | Promise<FileAnswer> {
      if (request.type === "input" && rank > 0) return { bytes: NO_BYTES };
      // A person must see the question.
      if (request.type === "input" && surroundings.isInteractive) outlet.endLines();
      return outlet.files(request);
    },
  };
}

async function conclude(
  ending: Ending,
  world: Communicator,
  context: Context,
  hooks: RecoveryHooks,
): Promise<number> {
  if (ending.type === "exited") {
    if (ending.status !== 0) hooks.report({ type: "exited", exitCode: ending.status });
    return ending.status;
  }
  if (ending.type === "died") hooks.die(`it ${ending.text}`);
  else {
    if (world.size > 1) await context.sleep(LAST_WORDS_MS);
    hooks.report({ type: "aborted", exitCode: ending.status, text: ending.text });
  }
  return never();
}
