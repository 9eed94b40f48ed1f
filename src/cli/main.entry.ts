/** The `skein` command. */
import "../wire/engine.ts";
import process from "node:process";
import { Argument, Command, CommanderError, Option } from "commander";
import manifest from "../../package.json" with { type: "json" };
import { JobFailedError, messageOf, SkeinError } from "../wire/errors.ts";
import { PROTOCOL_VERSION } from "../wire/limits.ts";
import { address, another, count, kill, port, variable } from "./arguments.ts";
import { EXAMPLES, examplesText, FIRST_STEPS } from "./examples.ts";
import {
  addLenderOptions,
  addMemberOptions,
  addStarterOptions,
  flag,
  option,
  time,
} from "./flags.ts";
import { addHostOptions } from "./hosts.ts";
import { withOurSpellings } from "./mpirun.ts";
import { prepareJoin, preparePool } from "./commands/pool.ts";
import { closeOutput, complain, openOutput, takeUserSignals } from "./terminal.ts";

/**
 * Checks the arguments and returns a function that does the work, so that a usage error can be told
 * apart from a failure of the work.
 */
type Prepare = () => Promise<() => Promise<number>>;

let prepare: Prepare | undefined;

// The `--allow-…` flags are picked out before parsing. As in Deno, their values can only follow
// "=", whereas the parser would take the next word for a value.
const argv = process.argv.slice(2);
const GRANT = /^--allow-(all|(read|write|net|env|sys|run|ffi|import)(=.+)?)$/;
const lends = argv[0] === "join" || (argv[0] === "cluster" && argv[1] === "start");
const grants = lends ? argv.filter((word) => GRANT.test(word)) : [];

const skein = new Command("skein")
  .description("Fault-tolerant MPI for TypeScript, C and C++")
  .version(`${manifest.version} (protocol ${PROTOCOL_VERSION})`)
  .hook("preAction", (_, named) => takeUserSignals(named.opts().leaveSignal))
  .addHelpText("after", examplesText(FIRST_STEPS))
  .enablePositionalOptions()
  .configureOutput({ outputError: (text) => complain(text.replace(/^error: /, "").trim()) })
  .exitOverride();

function command(
  name: keyof typeof EXAMPLES,
  description: string,
  options: (keyof typeof option)[],
  parent: Command = skein,
): Command {
  const added = parent.command(name.split(" ").at(-1)!).description(description)
    .addHelpText("after", examplesText(EXAMPLES[name]));
  for (const key of options) added.addOption(option[key]);
  return added;
}

command("init", "write a job or a program to start from", [])
  .addArgument(
    new Argument("[kind]", "what to write").choices(["job", "program", "python"]).default("job"),
  )
  .argument("[file]", "its name (default: job.ts, program.ts or model.py)")
  .action((kind, file) => {
    prepare = async () => (await import("./commands/init.ts")).prepareInit(kind, file);
  });

// Their arguments are the compiler's, so `main` passes them on without parsing.
command("cc", "compile and link an MPI program in C, as mpicc does", []).argument(
  "<args...>",
  "for clang",
);
command("c++", "the same for C++, as mpicxx does", []).argument("<args...>", "for clang");

addHostOptions(command("run", "run a program on several ranks", [
  "ranks",
  "nodes",
  "spares",
  "listen",
  "announce",
  "relay",
  "zone",
  "timeout",
  "partitions",
  "chaos",
  "grace",
  "leaveSignal",
  "cluster",
  "detach",
  "json",
  "allowRead",
  "allowWrite",
  "noRecovery",
  "snapshotInterval",
]))
  .option("--resume", "go on from the checkpoint that a killed or stopped run has left")
  .option("--run-name <name>", "keep its checkpoints apart from other runs of the same command")
  .addOption(
    new Option("--invite", "print an invite, and wait for ranks to join").conflicts("inviteFile"),
  )
  .option("--invite-file <file>", "the same, with the invite in a file")
  .option("-x <name[=value]>", "set an environment variable in the ranks", variable)
  .option("--file <path>", "on a cluster, put this in its folder; may be repeated", another)
  .option("--collect <pattern>", "bring back the files there that match; may be repeated", another)
  .option("--collect-into <folder>", "where they go (default: results)")
  .option("--overwrite", "let them replace other files")
  .option("--tag-output", "put [rank] before each line of output")
  .argument("<program>", "a module whose default export is the program, or what skein cc has built")
  .argument("[args...]", "given to the program")
  .passThroughOptions()
  .action((program, args, flags) => {
    prepare = async () =>
      flags.cluster !== undefined || flags.detach
        ? (await import("./commands/submit.ts")).prepareSubmitProgram(program, args, flags)
        : (await import("./commands/run.ts")).prepareRun(program, args, flags);
  });

/** Defines `pool`, `map` or `join`, with the flags that all have and then `options`. */
function member(
  name: "pool" | "map" | "join",
  description: string,
  options: (keyof typeof option)[],
): Command {
  const lent = ["workers", "hostMemory", "nodes"] as const;
  const own = ["listen", "announce", "relay", "grace", "leaveSignal"] as const;
  return addMemberOptions(command(name, description, [...lent, ...own, ...options, "json"]));
}

