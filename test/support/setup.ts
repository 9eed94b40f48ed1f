// Builds and installs the package once, for all the tests of a run.
import { homedir } from "node:os";
import { join } from "node:path";
import process from "node:process";
import { installedProject } from "../../scripts/install.ts";

export default function setup() {
  const { env } = process;
  // Programs that a test launches itself must not write checkpoints to the user's own cache folder.
  env.DENO_DIR ??= join(env.XDG_CACHE_HOME ?? join(homedir(), ".cache"), "deno");
  env.XDG_CACHE_HOME = join(installedProject(), "cache");
}
