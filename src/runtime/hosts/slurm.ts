/** Reads a Slurm allocation, and says how to run a command on one of its nodes. */
import { execFileSync } from "node:child_process";
import { messageOf } from "../../wire/errors.ts";
import type { HostEntry } from "./hostfile.ts";

type Environment = Record<string, string | undefined>;

export interface SlurmHost extends HostEntry {
  /** The name or address by which Slurm itself reaches the node. */
  address: string;
  /** How many of the node's GPUs the job has. */
  gpus: number;
}

function scontrol(...args: string[]): string[] {
  try {
    const options = { encoding: "utf8", timeout: 10_000, stdio: "pipe" } as const;
    return execFileSync("scontrol", args, options).trim().split("\n");
  } catch (error) {
    throw new TypeError(
      `This is a Slurm allocation, but scontrol failed: ${messageOf(error).trim()}. ` +
        "To stay on this host, give --host localhost",
    );
  }
}

/** Slurm writes `[2, 2, 2, 1]` as `2(x3),1`. */
export function expandCounts(text: string): number[] {
  return text.split(",").flatMap((item) => {
    const [, count, times = 1] = /^(\d+)(?:\(x(\d{1,5})\))?$/.exec(item) ?? [];
    if (count === undefined) throw new TypeError(`Cannot read Slurm's task counts: ${text}`);
    return new Array<number>(Number(times)).fill(Number(count));
  });
}

/** How many copies of this process `srun` has started. It is 1 under `salloc` and `sbatch`. */
export function slurmCopies(env: Environment): number {
  return Number(env.SLURM_STEP_NUM_TASKS) || 1;
}

/**
 * The nodes of the allocation that are up, or undefined outside one. A node has a slot for each of
 * its tasks, or with `slotsAre: "cpus"` for each of its CPUs.
 */
export function slurmHosts(
  env: Environment,
  slotsAre: "tasks" | "cpus",
  warn: (line: string) => void,
): SlurmHost[] | undefined {
  const list = env.SLURM_JOB_NODELIST;
  if (!env.SLURM_JOB_ID || !list) return undefined;
  if (Number(env.SLURM_HET_SIZE) > 1) {
    warn(`warning: this is a heterogeneous job, and only its first part (${list}) is used`);
  }
  const counts = expandCounts(
    (slotsAre === "tasks" && env.SLURM_TASKS_PER_NODE) || env.SLURM_JOB_CPUS_PER_NODE || "1",
  );
  const field = (line: string | undefined, key: string): string | undefined =>
    new RegExp(`(?:^|\\s)${key}=(\\S+)`).exec(line ?? "")?.[1];
  const lines = new Map(
    scontrol("--oneliner", "show", "node", list).map((line) => [field(line, "NodeName"), line]),
  );
  const gpus = gpusByNode(env.SLURM_JOB_ID);
  const hosts = scontrol("show", "hostnames", list).flatMap((name, at) => {
    const state = field(lines.get(name), "State") ?? "";
    if (/(^|\+)(DOWN|NOT_RESPONDING)\b|\*/.test(state)) {
      warn(`warning: ${name} is left out, since Slurm says that it is ${state}`);
      return [];
    }
    const address = field(lines.get(name), "NodeAddr") ?? name;
    return [{ name, slots: counts[at] ?? 1, address, gpus: gpus.get(name) ?? 0 }];
  });
  if (hosts.length === 0) throw new TypeError(`Every node of the allocation (${list}) is down`);
  return hosts;
}

/** From lines such as `Nodes=n[0-1] CPU_IDs=0-1 Mem=0 GRES=gpu:a100:2(IDX:0-1)`. */
function gpusByNode(job: string): Map<string, number> {
  return new Map(
    scontrol("--details", "show", "job", job).flatMap((line) => {
      const [, nodes, resources = ""] = /^\s+Nodes=(\S+) CPU_IDs=.* GRES=(\S*)/.exec(line) ?? [];
      const count = [...resources.matchAll(/\bgpu(?::[^:(,]+)?:(\d+)\(/g)]
        .reduce((sum, [, some]) => sum + Number(some), 0);
      return count === 0
        ? []
        : scontrol("show", "hostnames", nodes).map((name) => [name, count] as const);
    }),
  );
}

/**
 * srun takes dozens of variables as options, and users set them for their own steps. The agent's
 * step keeps only those that say how to reach Slurm and what the job is.
 */
const KEPT =
  /^SLURM_(CONF|CONF_SERVER|JWT|CLUSTER_NAME|WORKING_CLUSTER|JOBID|RESTART_COUNT|TMPDIR|(JOB|ARRAY|SUBMIT)_\w+)$/;

/** A step for each node, since Slurm ends a whole step when one of its nodes fails. */
export function srunCommand({ name, gpus }: SlurmHost, env: Environment): string[] {
  const dropped = Object.keys(env).filter((key) => /^(SLURM|SRUN)_/.test(key) && !KEPT.test(key));
  return [
    "env",
    ...dropped.flatMap((key) => ["-u", key]),
    "srun",
    `--nodelist=${name}`,
    "--nodes=1",
    "--ntasks=1",
    "--ntasks-per-node=1",
    // The one task holds all the node's ranks, so it needs all that the job has there. Left to
    // itself, the step would ask this node for the GPUs of the whole job.
    "--whole",
    ...gpus > 0 ? [`--gpus=${gpus}`] : [],
    "--cpu-bind=none",
    "--overlap",
    "--mpi=none",
    "--export=ALL",
    "--quiet",
  ];
}
