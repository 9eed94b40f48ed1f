import { mkdirSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { pathToFileURL } from "node:url";
import { nearest } from "../../runtime/modules/import_map.ts";
import { shellWord } from "../../runtime/process/shell_word.ts";
import { JobFailedError, messageOf } from "../../wire/errors.ts";
import { complain } from "../terminal.ts";

const JOB = `// A job: independent tasks, whose values are folded in order. This one estimates π.
import { defineJob } from "skein-mpi";
import { add, summary } from "skein-mpi/stats";

const DARTS = 10_000;

export default defineJob({
  // A quick Math.exp, log, sin and cos, and the same bits on every host and in every browser.
  math: "fast",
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
import { resilient, type Run } from "skein-mpi";

interface State {
  step: number;
  sum: number;
}

// If ranks die, they are replaced, and all enter the function again with their last checkpoint.
export default resilient(async (comm, run: Run<State>) => {
  const state = run.restored ?? { step: 0, sum: 0 };
  while (state.step < 10) {
    state.sum = await comm.allreduce(comm.rank, "sum");
    state.step++;
    await run.checkpointIfDue(state);
  }
  if (comm.rank === 0) console.log(\`\${comm.size} ranks add up to \${state.sum}\`);
});
`;

const PYTHON = `# A job in Python: independent tasks, each of which estimates pi.
# Each worker imports this file once, and then calls run() for task after task.
import random

DARTS = 10_000

# A count, or a list of inputs. With --input or --grid, their rows take its place.
tasks = 1


def run(input, task):
    # A task may run more than once, on any host. Its seed gives it the same numbers each time.
    # With NumPy, draw from task.rng, which is a numpy.random.Generator.
    draw = random.Random(task.seed).random
    hits = sum(draw() ** 2 + draw() ** 2 < 1 for _ in range(DARTS))
    return {"pi": 4 * hits / DARTS}
`;

/** For editors and `tsc`. Skein itself runs TypeScript without it. */
const TSCONFIG = `{
  "compilerOptions": {
    "strict": true,
    "noEmit": true,
    "target": "esnext",
    "module": "preserve",
    "lib": ["esnext", "dom", "dom.iterable"],
    "allowImportingTsExtensions": true,
    "skipLibCheck": true
  }
}
`;
const CONFIGS = ["tsconfig.json", "deno.json", "deno.jsonc"];

const KINDS = {
  job: { text: JOB, command: "pool", name: "job.ts" },
  program: { text: PROGRAM, command: "run -n 4", name: "program.ts" },
  python: { text: PYTHON, command: "pool --repeat 1000", name: "model.py" },
};

export function prepareInit(
  kind: keyof typeof KINDS,
  file = KINDS[kind].name,
): () => Promise<number> {
  const isPython = kind === "python";
  if (!(isPython ? /\.py$/ : /\.m?ts$/).test(file)) {
    const ending = isPython ? ".py" : ".ts";
    throw new TypeError(
      `The file's name must end in ${ending}, and ${JSON.stringify(file)} does not`,
    );
  }
  create(file, KINDS[kind].text);
  const isConfigured = isPython || nearest(pathToFileURL(file).href, CONFIGS) !== undefined;
  const config = join(dirname(file), "tsconfig.json");
  if (!isConfigured) create(config, TSCONFIG);
  const name = shellWord(file.startsWith("-") ? `./${file}` : file);
  const written = isConfigured ? name : `${name} and ${shellWord(config)}`;
  complain(`wrote ${written}. Run it with: npx skein ${KINDS[kind].command} ${name}`);
  return () => Promise.resolve(0);
}

function create(file: string, text: string): void {
  try {
    mkdirSync(dirname(file), { recursive: true });
    writeFileSync(file, text, { flag: "wx" });
  } catch (error) {
    const isThere = (error as NodeJS.ErrnoException).code === "EEXIST";
    const cause = isThere ? "it is there already. Give another name" : messageOf(error);
    throw new JobFailedError(`Cannot write ${JSON.stringify(file)}: ${cause}`, 2);
  }
}
