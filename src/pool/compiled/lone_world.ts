import { Actor } from "../../actors/actor.ts";
import { ignore } from "../../collectives/call.ts";
import { type Communicator, PlainCommunicator } from "../../mpi/comm/communicator.ts";
import { withDefaults } from "../../mpi/options.ts";
import { CommState } from "../../mpi/state/comm_state.ts";
import { type RankIo, RankState } from "../../mpi/state/rank_state.ts";
import { RankTable } from "../../mpi/state/rank_table.ts";
import { actorId, worldContext } from "../../wire/ids.ts";
import { eagerBudgetBytes } from "../../wire/limits.ts";

/** A world of one rank, for a task that calls MPI. Its messages to itself need no node. */
export function loneWorld(): Communicator {
  const self = actorId(0, 1);
  const actor = new Actor(self, {
    send: () => true,
    poll: ignore,
    drain: ignore,
    forget: ignore,
    expect: ignore,
    flushed: () => Promise.resolve(),
  }, eagerBudgetBytes(1));
  const table = new RankTable([self], new Map([[0, { node: 0, host: 0, zone: 0 }]]));
  // The rest is for calls that a compiled program does not have.
  const rank = new RankState(actor, table, { later: ignore } as unknown as RankIo);
  return new PlainCommunicator(new CommState(rank, table, worldContext(0), withDefaults({})));
}
