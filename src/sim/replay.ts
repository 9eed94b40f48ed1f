import { shellWord } from "../runtime/process/shell_word.ts";
import { fileURLToPath } from "node:url";
import { OPTION_NAMES } from "../mpi/options.ts";
import type { Fault } from "./faults.ts";
import type { SimOptions } from "./options.ts";

/** Options that have no flag, and change the run. */
const ONLY_IN_CODE =
  (["latencyMs", "maxTimeMs", "maxSteps", "lanes", "sharedMemory", ...OPTION_NAMES] as const)
    .filter((name) => name !== "partitions");

/** The flag that gives this fault, if there is one. */
export function killFlag(fault: Fault): string | undefined {
  if (fault.type !== "crash" || typeof fault.at !== "object" || !("step" in fault.at)) {
    return undefined;
  }
  const { rank, at } = fault;
  return (at.rank ?? rank) === rank ? `--kill ${rank}@${at.step}` : undefined;
}

/** How to get the same run again: a command where flags can say it all, or else a call. */
export function replayHint(subject: unknown, options: SimOptions): string {
  const { ranks, nodes = 1, seed = 0, faults = [], args = [], failureTimeoutMs, partitions } =
    options;
  const kills = faults.map(killFlag);
  const isZoned = typeof nodes !== "number" &&
    nodes.every((node) => node.zone && !node.host && !node.ranks);
  const hasFlags = typeof subject !== "function" && !kills.includes(undefined) &&
    (typeof nodes === "number" || isZoned) &&
    ONLY_IN_CODE.every((key) => options[key as keyof SimOptions] === undefined);
  if (!hasFlags) {
    const { quiet: _quiet, trace: _trace, ...rest } = options;
    return `To replay it: simulate(program, ${JSON.stringify({ ...rest, seed })})`;
  }
  const path = String(subject).startsWith("file:")
    ? fileURLToPath(String(subject))
    : String(subject);
  return [
    "To replay it: skein sim",
    ranks !== undefined && `-n ${ranks}`,
    typeof nodes === "number"
      ? `--nodes ${nodes}`
      : `--zone ${shellWord(nodes.map(({ zone }) => zone).join())}`,
    options.spares !== undefined && `--spares ${options.spares}`,
    `--seed ${seed}`,
    failureTimeoutMs !== undefined && `--failure-timeout ${failureTimeoutMs}ms`,
    partitions !== undefined && `--partitions ${partitions}`,
    ...options.allowRead?.map((path) => `--allow-read ${shellWord(path)}`) ?? [],
    ...options.allowWrite?.map((path) => `--allow-write ${shellWord(path)}`) ?? [],
    options.recovery === false && "--no-recovery",
    options.checkpointIntervalMs !== undefined &&
    `--checkpoint-interval ${options.checkpointIntervalMs}ms`,
    ...kills,
    ...[path, ...args].map(shellWord),
  ].filter(Boolean).join(" ");
}
