/** The table of calls: each function of mpi.h and mpi-ext.h, by its name without the prefix. */
import type { Calls } from "../binding.ts";
import { ATTRIBUTES } from "./attributes.ts";
import { COLLECTIVES } from "./collectives.ts";
import { COMMUNICATORS } from "./communicators.ts";
import { COMPLETION } from "./completion.ts";
import { DATATYPES } from "./datatypes.ts";
import { ENVIRONMENT } from "./environment.ts";
import { ERROR_HANDLING } from "./error_handling.ts";
import { FAILURES } from "./failures.ts";
import { GROUPS } from "./groups.ts";
import { INFO } from "./info.ts";
import { PACKING } from "./packing.ts";
import { POINT_TO_POINT } from "./point_to_point.ts";
import { REDUCTIONS } from "./reductions.ts";
import { TOPOLOGIES } from "./topologies.ts";

export const CALLS: Calls = {
  ...ENVIRONMENT,
  ...POINT_TO_POINT,
  ...COMPLETION,
  ...COLLECTIVES,
  ...REDUCTIONS,
  ...DATATYPES,
  ...PACKING,
  ...GROUPS,
  ...COMMUNICATORS,
  ...ATTRIBUTES,
  ...TOPOLOGIES,
  ...ERROR_HANDLING,
  ...INFO,
  ...FAILURES,
};
