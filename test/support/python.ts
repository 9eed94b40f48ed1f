// The Pythons that tests run jobs with. .ci/run installs both.
import process from "node:process";
import { workspace } from "./pools.ts";

/** It has NumPy 2 and Numba. */
export const PYTHON = process.env.SKEIN_TEST_PYTHON;
if (!PYTHON) {
  throw new Error("Set SKEIN_TEST_PYTHON to the path of a Python with NumPy 2 and Numba");
}
/** Debian's, with an older NumPy. */
export const SYSTEM_PYTHON = "/usr/bin/python3";

/** Takes away the indentation of a template's lines. */
export function dedent(text) {
  const [indent] = /(?<=^\n) */.exec(text) ?? [""];
  return text.replace(/^\n/, "").replaceAll(new RegExp(`^${indent}`, "gm"), "").trimEnd() + "\n";
}

/** A `workspace` whose commands use `PYTHON`. */
export function pythonSpace(files = {}) {
  const space = workspace();
  for (const [name, text] of Object.entries(files)) space.write(name, dedent(text));
  const start = (args, env) => space.start(args, { SKEIN_PYTHON: PYTHON, ...env });
  return { ...space, start, run: (args, env) => start(args, env).ended };
}
