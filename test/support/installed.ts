// The library as users have it. Tests that start real nodes take it from here, and not the source.
import { join } from "node:path";
import { pathToFileURL } from "node:url";
import { installedProject } from "../../scripts/install.ts";

const entry = join(installedProject(), "node_modules/skein-mpi/dist/mod.js");

export const { launch, openPool, runJob } = await import(pathToFileURL(entry).href);
