// Newton's method for many square roots, one step in each try block. A step that has gone wrong is
// tried again, and after a death the survivors share the work.
//   deno run -A examples/try_blocks.ts
import { type Communicator, type Context, launch, tryBlock } from "skein-mpi";

export default async function main(world: Communicator, { args, crash }: Context): Promise<number> {
  let comm = world;
  let roots = Array.from({ length: 12 }, () => 2);
  let hasGlitch = world.rank === 0;
  for (let step = 0; step < 5;) {
    const report = await tryBlock(comm, async (tx) => {
      const { rank, size } = tx.comm;
      if (args.includes("--crash") && world.rank === 2 && step === 3) await crash();
      const share = roots.map((x, at) => at % size === rank ? (x + (at + 1) / x) / 2 : 0);
      if (hasGlitch && step === 1) [share[0], hasGlitch] = [NaN, false];
      if (!share.every(Number.isFinite)) tx.raise("diverged");
      return [...await tx.comm.allreduce(Float64Array.from(share), "sum")];
    }, { timeoutMs: 60_000 });
    if (report.ok) {
      [roots, step] = [report.value, step + 1];
      continue;
    }
    const causes = [
      ...report.faults.map(({ rank, code }) => `rank ${rank} raised "${code}"`),
      ...report.failedRanks.map((rank) => `rank ${rank} died`),
    ];
    if (report.faults.some(({ code }) => code === "EXCEPTION")) {
      throw new Error(report.faults[0].message);
    }
    if (report.failedRanks.length > 0) comm = (await report.shrink())!;
    if (comm.rank === 0) console.log(`Step ${step} is tried again: ${causes.join(", ")}`);
  }
  const sum = roots.reduce((a, b) => a + b);
  if (comm.rank === 0) console.log(`The roots of 1 to 12 add up to ${sum}`);
  return sum;
}

if (import.meta.main) await launch(import.meta.url, { ranks: 4, args: ["--crash"] });
