import type { CommunicatorOptions } from "../mpi/options.ts";
import type { NodePlacement } from "./supervisor/placement.ts";

/** One process of a program on this machine. */
export interface NodeOptions extends NodePlacement {
  /** Where this node listens. Default: the program's `listen`. */
  listen?: string;
  /** A command that runs the node, such as `["taskset", "-c", "0"]`. It must `exec` its arguments. */
  wrapper?: readonly string[];
}

/** How to run a program. The communicator options apply to the world. */
export interface LaunchOptions extends CommunicatorOptions {
  /** Default: one for each core, and at least one for each node. */
  ranks?: number;
  /** How many processes hold the ranks (default 1), or a description of each. */
  nodes?: number | readonly NodeOptions[];
  /** How many more ranks wait in processes of their own, for `rebuild`, `grow` and `spawn`. */
  spares?: number;
  /**
   * The hosts to run on over ssh, such as `["a:4", "ada@b:2"]`. `nodes` is then the number on each.
   */
  hosts?: readonly string[];
  /**
   * The key file of a cluster to run on. `ranks` must be given, and `signal` cancels the program.
   */
  cluster?: string;
  /** The shell command to run in place of `ssh`. */
  ssh?: string;
  /** The shell command that runs `skein` on the other hosts. */
  remoteSkein?: string;
  /** Writes an invite here, and waits until enough hosts have come by `skein join`. */
  inviteFile?: string;
  /** Where others reach this host, if not where it listens. */
  announce?: string;
  /** A `skein relay`, for hosts that accept no connections. */
  relay?: string;
  /** Given to every rank as `context.args`. */
  args?: readonly string[];
  /** Added to the environment of the nodes. */
  env?: Record<string, string>;
  /** The files and folders that a compiled program may read, beside the folder that it starts in. */
  allowRead?: readonly string[];
  /** Those that it may write too. */
  allowWrite?: readonly string[];
  /** Whether a compiled program without ULFM takes snapshots, and so survives failures. Default true. */
  recovery?: boolean;
  /** How often it takes them. By default that follows from what one costs. */
  checkpointIntervalMs?: number;
  /** On a cluster: the files and folders that a compiled program finds in its folder. */
  files?: readonly string[];
  /** On a cluster: patterns for the files to bring back from that folder. */
  collect?: readonly string[];
  /** Where those go. Default `"results"`. */
  collectInto?: string;
  /** Lets them replace other files of the same names. Default false. */
  overwrite?: boolean;
  /** How long a node may be silent before it is presumed dead. Default 10 000. */
  failureTimeoutMs?: number;
  /** The address on which nodes listen. Default: loopback. */
  listen?: string;
  /** Puts `[rank]` before each line of output. */
  tagOutput?: boolean;
  /** Sends SIGKILL to a random node about this often, but never to the last. */
  chaosMs?: number;
  /** How long a host has to save its work and leave after SIGTERM. Default 1500. */
  graceMs?: number;
  /**
   * Makes a resilient program go on from the checkpoint that a killed or stopped run of the same
   * code and arguments has left on these hosts. If there is none, it starts afresh. Default false.
   */
  resume?: boolean;
  /**
   * Keeps this run's checkpoints apart from those of runs with the same code and arguments, such as
   * the other tasks of a job array. Only a run with the same name goes on from them.
   */
  runName?: string;
  /** Ends the program, and makes `launch` reject with the signal's reason. */
  signal?: AbortSignal;
}
