// A user's folder, outside the checkout, on a machine that has Node.js and npm and nothing else.
import { execFile } from "node:child_process";
import { cpSync, mkdtempSync, readFileSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { basename, delimiter, join } from "node:path";
import process from "node:process";
import { promisify } from "node:util";
import { afterAll } from "vitest";
import { ROOT, start } from "./processes.ts";

// `npm run` puts the checkout's programs on the path, and describes the checkout in variables.
const env = {
  ...Object.fromEntries(
    Object.keys(process.env).filter((name) => /^npm_(package|lifecycle|config_local)/.test(name))
      .map((name) => [name, undefined]),
  ),
  PATH: process.env.PATH.split(delimiter).filter((path) => !path.startsWith(ROOT)).join(delimiter),
};

/** What fixtures/user_project/library.mts prints. */
export const LIBRARY_OUTPUT = {
  opened: 8,
  launched: ["returned", "returned", "lost", "returned"],
  result: 328_350,
  simulated: { rank: 0, status: "returned", value: 5 },
  hasExplored: true,
};

/** Copies what a clone would have. */
export function copySource(folder) {
  const ignored = [".git", ...readFileSync(join(ROOT, ".gitignore"), "utf8").split(/\/?\n/)];
  cpSync(ROOT, folder, { recursive: true, filter: (path) => !ignored.includes(basename(path)) });
}

export function newProject(atEnd = afterAll) {
  const folder = mkdtempSync(join(tmpdir(), "skein user "));
  atEnd(() => rmSync(folder, { recursive: true, force: true }));
  const setUp = (command, ...args) =>
    promisify(execFile)(command, args, { cwd: folder, env: { ...process.env, ...env } });
  return {
    folder,
    setUp,
    async install(source, ...flags) {
      await setUp("npm", "init", "--yes");
      await setUp("npm", "install", "--no-audit", "--no-fund", ...flags, source);
      cpSync(join(ROOT, "test/fixtures/user_project"), folder, { recursive: true });
      cpSync(join(ROOT, "examples/ep.ts"), join(folder, "ep.ts"));
    },
    start: (command, more = {}) => start(command, { cwd: folder, env: { ...env, ...more } }),
  };
}
