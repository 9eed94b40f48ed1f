// Runs a command on a new cluster, and prints its figures with the hosts' peak memory. The arguments
// are the number of hosts, their flags, "--" and the command. With 0 hosts, the command runs by itself
// and its own memory counts.
import { once } from "node:events";
import { join } from "node:path";
import process from "node:process";
import { text } from "node:stream/consumers";
import { installedProject } from "../scripts/install.ts";
import { skein, startHosts } from "./cluster_hosts.ts";
import { watchMemory } from "./resident.ts";

const [count, ...words] = process.argv.slice(2);
const flags = words.slice(0, words.indexOf("--"));
const [verb, ...rest] = words.slice(flags.length + 1)
  .map((word) => word.startsWith("bench/") ? join(installedProject(), word) : word);
const hosts = count === "0"
  ? []
  : await startHosts(Number(count), flags.filter((flag) => flag !== "memory"));
const where = hosts.length > 0 ? ["--cluster", "submit.key"] : [];
const command = skein("submitter", [verb, ...where, ...rest].join(" "));
const watched = (hosts.length > 0 ? hosts : [command]).map(({ pid }) => pid!);
// Sampling takes processor time, so it is done only where memory is the question.
const memory = flags.includes("memory") ? watchMemory(...watched) : undefined;
const [printed, [status]] = await Promise.all([text(command.stdout!), once(command, "exit")]);
if (status !== 0) throw new Error(`The command ended with status ${status}`);
const figures = JSON.parse(/^\{".*\}$/m.exec(printed)?.[0] ?? "{}");
console.log(JSON.stringify({ ...figures, ...memory?.() }));
process.exit();
