// Packs the checkout once, for all the tests of the package.
import { execFileSync } from "node:child_process";
import { mkdtempSync, readdirSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";

export default function setup({ provide, config }) {
  const folder = mkdtempSync(join(tmpdir(), "skein-pack-"));
  execFileSync("npm", ["pack", "--silent", "--pack-destination", folder], { cwd: config.root });
  provide("tarball", join(folder, readdirSync(folder)[0]));
  return () => rmSync(folder, { recursive: true });
}
