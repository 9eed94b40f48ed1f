/** Reads a Slurm allocation, and says how to run a command on one of its nodes. */
import { execFileSync } from "node:child_process";
import { messageOf } from "../../wire/errors.ts";
import type { HostEntry } from "./hostfile.ts";

export interface SlurmHost extends HostEntry {
  /** The name or address by which Slurm itself reaches the node. */
  address: string;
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

/** Undefined outside an allocation. */
export function slurmHosts(env: Record<string, string | undefined>): SlurmHost[] | undefined {
  const list = env.SLURM_JOB_NODELIST;
  if (!env.SLURM_JOB_ID || !list) return undefined;
  const counts = expandCounts(env.SLURM_TASKS_PER_NODE ?? env.SLURM_JOB_CPUS_PER_NODE ?? "1");
  const addresses = new Map(
    scontrol("--oneliner", "show", "node", list).map((
      line,
    ) => [/NodeName=(\S+)/.exec(line)?.[1], /NodeAddr=(\S+)/.exec(line)?.[1]]),
  );
  return scontrol("show", "hostnames", list).map((name, at) => (
    { name, slots: counts[at] ?? 1, address: addresses.get(name) ?? name }
  ));
}

/** Users set these for their own steps. They would take the agent's pipes, or make them a terminal. */
const REDIRECTIONS = ["STDINMODE", "STDOUTMODE", "STDERRMODE", "UNBUFFEREDIO"];

/** A step for each node, since Slurm ends a whole step when one of its nodes fails. */
export function srunCommand(name: string): string[] {
  return [
    "env",
    ...REDIRECTIONS.flatMap((suffix) => ["-u", `SLURM_${suffix}`]),
    "srun",
    `--nodelist=${name}`,
    "--nodes=1",
    "--ntasks=1",
    "--ntasks-per-node=1",
    // The one task holds all the node's ranks, so it needs all its cores.
    "--whole",
    "--cpu-bind=none",
    "--overlap",
    "--mpi=none",
    "--export=ALL",
    "--quiet",
  ];
}
