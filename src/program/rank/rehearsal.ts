/**
 * Runs a rank's side of a recovery on a throwaway actor, so that the engine has compiled that code
 * before a rank dies. runtime/node/rehearsal.ts does the same for a node.
 */
import { Actor } from "../../actors/actor.ts";
import { ignore } from "../../collectives/call.ts";
import { NO_VOTE } from "../../ft/votes.ts";
import { PlainCommunicator } from "../../mpi/comm/communicator.ts";
import { withDefaults } from "../../mpi/options.ts";
import { SHRINK } from "../../mpi/state/agreement_client.ts";
import { CommState } from "../../mpi/state/comm_state.ts";
import { type RankIo, RankState } from "../../mpi/state/rank_state.ts";
import { RingEndpoint } from "../../transport/ring_endpoint.ts";
import { allocateRings } from "../../transport/rings.ts";
import { controlFrame } from "../../wire/frame.ts";
import { actorId } from "../../wire/ids.ts";
import { eagerBudgetBytes } from "../../wire/limits.ts";
import type { ToActor } from "../../wire/messages.ts";
import { rankTableOf } from "./rank.ts";

const CONTEXT = 4;

/** A rank of four dies, and then a node. Resolves to the size of the shrunk communicator. */
export async function rehearseRecovery(): Promise<number> {
  const nodes = [0, 1, 2, 3];
  const actors = nodes.map((node) => actorId(node, 1));
  const [self] = actors;
  // Nobody reads these rings. An endpoint of another class would slow down the real one's callers.
  const actor = new Actor(
    self,
    new RingEndpoint(allocateRings(2), self, Infinity),
    eagerBudgetBytes(4),
  );
  const tell = (event: ToActor): void => actor.receive(controlFrame(actorId(0), self, event));
  const table = rankTableOf({ actors, places: nodes.map((node) => ({ node, host: 0, zone: 0 })) });
  const caller = new RankState(actor, table, { later: ignore } as unknown as RankIo);
  const world = new PlainCommunicator(new CommState(caller, table, CONTEXT, withDefaults({})));
  const waiting = world.barrier();
  tell({ type: "died", actor: actors[3] });
  tell({ type: "nodeDied", node: 2 });
  await waiting.catch(() => world.revoke());
  const shrinking = world.shrink();
  const decision = {
    ...NO_VOTE,
    calls: SHRINK,
    failed: [2, 3],
    absent: [2, 3],
    acked: [],
    have: 0,
  };
  tell({ type: "decided", series: CONTEXT, seq: 0, decision });
  const shrunk = await shrinking;
  const reducing = shrunk.allreduce(1, "sum");
  shrunk.revoke();
  await reducing.catch(ignore);
  return shrunk.size;
}
