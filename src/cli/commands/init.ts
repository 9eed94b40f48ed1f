import { mkdirSync, writeFileSync } from "node:fs";
import { dirname } from "node:path";
import { shellWord } from "../../runtime/process/supervision.ts";
import { JobFailedError, messageOf } from "../../wire/errors.ts";
import { complain } from "../terminal.ts";

const JOB = `// A job: independent tasks, whose values are folded in order. This one estimates π.
import { defineJob } from "skein-mpi";
import { add, summary } from "skein-mpi/stats";

const DARTS = 10_000;

export default defineJob({
  // A count, or a list of inputs. Infinity goes on until \`until\` says that it is enough.
  tasks: Infinity,
  // A task may run more than once, on any host. \`rng\` gives it the same numbers each time.
  run(_index, { rng }) {
    let hits = 0;
    for (let dart = 0; dart < DARTS; dart++) {
      const x = rng.uniform(), y = rng.uniform();
      if (x * x + y * y < 1) hits++;
    }
    return 4 * hits / DARTS;
  },
  // A summary keeps the mean of the tasks' values, and its standard error.
  initial: summary(),
  reduce: add,
  until: (pi) => pi.count >= 100 && pi.standardError < 0.0002,
});
`;

const PROGRAM = `// A program: every rank runs this function, and they exchange messages.
import { type Communicator, ProcFailedError, RevokedError } from "skein-mpi";

function rethrowUnlessFailure(error: unknown): void {
  if (!(error instanceof ProcFailedError || error instanceof RevokedError)) throw error;
}

export default async function main(world: Communicator): Promise<void> {
  // If a rank dies, the others try again without it.
  for (let comm = world;; comm = await comm.shrink()) {
    let sum: number | undefined;
    try {
      sum = await comm.allreduce(world.rank, "sum");
    } catch (error) {
      rethrowUnlessFailure(error);
      comm.revoke();
    }
    // The call may have failed elsewhere, so ask before leaving.
    if (!await comm.agree(sum !== undefined).catch(rethrowUnlessFailure)) continue;
    if (comm.rank === 0) console.log(\`\${comm.size} ranks add up to \${sum}\`);
    return;
  }
}
`;

const KINDS = {
  job: { text: JOB, command: "pool" },
  program: { text: PROGRAM, command: "run -n 4" },
};

export function prepareInit(kind: keyof typeof KINDS, file = `${kind}.ts`): () => Promise<number> {
  if (!/\.m?ts$/.test(file)) {
    throw new TypeError(`The file's name must end in .ts, and ${JSON.stringify(file)} does not`);
  }
  try {
    mkdirSync(dirname(file), { recursive: true });
    writeFileSync(file, KINDS[kind].text, { flag: "wx" });
  } catch (error) {
    const isThere = (error as NodeJS.ErrnoException).code === "EEXIST";
    const cause = isThere ? "it is there already. Give another name" : messageOf(error);
    throw new JobFailedError(`Cannot write ${JSON.stringify(file)}: ${cause}`, 2);
  }
  const name = shellWord(file.startsWith("-") ? `./${file}` : file);
  complain(`wrote ${name}. Run it with: npx skein ${KINDS[kind].command} ${name}`);
  return () => Promise.resolve(0);
}