/** Defines `pool` or `map`, with the flags that both have. */
function starter(name: "pool" | "map", description: string): Command {
  const defined = member(name, description, ["timeout", "chaos", "cluster", "detach"]);
  return addStarterOptions(addHostOptions(defined))
    .option("--browser", "let browser tabs join, from a link")
    .option("--browser-port <port>", "the port of that link (default: any)", port);
}

/** Flags after the file are the module's. One that is also Skein's was probably misplaced. */
function hintAtLateFlags(args: string[], command: Command): void {
  const end = args.includes("--") ? args.indexOf("--") : args.length;
  const late = args.slice(0, end).map((word) => word.split("=")[0])
    .find((word) => command.options.some(({ long }) => long === word));
  if (late !== undefined) {
    complain(`note: ${late} goes to the module. If it is meant for Skein, put it before the file`);
  }
  if (/(^| ): --?np? /.test(args.slice(0, end).join(" "))) {
    complain(`note: all after ":" goes to the module. All ranks run the same program`);
  }
}

starter("pool", "run a job of independent tasks")
  .addOption(option.python)
  .argument("<job>", "a module whose default export is the job, or a .py file with a function run")
  .argument("[args...]", "given to the job")
  .passThroughOptions()
  .action((job, args, flags) => {
    prepare = async () =>
      flags.cluster !== undefined || flags.detach
        ? (await import("./commands/submit.ts")).prepareSubmitJob(job, args, flags)
        : preparePool(job, args, flags);
  });

starter("map", "run a command for each row or line of the input")
  .addOption(
    flag("--tasks <count>", "run this many tasks, without an input", count).conflicts([
      "input",
      "grid",
    ]),
  )
  .option(
    "--persistent",
    "start the program once for each worker, and give it the tasks as JSON lines",
  )
  .option(
    "--checkpoint <pattern>",
    "the files in which the program saves its state, for its next try; may be repeated",
    another,
  )
  .option(
    "--collect <pattern>",
    "bring back the files that match from each task's folder; may be repeated",
    another,
  )
  .option("--collect-into <folder>", "where they go, in a folder for each task (default: results)")
  .option("--parse-json", "read what the command prints as JSON, whose fields become columns")
  .addOption(
    new Option(
      "--on-error <action>",
      "what a task that has failed for good does to the job (default: skip)",
    ).choices(["skip", "fail"]),
  )
  .argument(
    "<command...>",
    "a program and its arguments, in which {}, {column}, {index}, {repeat} and {seed} are filled in",
  )
  .passThroughOptions()
  .action((words, flags) => {
    prepare = async () => (await import("./commands/map.ts")).prepareMap(words, flags);
  });

// A line break in a pasted invite makes several words of it.
const INVITE = ["[invite...]", "the job's invite (default: $SKEIN_INVITE)"] as const;
const INVITE_FILE = ["--invite-file <file>", "read the invite from a file"] as const;

addLenderOptions(
  member("join", "lend this host to a running job, or to a cluster", ["python"])
    .option(...INVITE_FILE)
    .option("--write-invite <file>", "keep a current invite here, for further hosts"),
)
  .argument(...INVITE)
  .action((words, flags) => {
    prepare = async () => {
      const invite = (await import("./invite.ts")).inviteFrom(words, flags.inviteFile);
      (await import("../runtime/sandbox/permissions.ts")).checkSandbox(grants);
      if (invite.kind === "cluster") {
        return (await import("./commands/cluster.ts")).prepareJoinCluster(invite, flags, grants);
      }
      if (flags.journal ?? flags.browser ?? flags.browserPort) {
        throw new TypeError(
          "On join, --journal and --browser are for a cluster, and that invite is to one job",
        );
      }
      if (invite.kind === "program" && flags.hostMemoryBytes !== undefined) {
        throw new TypeError("--host-memory limits tasks, and that invite is to a program");
      }
      return invite.kind === "program"
        ? (await import("./commands/agent.ts")).prepareJoinProgram(invite, flags, grants)
        : prepareJoin(invite, flags, grants);
    };
  });

const CLUSTER = ["--cluster <file>", "its key file (default: $SKEIN_CLUSTER)"] as const;
const WATCHED = [
  "--cluster <file>",
  "its key file or invite file (default: $SKEIN_CLUSTER)",
] as const;

const cluster = command(
  "cluster",
  "start or stop a cluster: hosts that stay while jobs come and go",
  [],
);

addLenderOptions(
  command("cluster start", "start a cluster, or bring one back, and lend this host to it", [
    "workers",
    "hostMemory",
    "python",
    "listen",
    "announce",
    "relay",
    "leaveSignal",
  ], cluster)
    .option("--invite-file <file>", "for hosts that work and watch; made if missing", "join.invite")
    .option("--key-file <file>", "for those who run jobs; made if missing", "submit.key")
    .option("--name <name>", "what to call this host (default: its host name)")
    .option("--zone <name>", "shown beside the name")
    .addOption(time("--grace <time>", "how long jobs have to save their work after SIGTERM"))
    .option("--dashboard", "serve a live page about the cluster, on loopback")
    .option("--dashboard-port <port>", "its port (default: any)", port),
).action((flags) => {
  prepare = async () => (await import("./commands/cluster.ts")).prepareStart(flags, grants);
});

