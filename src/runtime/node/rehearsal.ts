/**
 * Runs a recovery among throwaway nodes in memory. The engine compiles a function when it is first
 * called, and without this every node would do so just when the ranks are waiting for it.
 */
import { NO_VOTE } from "../../ft/votes.ts";
import { controlFrame } from "../../wire/frame.ts";
import { actorId, type NodeId } from "../../wire/ids.ts";
import { DEFAULT_FAILURE_TIMEOUT_MS as timeoutMs } from "../../wire/limits.ts";
import type { FromActor, Roster } from "../../wire/messages.ts";
import { NodeCore } from "./core.ts";

const ignore = (): void => {};
const CONTEXT = 4;

/**
 * Three ranks, on one node or on three: the last dies, and the others revoke and agree. Returns how
 * many got the decision.
 */
export function rehearseRecovery(isAlone: boolean): number {
  const actors = [0, 1, 2].map((rank) => isAlone ? actorId(0, rank + 1) : actorId(rank, 1));
  const nodes = isAlone ? [0] : [0, 1, 2];
  const packets: [from: NodeId, to: NodeId, packet: Uint8Array][] = [];
  let delivered = 0;
  const cores = nodes.slice(0, 2).map((id) =>
    new NodeCore({ id, nodes, timeoutMs, partitions: "quorum", program: 0 }, {
      write: (to, packet) => void packets.push([id, to, packet]),
      deliver: () => void delivered++,
      addressesOf: () => [],
      dial: ignore,
      hangUp: ignore,
      disconnect: ignore,
      gossip: ignore,
      setNeighbours: ignore,
      schedule: ignore,
      event: ignore,
    })
  );
  const fromSurvivors = (message: FromActor): void => {
    for (const [rank, actor] of actors.slice(0, 2).entries()) {
      (cores[rank] ?? cores[0]).fromActor(controlFrame(actor, 0, message));
    }
  };
  for (const [id, core] of cores.entries()) {
    for (const actor of isAlone ? actors : [actors[id]]) core.addActor(actor);
    core.start();
    for (const other of nodes) if (other !== id) core.opened(other);
    if (isAlone) core.actorDied(actors[2]);
    else {
      core.closed(2);
      core.learnDeath(2, true);
    }
  }
  fromSurvivors({ type: "revoke", context: CONTEXT });
  delivered = 0;
  const roster: Roster = { actors, partitions: "quorum" };
  const vote = { ...NO_VOTE, failed: [2], acked: [], have: 0 };
  fromSurvivors({ type: "vote", series: CONTEXT, seq: 0, vote, roster });
  for (const core of cores) core.flush();
  for (const [from, to, packet] of packets) {
    cores[to]?.fromWire(from, packet);
    cores[to]?.flush();
  }
  return delivered;
}
