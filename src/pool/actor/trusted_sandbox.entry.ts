/** The entry point of a master or worker that has a process of its own, and all permissions. */
import { importFromSnapshot } from "../../runtime/modules/code_snapshot.ts";
import { runActorSandbox } from "./run_in_sandbox.ts";

runActorSandbox(importFromSnapshot);
