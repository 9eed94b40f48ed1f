// Ranks that have had a lane are replaced one after another, on two nodes that live throughout.
import { Command, processes } from "./commands.ts";

const PARTS = 10;
/** What a node may gain for each rank that is replaced, once it has warmed up. */
const MOST_GAIN = { descriptors: 0.02, mib: 0.05, mappedMib: 0.5 };

export async function soakReplacements(ranks) {
  const job = new Command([
    ...["run", "--json", "-n", "2", "--nodes", "2", "test/soak/replaced.ts", `${ranks}`],
  ], { SKEIN_LANES: "always" });
  await job.until(() => job.lanes > 0);
  const nodes = job.nodes.map((pid) => ({ pid, parts: Array.from({ length: PARTS }, () => []) }));
  // Both nodes log each lane. The last rounds are left out, since the nodes end after them.
  for (let lanes; job.isRunning && (lanes = job.lanes) < 2 * (ranks - 5);) {
    const all = processes();
    for (const { pid, parts } of nodes) {
      const sample = all.find((one) => one.pid === pid);
      if (!sample) throw job.failure(`lost a node after ${lanes >> 1} ranks`);
      parts[Math.floor(PARTS * lanes / 2 / ranks)].push(sample);
    }
    const { length } = job.text;
    await job.until(() => job.text.length > length);
  }
  const rounds = (await job.outcome()).ranks[0].value;
  if (nodes.length !== 2 || rounds !== ranks || job.lanes < 2 * ranks) {
    throw job.failure(`had ${nodes.length} nodes, ${rounds} rounds and ${job.lanes / 2} lanes`);
  }

  const leaks = nodes.flatMap(({ parts }, node) =>
    Object.keys(MOST_GAIN).flatMap((key) => {
      // The least, since an ended thread and its garbage linger for a while.
      const least = parts.map((part) => Math.round(Math.min(...part.map((one) => one[key]))));
      console.log(`Node ${node}, ${key} by tenth: ${least.join(", ")}`);
      const gain = (Math.min(...least.slice(8)) - Math.min(...least.slice(3, 5))) / (ranks / 2);
      return gain <= MOST_GAIN[key] ? [] : [`node ${node} gains ${gain.toFixed(2)} ${key}`];
    })
  );
  if (leaks.length > 0) throw new Error(`For each rank that is replaced, ${leaks.join(", and ")}`);
  console.log(`${ranks} ranks with a lane were replaced, and neither node keeps growing`);
}
