/** Lets `skein run` take mpirun's spellings. Those that it cannot honour say what to do instead. */
import type { Command } from "commander";

const SPELLINGS: Record<string, string> = {
  "-np": "-n",
  "--np": "-n",
  "--machinefile": "--hostfile",
  "-f": "--hostfile",
  "--hosts": "--host",
  "--npernode": "--ppn",
  "-N": "--ppn",
};

/** Flags that are accepted and ignored, since Skein always allows what they ask for. */
const NEEDLESS = ["--oversubscribe", "--allow-run-as-root"];

/** Our flags for one of mpirun's that takes a value, or undefined if `flag` is no such flag. */
function translate(flag: string, value = ""): string[] | undefined {
  if (flag === "--bind-to") {
    if (value === "none") return [];
    throw new TypeError(
      `Skein binds no rank to a core. Leave out "--bind-to ${value}", or start the command under taskset`,
    );
  }
  if (flag === "--map-by") {
    const mapping = value.toLowerCase().replace(/:oversubscribe$/, "");
    const perHost = /^ppr:(\d+):node$/.exec(mapping)?.[1];
    if (perHost !== undefined) return ["--ppn", perHost];
    if (["", "slot", "core"].includes(mapping)) return [];
    throw new TypeError(
      `Ranks fill each host's slots in turn. In place of "--map-by ${value}", give the ranks for each host with --ppn COUNT`,
    );
  }
  if (flag === "--mca") {
    throw new TypeError("Skein has no MCA parameters. To choose a network, give --listen ADDRESS");
  }
  return undefined;
}

/** The arguments with our spellings. After the program's name, a flag is the user's and stays. */
export function withOurSpellings(argv: string[], command: Command | undefined): string[] {
  const [name, ...rest] = argv;
  const words = argv.slice(0, 1);
  while (rest[0]?.startsWith("-") && rest[0] !== "--") {
    // mpirun's long flags have one dash.
    const given = rest.shift()!.replace(/^-(?!x)(?=[a-z][a-z-]{2,}(=|$))/, "--");
    const [, spelling, attached] = /^(--[^=]+)=(.*)$/s.exec(given) ?? [given, given];
    const isMpirun = name === "run" || SPELLINGS[spelling] === "-n" ||
      (["pool", "map"].includes(name) && SPELLINGS[spelling]?.startsWith("--host"));
    const flag = isMpirun ? SPELLINGS[spelling] ?? spelling : spelling;
    const translated = isMpirun ? translate(flag, attached ?? rest[0]) : undefined;
    if (translated !== undefined) {
      if (attached === undefined) rest.shift();
      words.push(...translated);
    } else if (!(isMpirun && NEEDLESS.includes(flag))) {
      const option = command?.options.find(({ short, long }) => flag === short || flag === long);
      if (attached === undefined) words.push(flag, ...option?.required ? rest.splice(0, 1) : []);
      else words.push(...flag.startsWith("--") ? [`${flag}=${attached}`] : [flag, attached]);
    }
  }
  return [...words, ...rest];
}
