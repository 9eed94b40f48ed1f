/** The examples at the end of each `--help`. */
type Example = [command: string, what: string];

export const FIRST_STEPS: Example[] = [
  ["init", "write job.ts"],
  ["pool job.ts", "run it on every core"],
  ["pool --help", "see a command's flags and examples"],
];

export const EXAMPLES = {
  init: [
    ["init", "write job.ts, for skein pool"],
    ["init program heat.ts", "write a program, for skein run"],
    ["init python", "write model.py, a job in Python"],
  ],
  cc: [
    ["cc -O2 heat.c -o heat", "build heat, for skein run"],
    ["cc -O2 -g -c grid.c", "one file, with lines for the reports of errors"],
  ],
  "c++": [["c++ -O2 waves.cpp -o waves", "build waves, for skein run"]],
  run: [
    ["run -n 4 program.ts", "four ranks on this host"],
    ["run --host a:4,b:4 program.ts 100", "over ssh, with the argument 100"],
    ["run -n 4 --nodes 4 --chaos 2s program.ts", "while its processes are killed"],
    ["run -n 4 --resume program.ts", "from where a killed run had got to"],
  ],
  pool: [
    ["pool job.ts", "on every core of this host"],
    ["pool --listen 10.0.0.5 --invite-file job.invite job.ts", "let other hosts join"],
    ["pool --host a,b:4 job.ts", "over ssh: every core of a, and four of b"],
    ["pool --cluster submit.key --detach job.ts", "leave it to a cluster, and print its id"],
    ["pool --journal state --dashboard job.ts", "resumable, with a live page"],
    ["pool --input runs.csv --output results.csv job.ts", "a task for each row"],
    ["pool --grid beta=0.1:0.5:0.1 --target-error 1% job.ts", "a table of means with their errors"],
    ["pool --input runs.csv --repeat 100 --memory 2G model.py", "the same for a model in Python"],
  ],
  map: [
    [
      "map --input runs.csv --output results.csv -- ./simulate {beta} {seed}",
      "a sweep",
    ],
    [
      "map --tasks 100 --file model.py --collect '*.png' -- python3 model.py {index}",
      "ship a script, and collect its plots",
    ],
    [
      "map --grid beta=1,2,4 --repeat 100 -- ./simulate {beta} {seed}",
      "the means of what it prints",
    ],
    ["map --input numbers.txt --journal state -- factor {}", "a task for each line, resumable"],
    [
      "map --tasks 8 --cpus 4 --checkpoint state.bin -- ./simulate {seed}",
      "long runs, which go on from their own files on another host",
    ],
    ["map --persistent --tasks 1000000 -- ./worker", "start it once, and give it lines of JSON"],
  ],
  join: [
    ["join --invite-file job.invite", "lend every core"],
    ["join --invite-file job.invite --workers 2 --allow-read=/data", "lend two, and a folder"],
    ["join --invite-file job.invite --allow-run --host-memory 8G", "for Python or commands"],
  ],
  cluster: [
    ["cluster start", "write join.invite and submit.key, and stay"],
    ["cluster stop", "end every host of the cluster in SKEIN_CLUSTER"],
  ],
  "cluster start": [
    ["cluster start --listen 10.0.0.5:4001", "write join.invite and submit.key, and stay"],
    [
      "cluster start --listen 10.0.0.5:4001 --journal state",
      "with a queue that outlives all hosts",
    ],
  ],
  "cluster stop": [["cluster stop --cluster submit.key", "end every host"]],
  jobs: [["jobs --cluster submit.key", "those that wait, run or have lately ended"]],
  attach: [
    ["attach --cluster submit.key k3f9a2xq-1", "progress, and then the result"],
    ["attach --cluster submit.key --output out.csv k3f9a2xq-1", "with a row for each task"],
  ],
  cancel: [["cancel --cluster submit.key k3f9a2xq-1", "end it on every host"]],
  status: [
    ["status --cluster submit.key", "a cluster's jobs and hosts"],
    ["status --invite-file job.invite", "progress, hosts, and what is awaited"],
    ["status --invite-file job.invite --json", "the same, for a script"],
  ],
  relay: [["relay --listen 0.0.0.0:4001 --invite-file job.invite", "on a host that all can reach"]],
  sim: [
    ["sim --explore program.ts", "kill each rank at each step"],
    ["sim -n 8 --kills 2 --seeds 100 program.ts", "two random deaths, 100 times"],
    ["sim --kill 2@5 --trace trace.json program.ts", "replay one death"],
  ],
} satisfies Record<string, Example[]>;

export function examplesText(examples: Example[]): string {
  const lines = examples.map(([command, what]) => `  skein ${command}\n      ${what}`);
  return `\nExamples:\n${lines.join("\n")}`;
}
