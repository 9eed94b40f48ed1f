/**
 * The package's threads get another version of this file from scripts/build.ts, which reads the
 * module from disk at the first call. Sandboxes and tabs can read no file, and so have this one.
 */
import * as module from "./mod.ts";

export function further(): typeof module {
  return module;
}
