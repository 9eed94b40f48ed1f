/** The flags that commands share. */
import { type Command, Option } from "commander";
import {
  address,
  another,
  axis,
  count,
  duration,
  names,
  port,
  share,
  size,
  userSignal,
  variable,
} from "./arguments.ts";

export function flag(
  spelling: string,
  description: string,
  parse: (text: string) => unknown,
): Option {
  return new Option(spelling, description).argParser(parse);
}

/** As in the library's options, the name of its value ends in its unit. */
function withUnit(made: Option, unit: string): Option {
  const name = made.attributeName() + unit;
  return Object.assign(made, { attributeName: () => name });
}

export function time(spelling: string, description: string): Option {
  return withUnit(flag(spelling, description, duration), "Ms");
}

function memory(spelling: string, description: string): Option {
  return withUnit(flag(spelling, description, size), "Bytes");
}

/** The flags that several commands have. */
export const option = {
  ranks: flag("-n, --ranks <count>", "ranks, also as -np (default: one for each core)", count),
  nodes: flag("--nodes <count>", "processes on this host (default: 1)", count),
  workers: flag("--workers <count>", "workers on this host (default: one for each core)", count),
  hostMemory: memory(
    "--host-memory <size>",
    "the memory that this host lends (default: 90% of it)",
  ),
  python: new Option(
    "--python <path>",
    "this host's Python, for .py jobs (default: the active virtualenv, .venv, or python3)",
  ),
  allowRead: new Option(
    "--allow-read <path>",
    "let a compiled program read this too; may be repeated",
  ).argParser(another),
  allowWrite: new Option("--allow-write <path>", "let it read and write this; may be repeated")
    .argParser(another),
  noRecovery: new Option("--no-recovery", "take no snapshots of a compiled program"),
  snapshotInterval: time(
    "--checkpoint-interval <time>",
    "how often a compiled program takes a snapshot (default: by what one costs)",
  ),
  listen: flag("--listen <address>", "where nodes listen (default: loopback)", address),
  zone: flag("--zone <names>", "zones, dealt to the nodes in blocks: a,b", names),
  timeout: time("--failure-timeout <time>", "silence that counts as death (default: 10s)"),
  partitions: new Option("--partitions <rule>", "who goes on after a split (default: quorum)")
    .choices(["quorum", "continue"]),
  spares: flag("--spares <count>", "more ranks that wait to replace or add to the others", count),
  announce: flag(
    "--announce <address>",
    "where others reach this host, if not where it listens",
    address,
  ),
  relay: flag("--relay <address>", "a skein relay, for hosts that accept no connections", address),
  chaos: time("--chaos <time>", "kill a random node about this often"),
  grace: time(
    "--grace <time>",
    "time to save and leave after SIGTERM (default: 1.5s; 20s for tasks that save checkpoints)",
  ),
  leaveSignal: flag(
    "--leave-signal <signal>",
    "treat SIGUSR1 or SIGUSR2 as SIGTERM, for a scheduler's notice",
    userSignal,
  ),
  cluster: new Option("--cluster <file>", "run on the cluster that has this key file"),
  detach: new Option("--detach", "print the job's id and end, once the cluster holds the job"),
  json: new Option("--json", "end by printing the outcome as one line of JSON"),
};

/** Adds the flags of every host in a pool. */
export function addMemberOptions(command: Command): Command {
  return command
    .option("--name <name>", "what to call this host (default: its host name)")
    .option("--zone <name>", "shown beside the name")
    .option("--output <file>", "write a row for each task to this .csv, .tsv or .jsonl file")
    .option("--overwrite", "replace output that is not this job's")
    .option("--dashboard", "serve a live page about the job, on loopback")
    .option("--dashboard-port <port>", "its port (default: any)", port);
}

/** Adds the flags of the host that starts a job. */
export function addStarterOptions(command: Command): Command {
  return command
    .option(
      "--input <file>",
      "a CSV, TSV, JSON or JSON Lines file with a task in each row; - is standard input",
    )
    .addOption(
      new Option("--decimal <mark>", "the input's decimal mark, if that is unclear").choices([
        "point",
        "comma",
        "plain",
      ]),
    )
    .option(
      "--grid <name=values>",
      "a column of a,b,c or from:to:step; repeat it for all combinations",
      axis,
    )
    .option(
      "--repeat <count>",
      "run each row this often, and give the means with their errors",
      count,
    )
    .option(
      "--target-error <[name=]error>",
      "repeat each row until its standard errors are this small: 0.01, 1% or size=1%",
      another,
    )
    .option("--min-repeats <count>", "before a row may stop at its target (default: 30)", count)
    .option("--common-random", "give a repeat the same random numbers in every row")
    .option("--seed <number>", "decides the tasks' random numbers (default: 0)", count)
    .option("--cpus <count>", "how many of a host's workers a task takes (default: 1)", count)
    .addOption(
      memory("--memory <size>", "what a task may use, such as 4G; beyond it the try fails"),
    )
    .option(
      "-x <name[=value]>",
      "set an environment variable in the tasks, on every host",
      variable,
    )
    .option("--file <path>", "ship this file or folder to the tasks; may be repeated", another)
    .addOption(
      time("--checkpoint-interval <time>", "how often a task's checkpoint is saved (default: 30s)"),
    )
    .option("--invite-file <file>", "let other hosts join, and keep their invite here")
    .option("--remote-output", "show what tasks print on hosts that have joined")
    .option("--journal <folder>", "keep the job's state here, and resume from it")
    .option("--accept-changes", "resume although the code or the arguments have changed")
    .option("--retry-failed", "run the journal's skipped tasks again")
    .option("--retries <count>", "how often a task that fails is tried again (default: 2)", count)
    .addOption(time("--task-timeout <time>", "a try that takes longer has failed"))
    .option("--no-speculation", "never let idle workers repeat slow tasks")
    .option(
      "--verify <share>",
      "run this share of the tasks again elsewhere, and compare: 5%",
      share,
    );
}

/** Adds the flags with which a host's owner says what it may be used for. */
export function addLenderOptions(command: Command): Command {
  return command
    .option("--journal <folder>", "in a cluster: keep its jobs here, and bring them back from it")
    .option("--browser", "in a cluster: let browser tabs join, from a link")
    .option("--browser-port <port>", "the port of that link (default: any)", port)
    .optionsGroup(
      "The job's code has no permissions. Grant them as in Deno, as in --allow-read=/data:",
    )
    .option("--allow-read", "read files")
    .option("--allow-write", "write files")
    .option("--allow-net", "use the network")
    .option("--allow-env", "see the environment")
    .option("--allow-sys", "ask about the system")
    .option("--allow-run", "start processes")
    .option("--allow-ffi", "load native libraries")
    .option("--allow-import", "import from the network")
    .option("--allow-all", "all of these; under Node.js, which has no sandbox, it is required");
}
