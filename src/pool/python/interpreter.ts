/** Which Python a host runs `.py` jobs with. */
import { existsSync, statSync } from "node:fs";
import { join, resolve } from "node:path";
import process from "node:process";
import { fileURLToPath } from "node:url";
import { ownFile } from "../../runtime/process/entry_points.ts";
import type { ActorSetup } from "../actor/actor_setup.ts";

const IS_WINDOWS = process.platform === "win32";

export function isPythonFile(job: string | URL): boolean {
  return /^(?!https?:).*\.py$/is.test(String(job));
}

/**
 * A whole path, or a name to look for on the PATH. Links are not followed, since a virtualenv's Python
 * is one. `folder` is the job's, or on a host that gets the job from others, the present one.
 */
export function findPython(given: string | undefined, folder = "."): string {
  const { SKEIN_PYTHON, VIRTUAL_ENV } = process.env;
  const named = given || SKEIN_PYTHON;
  if (named) {
    if (statSync(named, { throwIfNoEntry: false })?.isDirectory()) return pythonIn(named);
    return /[/\\]/.test(named) ? resolve(named) : named;
  }
  const environments = [...VIRTUAL_ENV ? [VIRTUAL_ENV] : [], join(folder, ".venv")];
  return environments.map(pythonIn).find(existsSync) ?? (IS_WINDOWS ? "python" : "python3");
}

export function pythonWithRunner(interpreter: string): NonNullable<ActorSetup["python"]> {
  return { interpreter, runner: fileURLToPath(ownFile("skein_runner.py")) };
}

function pythonIn(environment: string): string {
  return resolve(environment, IS_WINDOWS ? "Scripts/python.exe" : "bin/python");
}
