/** Makes a program, as ranks run them, of a module that `skein cc` has built. */
import type { ModuleHost } from "../../wasm/host.ts";
import { type CompiledModule, ModuleRank } from "../../wasm/module_rank.ts";
import type { FileAccess } from "../../wasm/wasi/file_access.ts";
import type { FileAnswer } from "../../wasm/wasi/file_requests.ts";
import { FileServer } from "../../wasm/wasi/file_server.ts";
import { never } from "../../mpi/promises.ts";
import type { Program } from "./rank.ts";
import { HOOKS, type RecoveryHooks } from "./recovery_hooks.ts";

/** All ranks often give up at once, and only one says why. So the first to fail waits this long. */
const LAST_WORDS_MS = 250;

/** What differs between a thread and the simulator. */
export interface Surroundings
  extends Pick<ModuleHost, "env" | "hostName" | "folder" | "print" | "pause" | "nowMs"> {
  /** The program, as the user named it. */
  name: string;
  /** Given if the rank is on the host that has the program's folder. Otherwise the supervisor is asked. */
  access: FileAccess | undefined;
  /** Called before the module reads its input. */
  prompt?(): void;
  /** Called once the module has ended. */
  flush?(): void;
}

/** The rank returns its exit status. */
export function compiledProgram(
  compiled: CompiledModule,
  surroundings: Surroundings,
): Program<number> {
  return async (world, context) => {
    const hooks = Reflect.get(context, HOOKS) as RecoveryHooks;
    const { name, access } = surroundings;
    const server = access && new FileServer(access);
    const rank = new ModuleRank(compiled, world, {
      ...surroundings,
      args: [name, ...context.args],
      sleep: context.sleep,
      poll: hooks.poll,
      notify: hooks.notify,
      files(request): FileAnswer | Promise<FileAnswer> {
        if (request.type === "input" && world.rank > 0) return { bytes: new Uint8Array(0) };
        if (request.type === "input") surroundings.prompt?.();
        else if (server !== undefined) return server.serve(request);
        return hooks.ask({ type: "file", request });
      },
    });
    hooks.describePlace = () => rank.place();
    const ending = await rank.run().finally(() => {
      server?.close();
      surroundings.flush?.();
    });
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
  };
}
