/** Gives tests, the soak and the benchmarks the package as users have it: built, in node_modules. */
import { execFileSync } from "node:child_process";
import { cpSync, mkdirSync, mkdtempSync, realpathSync, rmSync, symlinkSync } from "node:fs";
import { tmpdir } from "node:os";
import { dirname, join } from "node:path";
import process from "node:process";
import { fileURLToPath } from "node:url";
import manifest from "../package.json" with { type: "json" };

const ROOT = fileURLToPath(new URL("..", import.meta.url));

/** Builds the package's JavaScript and types into `folder`, which it replaces. */
export function build(folder: string): void {
  const args = ["run", "-A", "--node-modules-dir=manual", "scripts/build.ts", folder];
  execFileSync(process.execPath, args, { cwd: ROOT, stdio: ["ignore", 2, 2] });
}

/**
 * A project with Skein installed, and with a copy of the examples and the benchmarks. The first
 * call builds it. Child processes find the same one in `SKEIN_INSTALLED`, and it goes at exit.
 * It needs neither npm nor a registry: the dependencies are links to the checkout's.
 */
export function installedProject(): string {
  if (process.env.SKEIN_INSTALLED) return process.env.SKEIN_INSTALLED;
  const project = mkdtempSync(join(tmpdir(), "skein-installed-"));
  process.on("exit", () => rmSync(project, { recursive: true, force: true }));
  const modules = join(project, "node_modules");
  const home = join(modules, manifest.name);
  const copy = (name: string, to: string): void =>
    cpSync(join(ROOT, name), join(to, name), { recursive: true });
  for (const name of ["package.json", ...manifest.files]) if (name !== "dist") copy(name, home);
  build(join(home, "dist"));
  const link = (name: string, target: string): void => {
    mkdirSync(dirname(join(modules, name)), { recursive: true });
    symlinkSync(target, join(modules, name));
  };
  for (const name of Object.keys(manifest.dependencies)) {
    link(name, realpathSync(join(ROOT, "node_modules", name)));
  }
  link("deno/deno", process.execPath);
  for (const name of ["deno/install_api.cjs", "deno/package.json"]) {
    link(name, join(ROOT, "node_modules", name));
  }
  for (const [name, file] of Object.entries(manifest.bin)) {
    link(`.bin/${name}`, join("..", manifest.name, file));
  }
  for (const name of ["examples", "bench"]) copy(name, project);
  const dependencies = { [manifest.name]: manifest.version };
  Deno.writeTextFileSync(
    join(project, "package.json"),
    JSON.stringify({ type: "module", dependencies }),
  );
  return process.env.SKEIN_INSTALLED = project;
}

export function installedCommand(): string {
  return join(installedProject(), "node_modules/.bin/skein");
}
