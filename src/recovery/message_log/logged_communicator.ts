/**
 * The communicator that the body (the user's function) gets under rollback "local" or "none", where
 * it goes on through repairs. Its calls wait while the program is being repaired.
 * `PlainCommunicator` documents each of them.
 */
import { ignore } from "../../collectives/call.ts";
import type { Communicator } from "../../mpi/comm/communicator.ts";
import type { CollectiveLog } from "./collective_log.ts";
import { collectiveCalls } from "./logged_collectives.ts";
import { type LoggedEndpoint, pointToPointCalls } from "./logged_point_to_point.ts";

const IN_SETUP = "make communicators in setup";
const NEEDS_GLOBAL = 'it needs rollback "global"';
const OWN_REPAIRS = "resilient makes the repairs itself";

/**
 * The calls whose effect the log could not repeat for a rank that replaces a lost one. Each throws
 * a `TypeError`.
 */
const REFUSED = {
  ...refuse(IN_SETUP, "dup", "split", "splitBy", "create", "cartesian", "graph"),
  ...refuse(`${IN_SETUP}. Try blocks need rollback "global"`, "createGroup"),
  ...refuse(NEEDS_GLOBAL, "createWindow", "openFile", "spawn"),
  ...refuse(NEEDS_GLOBAL, "openPort", "closePort", "accept", "connect"),
  ...refuse(OWN_REPAIRS, "revoke", "shrink", "validate", "rebuild", "grow", "ackFailed"),
};

function refuse<Name extends keyof Communicator>(reason: string, ...names: Name[]) {
  return Object.fromEntries<() => never>(names.map((name) => [name, () => {
    throw new TypeError(`Cannot call ${String(name)}() in a body that outlasts repairs: ${reason}`);
  }])) as Record<Name, () => never>;
}

export function loggedCommunicator(endpoint: LoggedEndpoint, log: CollectiveLog): Communicator {
  const { descriptor: { members }, channel, rank, size } = endpoint;
  const plain = (): Communicator => log.commIn(channel.lastEpoch);
  return {
    rank,
    size,
    isRevoked: false,
    get group() {
      return plain().group;
    },
    placeOf: (rank) => plain().placeOf(rank),
    getFailed: () =>
      [...channel.lastEpoch.blanks].map((id) => members.indexOf(id)).filter((rank) => rank >= 0),
    abort: (exitCode) => plain().abort(exitCode),
    misuse: (error) => plain().misuse(error),
    during: (call, work) => plain().during(call, work),
    collectiveAs: (name, data, op) => log.call((comm) => comm.collectiveAs(name, data, op)),
    // `free` does nothing: a replay may need the communicator for as long as the body runs.
    free: ignore,
    [Symbol.dispose]: ignore,
    ...pointToPointCalls(endpoint),
    ...collectiveCalls(endpoint, log),
    ...REFUSED,
  };
}