command("cluster stop", "end every host of a cluster", [], cluster).option(...CLUSTER).action(
  (flags) => {
    prepare = async () => (await import("./commands/jobs.ts")).prepareStop(flags);
  },
);

command("jobs", "list a cluster's jobs", ["json"]).option(...WATCHED).action((flags) => {
  prepare = async () => (await import("./commands/jobs.ts")).prepareJobs(flags);
});

command("attach", "follow a cluster's job, and print its result", ["json"])
  .option(...WATCHED)
  .option("--output <file>", "write a row for each task to this .csv, .tsv or .jsonl file")
  .option("--overwrite", "replace output that is not this job's")
  .option("--collect-into <folder>", "where collected files go (default: results)")
  .argument("<id>", "as --detach or jobs printed it")
  .action((id, flags) => {
    prepare = async () => (await import("./commands/submit.ts")).prepareAttach(id, flags);
  });

command("cancel", "end a cluster's job", []).option(...CLUSTER)
  .argument("<id>", "as --detach or jobs printed it")
  .action((id, flags) => {
    prepare = async () => (await import("./commands/jobs.ts")).prepareCancel(id, flags);
  });

skein.command("agent", { hidden: true }).action(() => {
  prepare = async () => (await import("./commands/agent.ts")).serveOnStdio;
});

command("status", "show how a running job or a cluster is getting on", ["json"])
  .option(...INVITE_FILE)
  .option(...WATCHED)
  .option("--job <id>", "in a cluster: show this job")
  .option("--print-invite", "print a current invite instead")
  .argument(...INVITE)
  .action((invite, flags) => {
    prepare = async () => (await import("./commands/status.ts")).prepareStatus(invite, flags);
  });

command("relay", "connect a job's hosts that accept no connections", [])
  .requiredOption("--listen <address>", "where to listen, with a port", address)
  .requiredOption("--invite-file <file>", "the job's invite; made if it does not exist")
  .action((flags) => {
    prepare = async () => (await import("./commands/relay.ts")).prepareRelay(flags);
  });

command("sim", "run a program in the simulator, with faults", [
  "ranks",
  "nodes",
  "spares",
  "zone",
  "timeout",
  "partitions",
  "allowRead",
  "allowWrite",
  "noRecovery",
  "snapshotInterval",
])
  .option("--seed <number>", "the first seed (default: 0)", count)
  .option("--seeds <count>", "how many seeds to try (default: 1)", count)
  .option("--kills <count>", "ranks to kill at random steps in each run", count)
  .option(
    "--kill <rank@step>",
    "kill a rank just before its nth call, from 0; may be repeated",
    kill,
  )
  .option("--explore", "kill each rank at each of its steps in turn")
  .option("--compare", "fail if a run's results differ from those of the run without faults")
  .option("--trace <file>", "write a trace that opens in Perfetto")
  .argument("<program>", "a module whose default export is the program, or what skein cc has built")
  .argument("[args...]", "given to the program")
  .passThroughOptions()
  .action((program, args, flags) => {
    prepare = async () => (await import("./commands/sim.ts")).prepareSim(program, args, flags);
  });

async function prepareCommand(): ReturnType<Prepare> {
  const [name, ...args] = argv;
  if ((name === "cc" || name === "c++") && args.length > 0 && args.join() !== "--help") {
    return (await import("./commands/compile.ts")).prepareCompile(name === "cc" ? "c" : name, args);
  }
  const named = skein.commands.find((command) => command.name() === argv[0]);
  const words = withOurSpellings(argv.filter((word) => !grants.includes(word)), named);
  skein.parse(words, { from: "user" });
  if (["pool", "run", "sim"].includes(argv[0])) hintAtLateFlags(named!.args.slice(1), named!);
  return await prepare!();
}

async function main(): Promise<number> {
  let work: () => Promise<number>;
  try {
    work = await prepareCommand();
  } catch (error) {
    if (error instanceof CommanderError) return error.exitCode === 0 ? 0 : 2;
    if (![TypeError, RangeError, SkeinError].some((kind) => error instanceof kind)) throw error;
    complain(messageOf(error));
    return 2;
  }
  try {
    return await work();
  } catch (error) {
    if (!(error instanceof SkeinError)) throw error;
    complain(error.message);
    return error instanceof JobFailedError ? error.exitCode : 1;
  }
}

// Under Node.js the command is a wrapper around this process, which must not outlive it.
const wrapper = Number(process.env.SKEIN_WRAPPER);
delete process.env.SKEIN_WRAPPER;
if (wrapper > 0) setInterval(() => process.ppid !== wrapper && process.exit(137), 250);

// An agent's standard output is its pipe to the supervisor, which it writes by itself.
if (argv[0] !== "agent") openOutput();
const status = await main().catch(async (error) => {
  await closeOutput(1);
  throw error;
});
process.exit(await closeOutput(status));
