#!/usr/bin/env sh
// 2>/dev/null; self=$(readlink -f -- "$0") && . "${self%/*}/skein.sh"
// The line above is a comment to JavaScript, and makes a shell run skein.sh in place of this file.
// This file chooses a runtime for the command: the one in SKEIN_RUNTIME, or else a recent Deno, or
// else Node.js 24.
import { existsSync } from "node:fs";
import { join } from "node:path";
import process from "node:process";
import { pathToFileURL } from "node:url";
import { findDeno, OLDEST_DENO, ROOT, run } from "./runtime.js";

function refuse(reason) {
  console.error(`skein: ${reason}`);
  process.exit(2);
}

const isCheckout = existsSync(join(ROOT, "mod.ts"));
if (isCheckout) await (await import("./checkout.js")).install();

const wanted = process.env.SKEIN_RUNTIME || undefined;
if (![undefined, "deno", "node"].includes(wanted)) refuse('SKEIN_RUNTIME must be "deno" or "node"');
const { command: deno, tooOld } = wanted === "node" ? {} : findDeno();
const isNode24 = !process.versions.deno && parseInt(process.versions.node) >= 24;
const remedy = 'Deno comes with "npm install --include=optional"';
const main = join(ROOT, isCheckout ? "src/cli/main.entry.ts" : "dist/main.js");

if (deno === process.execPath) {
  // A Deno that only waited for another would open its debugger on SIGUSR1.
  await import(pathToFileURL(main).href);
} else if (deno !== undefined) {
  const flags = ["--allow-all", "--quiet", "--no-config", "--no-lock", "--node-modules-dir=manual"];
  const env = { SKEIN_WRAPPER: String(process.pid) };
  process.exit(await run(deno, ["run", ...flags, main, ...process.argv.slice(2)], { env }));
} else if (isNode24 && wanted !== "deno") {
  await import("../dist/main.js");
} else if (tooOld !== undefined) {
  const other = wanted === "deno" ? "" : ", or Node.js 24";
  refuse(
    `it needs Deno ${OLDEST_DENO} or later${other}, and found Deno ${tooOld}. A recent ${remedy}`,
  );
} else if (wanted === "deno" || process.versions.deno) {
  refuse(`cannot find ${wanted === "deno" ? "Deno" : "Node.js: start the command with it"}`);
} else {
  refuse(`it needs Deno or Node.js 24, and this is Node.js ${process.versions.node}. ${remedy}`);
}
