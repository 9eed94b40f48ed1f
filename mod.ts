/**
 * Fault-tolerant MPI for TypeScript: message-passing programs and pools of tasks that survive the
 * loss of any process.
 *
 * @module
 */
import "./src/wire/engine.ts";

export { launch } from "./src/library/launch.ts";
export type { LaunchOptions, NodeOptions } from "./src/program/launch_options.ts";
export type { Context, Program } from "./src/program/rank/rank.ts";
export type { Outcome } from "./src/program/supervisor/outcome_tracker.ts";

export type {
  CartesianCommunicator,
  Communicator,
  GraphCommunicator,
} from "./src/mpi/comm/communicator.ts";
export type { Intercommunicator } from "./src/mpi/comm/intercommunicator.ts";
export type { Location, Window, WindowOperator, WindowType } from "./src/mpi/rma/window.ts";
export type { FileOptions, SharedFile } from "./src/mpi/io/file.ts";
export type { Group } from "./src/mpi/comm/group.ts";
export type { CommunicatorOptions } from "./src/mpi/options.ts";
export type {
  IntoOptions,
  Message,
  PartsOptions,
  ProbeOptions,
  RecvOptions,
  Request,
  RootOptions,
  SendOptions,
  SendrecvOptions,
  Status,
  Strided,
} from "./src/mpi/comm/messages.ts";
export type { CreateGroupOptions } from "./src/mpi/comm/subgroups.ts";
export type { CartesianOptions, Neighbours } from "./src/mpi/comm/grid.ts";
export type { GraphOptions } from "./src/mpi/comm/topology.ts";
export type { InterRootOptions } from "./src/mpi/comm/generic_intercommunicator.ts";
export type { PortOptions, RebuildOptions, SpawnOptions } from "./src/mpi/dynamic/options.ts";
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
export type { ErrorCode } from "./src/wire/errors.ts";

export { resilient } from "./src/recovery/resilient/resilient.ts";
export type { Repair, ResilientOptions, StoreOptions } from "./src/recovery/resilient/options.ts";
export type { Body, Registration, Run } from "./src/recovery/resilient/attempt.ts";
export { tryBlock } from "./src/recovery/try_block/try_block.ts";
export type { Transaction, TryOptions } from "./src/recovery/try_block/try_block.ts";
export type { BlockFault, FailedOperation, Report } from "./src/recovery/try_block/report.ts";

export { defineJob } from "./src/pool/job.ts";
export type { Job, TaskContext } from "./src/pool/job.ts";
export { runJob } from "./src/library/run_job.ts";
export { openPool } from "./src/library/open_pool.ts";
export type {
  MembershipEvent,
  OpenPoolOptions,
  Pool,
  PoolOptions,
  RunJobOptions,
} from "./src/pool/api.ts";
export type { MathMode } from "./src/pool/math/math.ts";
export type { FailedTask, JobResult, Progress } from "./src/pool/protocol.ts";
export type { Estimate, Quantiles } from "./src/stats/estimates.ts";

export { createRng } from "./src/random/rng.ts";
export type { Fillable, Rng } from "./src/random/rng.ts";
export type { SobolPoints } from "./src/random/further/sobol.ts";
export type { Random } from "./src/random/random.ts";
