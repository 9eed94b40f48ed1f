/**
 * Fault-tolerant MPI for TypeScript: message-passing programs and pools of tasks that survive the
 * loss of any process.
 *
 * @module
 */
import "./src/wire/engine.ts";

export { launch } from "./src/program/launch.ts";
export type { LaunchOptions, NodeOptions } from "./src/program/launch.ts";
export type { Context, Program } from "./src/program/rank/rank.ts";
export type { Outcome } from "./src/program/supervisor/outcome_tracker.ts";

export type {
  CartesianCommunicator,
  Communicator,
  RootOptions,
} from "./src/mpi/comm/communicator.ts";
export type { Intercommunicator } from "./src/mpi/comm/intercommunicator.ts";
export type { Window } from "./src/mpi/rma/window.ts";
export type { SharedFile } from "./src/mpi/io/file.ts";
export type { Group } from "./src/mpi/comm/group.ts";
export type { CommunicatorOptions } from "./src/mpi/options.ts";
export type { Message, RecvOptions, Request, Status } from "./src/mpi/comm/requests.ts";
export type { SendOptions } from "./src/mpi/comm/point_to_point.ts";
export type { Operator } from "./src/collectives/operators.ts";

export {
  ExpelledError,
  JobFailedError,
  NoQuorumError,
  ProcFailedError,
  ProcFailedPendingError,
  RankExitedError,
  RevokedError,
  SkeinError,
  TruncatedError,
} from "./src/wire/errors.ts";

export { resilient } from "./src/recovery/resilient/resilient.ts";
export type { ResilientOptions } from "./src/recovery/resilient/options.ts";
export type { Run } from "./src/recovery/resilient/attempt.ts";
export { tryBlock } from "./src/recovery/try_block/try_block.ts";
export type { Transaction } from "./src/recovery/try_block/try_block.ts";
export type { Report } from "./src/recovery/try_block/report.ts";

export { defineJob } from "./src/pool/job.ts";
export type { Job, TaskContext } from "./src/pool/job.ts";
export { runJob } from "./src/pool/run_job.ts";
export type { RunJobOptions } from "./src/pool/run_job.ts";
export { openPool } from "./src/pool/open_pool.ts";
export type { MembershipEvent, OpenPoolOptions, Pool } from "./src/pool/open_pool.ts";
export type { FailedTask, JobResult, Progress } from "./src/pool/protocol.ts";
export type { Estimate } from "./src/stats/estimates.ts";

export { createRng } from "./src/random/rng.ts";
export type { Fillable, Rng } from "./src/random/rng.ts";
export type { Random } from "./src/random/random.ts";
