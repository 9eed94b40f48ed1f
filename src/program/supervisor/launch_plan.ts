/** Turns hosts and options into the nodes that a program starts with. */
import { withPort } from "../../transport/address.ts";
import { MAX_RANKS_PER_NODE } from "../../wire/limits.ts";
import type { NodeId } from "../../wire/ids.ts";
import type { NodeProcesses, NodeSpec } from "./node_processes.ts";
import type { HostAssignment } from "../hosts/host_discovery.ts";
import type { Host } from "../../runtime/hosts/host.ts";
import type { LaunchSettings } from "../launch_settings.ts";
import {
  type NodePlacement,
  plan,
  probeNodes,
  spareNodes,
  withMeasuredZones,
  type WorldPlan,
} from "./placement.ts";
import { blockOf } from "../../runtime/hosts/shares.ts";

export interface LaunchPlan {
  world: WorldPlan;
  /** The nodes that have ranks come first, and then those that have only spares. */
  nodes: (NodeSpec & Omit<NodePlacement, "host"> & { spares: number })[];
}

export function planLocally({ ranks, nodes, spares }: LaunchSettings, host: Host): LaunchPlan {
  const extra = spareNodes(spares, nodes).map((node) => ({
    ...node,
    listen: node.listen && withPort(node.listen, 0),
  }));
  const world = plan(ranks, nodes, extra);
  const counts = Map.groupBy(world.nodeOfRank, (node) => node);
  return {
    world,
    nodes: [...nodes, ...extra].map((node, at) => (
      { ...node, host, slots: counts.get(at)?.length ?? 1, spares: Number(!counts.has(at)) }
    )),
  };
}

export function planAcrossHosts(
  { ranks, nodes: { length }, zones }: LaunchSettings,
  assignments: HostAssignment[],
): LaunchPlan {
  const working: LaunchPlan["nodes"] = [];
  const waiting: LaunchPlan["nodes"] = [];
  let next = 0;
  for (const [at, { host, ranks: count, spares }] of assignments.entries()) {
    const zone = zones?.[blockOf(at, assignments.length, zones.length)];
    const nodes = Math.min(count, Math.max(length, Math.ceil(count / MAX_RANKS_PER_NODE)));
    const own = Array.from({ length: count }, () => next++);
    for (const block of Map.groupBy(own, (_, index) => blockOf(index, count, nodes)).values()) {
      working.push({ host, zone, ranks: block, slots: block.length, spares: 0 });
    }
    const slots = Math.min(spares, MAX_RANKS_PER_NODE);
    if (slots > 0) waiting.push({ host, zone, slots, spares: slots });
  }
  const [placed, extra] = [working, waiting].map((nodes) =>
    nodes.map(({ host, zone, ranks }) => ({ host: host.name, zone, ranks }))
  );
  return { world: plan(ranks, placed, extra), nodes: [...working, ...waiting] };
}

/** The zone of each of a plan's nodes, once they run under these `ids` and are connected. */
export async function measureZones(
  processes: NodeProcesses,
  ids: NodeId[],
  { world, nodes }: LaunchPlan,
): Promise<number[]> {
  const hosts = probeNodes(nodes, world);
  const measured = await Promise.all(
    hosts.map((at, index) =>
      processes.ask<number[]>(ids[at], {
        type: "measureRtt",
        nodes: hosts.slice(0, index).map((other) => ids[other]),
      })
    ),
  );
  const roundTripMs = (from: number, to: number): number =>
    measured[hosts.indexOf(from)]?.[hosts.indexOf(to)] ?? Infinity;
  return withMeasuredZones(world, hosts, roundTripMs).zoneOfNode;
}
