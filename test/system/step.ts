// Says what Slurm has given the step in which this rank runs.
import process from "node:process";

export default function main() {
  const { SLURM_CPUS_ON_NODE: cpus, SLURM_STEP_GPUS: gpus } = process.env;
  console.log(`${cpus} CPUs, GPUs ${gpus}`);
}
