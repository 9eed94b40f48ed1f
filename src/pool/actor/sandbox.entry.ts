/** The entry point of a master or worker that runs shipped code: in a sandbox, or in a browser. */
import { runActorSandbox } from "./run_in_sandbox.ts";

runActorSandbox();
