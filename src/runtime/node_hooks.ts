/** Preloaded under Node.js, which has no import maps, so that `skein-mpi` is this copy. */
import { registerHooks } from "node:module";
import { ownImports } from "./own_files.ts";

const imports = new Map(Object.entries(ownImports()));

registerHooks({ resolve: (name, context, next) => next(imports.get(name) ?? name, context) });
