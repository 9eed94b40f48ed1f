import { type ActorId, type NodeId, nodeOf } from "../../wire/ids.ts";
import type { Manifest, MasterProgress } from "../protocol.ts";
import type { HostStatus, LeaderAnnouncement, PoolEvent, Profile } from "../status.ts";

export const NEXT_SUCCESSORS = 3;
/** Nodes other than the first successors are sent one in this many announcements and snapshots. */
export const FULL_BROADCAST_PERIOD = 10;
const MAX_SUCCESSORS = 16;
const MAX_HOSTS = 64;
const MAX_EVENTS = 40;

/**
 * What the leader (the master's node) knows of the pool, and the announcements it makes from that.
 */
export class LeaderState {
  readonly nodes = new Map<NodeId, Profile & { tasks: number }>();
  private progress: Omit<MasterProgress, "newlyDone">;
  private readonly events: PoolEvent[];
  private readonly term: number;
  private snapshots = 0;

  constructor(
    private readonly manifest: Manifest,
    readonly master: ActorId,
    before: LeaderAnnouncement | undefined,
  ) {
    const { done = 0, preview = "", events = [], estimates, histogram } = before?.status ?? {};
    this.progress = {
      folded: 0,
      done,
      total: manifest.facts.total,
      workers: 0,
      preview,
      ...estimates && { estimates },
      ...histogram && { histogram },
    };
    this.events = [...events];
    this.term = (before?.term ?? 0) + 1;
  }

  record(type: PoolEvent["type"], host: string, atMs: number): void {
    if (this.events.push({ atMs, type, host }) > MAX_EVENTS) this.events.shift();
  }

  update({ newlyDone, ...progress }: MasterProgress): void {
    this.progress = progress;
    for (const [node, tasks] of newlyDone) {
      const entry = this.nodes.get(node);
      if (entry !== undefined) entry.tasks += tasks;
    }
  }

  /**
   * The nodes that get the next snapshot. One is always the starter's, which writes the journal.
   */
  nextHolders(successors: NodeId[]): NodeId[] {
    const others = [...this.nodes].filter(([node, { canLead }]) =>
      canLead && node !== nodeOf(this.master)
    );
    if (++this.snapshots % FULL_BROADCAST_PERIOD === 0) return others.map(([node]) => node);
    const starter = others.find(([, { isStarter }]) => isStarter);
    return [...new Set([...successors.slice(0, NEXT_SUCCESSORS), ...starter ? [starter[0]] : []])];
  }

  announcement(losses: number): LeaderAnnouncement {
    const { term, master, events, progress: { folded, ...progress } } = this;
    const byHost = Map.groupBy(this.nodes, ([, { name }]) => name);
    const hosts = [...byHost].slice(0, MAX_HOSTS).map(([name, nodes]): HostStatus => ({
      name,
      zone: nodes[0][1].zone,
      nodes: nodes.length,
      workers: nodes.reduce((sum, [, { workers }]) => sum + workers, 0),
      tasks: nodes.reduce((sum, [, { tasks }]) => sum + tasks, 0),
      hasMaster: nodes.some(([node]) => node === nodeOf(master)),
    }));
    // List one node of each host before any host's second node, since a host's nodes often die
    // together.
    const successors = [...byHost.values()]
      .flatMap((nodes) =>
        nodes.filter(([, { canLead }]) => canLead).map(([node], place) => ({ node, place }))
      )
      .filter(({ node }) => node !== nodeOf(master))
      .sort((a, b) => a.place - b.place)
      .slice(0, MAX_SUCCESSORS)
      .map(({ node }) => node);
    return {
      term,
      master,
      successors,
      folded,
      status: { job: this.manifest.spec.name, ...progress, losses, hosts, events: [...events] },
    };
  }
}
