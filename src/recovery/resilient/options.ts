import type { Communicator } from "../../mpi/comm/communicator.ts";
import { checkKeys } from "../../mpi/options.ts";
import type { Context } from "../../program/rank/rank.ts";
import { checkChoice, checkInteger, nameRanks, show, SkeinError } from "../../wire/errors.ts";
import { MAX_FUTILE_RECOVERIES, MAX_RANKS, MAX_REPEATED_RECOVERIES } from "../../wire/limits.ts";
import type { RecoveryHistory } from "./history.ts";

/** Where checkpoints are kept. */
export type StoreOptions =
  /** Whole copies in the memory of this many other nodes, which is how many may be lost at once. */
  | { copies: number }
  /** Reed–Solomon pieces that survive the loss of this many nodes, in less memory than copies. */
  | { parity: number }
  /** Files in a directory that all hosts share. They outlast the whole program. */
  | { directory: string };

/** What a repair has done. Ranks are numbered as at the program's start. */
export interface Repair {
  lost: number[];
  /** How many repairs there have been, this one included. */
  recoveries: number;
  /** How many ranks are alive. */
  size: number;
}

/** How `resilient` reacts to a failure. */
export interface ResilientOptions<Setup = undefined> {
  /**
   * What happens to a lost rank's place: a new rank takes it (default), the others close the gap,
   * it stays as a blank, or the program ends.
   */
  repair?: "replace" | "shrink" | "blank" | "abort";
  /** Who goes back to the last checkpoint: all (default), the replacements only, or nobody. */
  rollback?: "global" | "local" | "none";
  /**
   * By default a checkpoint is copied to another node's memory, and then written to the cache
   * folders of both hosts, from which the program can restart or be resumed.
   */
  store?: StoreOptions;
  /**
   * Hosts that arrive become ranks at the next checkpoint, and lost ranks are shrunk away. The body
   * is then entered again, and must deal its data out anew. Default false.
   */
  elastic?: boolean;
  /** How often `checkpointIfDue` saves. By default that follows from what a checkpoint costs. */
  checkpointIntervalMs?: number;
  /**
   * Runs once, before the function given to `resilient`. It returns data and communicators, which
   * become `run.setup`.
   */
  setup?(comm: Communicator, context: Context): Setup | Promise<Setup>;
  /** The program fails if fewer ranks are left. A value below 1 is a share of the initial size. */
  minSize?: number;
  /** The program fails if one of these ranks is lost. */
  critical?: readonly number[];
  /** Replacements come from spares only. Default false. */
  sparesOnly?: boolean;
  /** Shrinks if no replacement can be had, instead of failing. Default false. */
  orShrink?: boolean;
  /** The program fails rather than recover more often. Default: no limit. */
  maxRecoveries?: number;
  /** Called in order on every rank after each repair, before the body goes on. */
  onRepair?: readonly ((repair: Repair) => void | Promise<void>)[];
  /** The most bytes that a rank logs between checkpoints under local rollback. Default 256 MiB. */
  logBytes?: number;
}

/** The options of `resilient`, with every default filled in. */
export type Policy =
  & Required<Omit<ResilientOptions<unknown>, "setup" | "checkpointIntervalMs">>
  & Pick<ResilientOptions<unknown>, "setup" | "checkpointIntervalMs">
  /** Whether the user has named no store, so that checkpoints also go to the cache folders. */
  & { usesCache: boolean };

const DEFAULTS: Omit<Policy, "usesCache"> = {
  repair: "replace",
  rollback: "global",
  store: { copies: 1 },
  elastic: false,
  checkpointIntervalMs: undefined,
  setup: undefined,
  minSize: 1,
  critical: [],
  sparesOnly: false,
  orShrink: false,
  maxRecoveries: Number.MAX_SAFE_INTEGER,
  onRepair: [],
  logBytes: 256 * 2 ** 20,
};
const MAX_LOSSES = 16;

