/**
 * Finds the hosts for `run` and `pool`, from their flags or from a batch scheduler's allocation.
 */
import { hostname } from "node:os";
import process from "node:process";
import { type Command, InvalidArgumentError, Option } from "commander";
import { type HostEntry, parseHosts, readHostfile } from "../runtime/hosts/hostfile.ts";
import { slurmCopies, slurmHosts } from "../runtime/hosts/slurm.ts";
import { count, names } from "./arguments.ts";
import { complain } from "./terminal.ts";

export interface HostFlags {
  host?: string[];
  hostfile?: string;
  ppn?: number;
  ssh?: string;
  remoteSkein?: string;
}

export function addHostOptions(command: Command): Command {
  return command
    .addOption(
      new Option("--hostfile <file>", "hosts to run on over ssh, one a line").conflicts("host"),
    )
    .option(
      "-H, --host <hosts>",
      "the same as a list, with slots: a,b:2",
      (text, earlier: string[] = []) => [...earlier, ...names(text)],
    )
    .option("--ppn <count>", "slots on every host, whatever the list says", slots)
    .option("--ssh <command>", "what to run in place of ssh, such as 'ssh -p 2222'")
    .option("--remote-skein <command>", "how to run skein on other hosts (default: skein)");
}

function slots(text: string): number {
  if (count(text) > 0) return count(text);
  throw new InvalidArgumentError("It must be at least 1.");
}

function namedHosts({ host, hostfile }: HostFlags): HostEntry[] | undefined {
  if (hostfile !== undefined) return readHostfile(hostfile);
  return host === undefined ? undefined : parseHosts(host);
}

/** PBS names each host once for each of its slots. */
function pbsHosts(): HostEntry[] | undefined {
  const file = process.env.PBS_NODEFILE;
  const entries = file
    ? readHostfile(file).map((entry) => ({ ...entry, isBare: false }))
    : undefined;
  // PBS may list this host by its full name, which ssh may not reach, so call it "localhost".
  const short = (name: string): string => name.split(".")[0];
  const isThisHost = ({ name }: HostEntry): boolean => short(name) === short(hostname());
  return entries?.map((entry) => isThisHost(entry) ? { ...entry, name: "localhost" } : entry);
}

function withSlots(entries: HostEntry[] | undefined, { ppn }: HostFlags): HostEntry[] | undefined {
  return ppn === undefined ? entries : (entries ?? [{ name: "localhost" }]).map((entry) => ({
    ...entry,
    slots: ppn,
    isBare: false,
  }));
}

/** Undefined if the program is to run on this host alone. */
export function programHosts(flags: HostFlags): HostEntry[] | undefined {
  const named = namedHosts(flags);
  const copies = slurmCopies(process.env);
  if (named === undefined && copies > 1) {
    throw new TypeError(
      `srun has started ${copies} copies of this command, and each would run the whole program. ` +
        `Skein starts the ranks itself, so leave srun out: salloc -n ${copies} skein run FILE`,
    );
  }
  return withSlots(named ?? slurmHosts(process.env, "tasks", complain) ?? pbsHosts(), flags);
}

/**
 * The pool's hosts, or no `entries` if its own workers are all on this host. If srun has started
 * several copies of this command, each uses only its own host.
 */
export function poolHosts(flags: HostFlags): { entries?: HostEntry[]; areImplied: boolean } {
  const { env } = process;
  const named = namedHosts(flags);
  const isAlone = slurmCopies(env) > 1 || (env.SLURMD_NODENAME ?? "") === env.SLURM_JOB_NODELIST;
  const entries = named ?? (isAlone ? undefined : slurmHosts(env, "cpus", complain) ?? pbsHosts());
  return { entries: withSlots(entries, flags), areImplied: named === undefined };
}
