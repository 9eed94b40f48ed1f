import type { JobMasterSetup } from "../master/job_master.ts";
import type { Host } from "../protocol.ts";

/** What a node tells its master or a worker. */
export interface ActorSetup extends JobMasterSetup {
  role: "master" | "worker";
  host: Host;
  /** Whether the actor's node has workers. */
  hasWorkers: boolean;
  /** How large a snapshot of a compiled task may be. */
  snapshotBytes: number;
  /** The tag of the processes that this actor starts. Missing if it can start none. */
  childTag?: string;
  /** The folder in which a worker runs other programs. */
  scratch?: string;
  /** How long such a program has to save its state after SIGTERM. */
  graceMs?: number;
  /** This host's Python, and the path of the runner that it starts with. */
  python?: { interpreter: string; runner: string };
  /** The URL of the job's file. Only the starter has it; on other hosts the code is a blob. */
  module?: string;
  /** The folder of the `CodeSnapshot` through which that module is loaded. */
  codeSnapshot?: string;
  /** Where the files that came with the code are. */
  files?: string;
}
