/** The command of an earlier release, built from the repository's history. */
import { execFileSync } from "node:child_process";
import { mkdirSync, mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import process from "node:process";
import { type Figures, figuresOf } from "./commands.ts";

export const BASELINE = "466a98c";

let command: string | undefined;

function install(): string {
  const folder = mkdtempSync(join(tmpdir(), "skein-baseline-"));
  process.on("exit", () => rmSync(folder, { recursive: true }));
  const [source, project] = [join(folder, "source"), join(folder, "project")];
  for (const made of [source, project]) mkdirSync(made);
  execFileSync("git", ["archive", "--output", join(folder, "source.tar"), BASELINE]);
  execFileSync("tar", ["-xf", "../source.tar"], { cwd: source });
  const tarball = execFileSync("npm", ["pack", "--silent"], { cwd: source, encoding: "utf8" });
  const packed = join(source, tarball.trim().split("\n").at(-1)!);
  execFileSync("npm", ["install", "--silent", "--prefix", project, packed]);
  const installed = join(project, "node_modules/.bin/skein");
  // The first runs fill Deno's cache of compiled code.
  for (let run = 0; run < 2; run++) figuresOf([installed, "pool", "bench/jobs/empty.ts"]);
  return installed;
}

export function baseline(line: string): Figures {
  return figuresOf([command ??= install(), ...line.split(" ")]);
}