/** Fills in the defaults. Throws for an invalid option, or for options that do not go together. */
export function checkPolicy(options: ResilientOptions<unknown>): Policy {
  checkKeys("resilient", options, Object.keys(DEFAULTS));
  const given = Object.entries(options).filter(([, value]) => value !== undefined);
  const policy: Policy = {
    ...DEFAULTS,
    ...options.elastic === true && { repair: "shrink" },
    ...Object.fromEntries(given),
    usesCache: options.store === undefined,
  };
  const { repair, rollback, store, setup, minSize, critical, onRepair, sparesOnly, orShrink } =
    policy;
  checkChoice('"repair"', repair, ["replace", "shrink", "blank", "abort"]);
  checkChoice('"rollback"', rollback, ["global", "local", "none"]);
  checkStore(store);
  if (!(typeof minSize === "number" && minSize > 0 && minSize < 1)) {
    checkInteger('A "minSize" that is not a share', minSize, 1, MAX_RANKS);
  }
  checkInteger('"maxRecoveries"', policy.maxRecoveries, 0, Number.MAX_SAFE_INTEGER);
  checkInteger('"logBytes"', policy.logBytes, 0, Number.MAX_SAFE_INTEGER);
  const isFunction = (value: unknown): boolean => typeof value === "function";
  const check = (name: keyof Policy, kind: string, isRight: boolean): void => {
    if (!isRight) throw new TypeError(`"${name}" must be ${kind}, not ${show(policy[name])}`);
  };
  check("setup", "a function", setup === undefined || isFunction(setup));
  check("onRepair", "an array of functions", Array.isArray(onRepair) && onRepair.every(isFunction));
  check("critical", "an array of ranks", Array.isArray(critical));
  check("sparesOnly", "true or false", typeof sparesOnly === "boolean");
  check("orShrink", "true or false", typeof orShrink === "boolean");
  check("elastic", "true or false", typeof policy.elastic === "boolean");
  const { checkpointIntervalMs: intervalMs = 0 } = policy;
  check(
    "checkpointIntervalMs",
    "a number from 0 on",
    typeof intervalMs === "number" && intervalMs >= 0,
  );
  const mayShrink = repair === "shrink" || orShrink;
  const conflicts: [boolean, string][] = [
    [
      policy.elastic && (repair !== "shrink" || rollback !== "global"),
      '"elastic" changes the number of ranks, which needs repair "shrink" and rollback "global"',
    ],
    [
      rollback === "local" && (repair !== "replace" || orShrink),
      'rollback "local" needs a replacement for every lost rank, to replay its part',
    ],
    [
      rollback === "none" && mayShrink,
      'rollback "none" cannot shrink, which renumbers ranks that are still running. Use "blank"',
    ],
    [rollback === "none" && repair === "abort", 'repair "abort" stops, so nobody can go on'],
    [
      (sparesOnly || orShrink) && repair !== "replace",
      '"sparesOnly" and "orShrink" are for repair "replace"',
    ],
    [
      repair === "abort" && options.store !== undefined && !("directory" in store),
      'repair "abort" ends the processes whose memory would hold the store. Use a directory',
    ],
    [options.logBytes !== undefined && rollback !== "local", '"logBytes" is for rollback "local"'],
  ];
  const [, reason] = conflicts.find(([applies]) => applies) ?? [];
  if (reason !== undefined) throw new TypeError(`These options do not go together: ${reason}`);
  return policy;
}

function checkStore(store: StoreOptions): void {
  checkKeys("A store", store, ["copies", "parity", "directory"]);
  const [[key, value] = [], other] = Object.entries(store);
  if (key === undefined || other !== undefined) {
    throw new TypeError("A store needs exactly one of copies, parity and directory");
  }
  if (key !== "directory") checkInteger(`"${key}"`, value, 1, MAX_LOSSES);
  else if (typeof value !== "string" || value === "") {
    throw new TypeError(`"directory" must be a path, not ${show(value)}`);
  }
}

/** How many nodes may be lost at once without losing what is kept in memory. */
export function toleratedLosses(store: StoreOptions): number {
  return "copies" in store ? store.copies : "parity" in store ? store.parity : 1;
}

/** The error that ends a program which may not, or cannot, recover. */
export function unrecoverable(reason: string): SkeinError {
  return new SkeinError("UNRECOVERABLE", `Cannot recover: ${reason}`);
}

/** Throws unless the program may start the epoch that `next` describes. */
export function enforce(policy: Policy, next: RecoveryHistory, cause = "a revoke"): void {
  const { epoch, recoveries, firstSize, living: { length: size }, lost, progress, repeats } = next;
  const { minSize, maxRecoveries, rollback } = policy;
  const what = lost.length > 0 ? `the loss of ${nameRanks(lost)}` : cause;
  const critical = lost.filter((id) => policy.critical.includes(id));
  if (critical.length > 0) {
    throw unrecoverable(`the policy calls the lost ${nameRanks(critical)} critical`);
  }
  if (size < (minSize < 1 ? minSize * firstSize : minSize)) {
    throw unrecoverable(`${size} of ${firstSize} ranks are alive, and "minSize" is ${minSize}`);
  }
  if (recoveries > maxRecoveries) {
    throw unrecoverable(`"maxRecoveries" is ${maxRecoveries}, and now came ${what}`);
  }
  // A rank that dies at the same place every time must not be replaced for ever.
  if (rollback === "none") return;
  if (epoch - progress.epoch > MAX_FUTILE_RECOVERIES) {
    const retries = `${MAX_FUTILE_RECOVERIES} recoveries in a row`;
    throw unrecoverable(`${retries} reached no checkpoint. Last came ${what}`);
  }
  if (repeats > MAX_REPEATED_RECOVERIES) {
    const times = `${MAX_REPEATED_RECOVERIES} times in a row`;
    throw unrecoverable(`there came ${what} ${times}, each at most a checkpoint after the last`);
  }
}
