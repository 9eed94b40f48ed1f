/** The command as a user has it: packed, and installed in a folder of its own. */
import { execFileSync } from "node:child_process";
import { mkdtempSync, readdirSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import process from "node:process";
import { type Figures, figuresOf } from "./commands.ts";

let command: string | undefined;

function install(): string {
  const folder = mkdtempSync(join(tmpdir(), "skein-bench-"));
  process.on("exit", () => rmSync(folder, { recursive: true }));
  execFileSync("npm", ["pack", "--silent", "--pack-destination", folder]);
  const [tarball] = readdirSync(folder);
  execFileSync("npm", ["install", "--silent", "--prefix", folder, join(folder, tarball)]);
  const command = join(folder, "node_modules/.bin/skein");
  // The first run fills Deno's cache of compiled code.
  execFileSync(command, ["run", "bench/start.ts"]);
  return command;
}

export function installed(line: string): Figures {
  return figuresOf([command ??= install(), ...line.split(" ")]);
}
