import { type ActorId, type NodeId, nodeOf } from "../../wire/ids.ts";
import type { Host, Manifest, MasterProgress, SetAside } from "../protocol.ts";
import type { HostStatus, LeaderAnnouncement, PoolEvent, Profile, Warning } from "../status.ts";
import { taskCount } from "../study/study.ts";

export const NEXT_SUCCESSORS = 3;
/** Nodes other than the first successors are sent one in this many announcements and snapshots. */
export const FULL_BROADCAST_PERIOD = 10;
const MAX_SUCCESSORS = 16;
const MAX_HOSTS = 64;
const MAX_EVENTS = 40;
const MAX_WARNINGS = 10;

/**
 * What the leader (the master's node) knows of the pool, and the announcements it makes from that.
 */
export class LeaderState {
  readonly nodes = new Map<NodeId, Profile & { tasks: number }>();

  private progress: Omit<MasterProgress, "newlyDone">;
  private readonly events: PoolEvent[];
  private readonly warnings: Warning[];
  private readonly term: number;
  private snapshots = 0;

  constructor(
    private readonly manifest: Manifest,
    readonly master: ActorId,
    before: LeaderAnnouncement | undefined,
  ) {
    const { done = 0, preview = "", events = [], estimates, quantiles, histogram, rows } =
      before?.status ?? {};
    this.progress = {
      folded: 0,
      done,
      total: taskCount(manifest.facts.total, manifest.spec.study),
      workers: 0,
      preview,
      setAside: setAsideIn(before).map(([{ id }, reason]) => [id, reason]),
      ...estimates && { estimates },
      ...quantiles && { quantiles },
      ...histogram && { histogram },
      ...rows && { rows },
    };
    this.events = [...events];
    this.warnings = [...before?.status.warnings ?? []];
    this.term = (before?.term ?? 0) + 1;
  }

  record(type: PoolEvent["type"], { id, name }: Host, atMs: number): void {
    if (this.events.push({ atMs, type, host: name, hostId: id }) > MAX_EVENTS) this.events.shift();
  }

  /** Returns whether the warning is new. */
  warn({ text, hostId }: Warning): boolean {
    if (this.warnings.some((known) => known.text === text)) return false;
    if (this.warnings.push({ text, ...hostId && { hostId } }) > MAX_WARNINGS) this.warnings.shift();
    return true;
  }

  update({ newlyDone, ...progress }: MasterProgress): void {
    this.progress = progress;
    for (const [node, tasks] of newlyDone) {
      const entry = this.nodes.get(node);
      if (entry !== undefined) entry.tasks += tasks;
    }
  }

  /** The nodes that get every snapshot and checkpoint. One is the starter's, which has the journal. */
  holders(successors: NodeId[]): NodeId[] {
    const starter = this.followers.filter((node) => this.nodes.get(node)!.isStarter).slice(0, 1);
    return [...new Set([...successors.slice(0, NEXT_SUCCESSORS), ...starter])];
  }

  /** The nodes that get the next snapshot. */
  nextHolders(successors: NodeId[]): NodeId[] {
    return ++this.snapshots % FULL_BROADCAST_PERIOD === 0
      ? this.followers
      : this.holders(successors);
  }

  announcement(losses: number): LeaderAnnouncement {
    const { term, master, events, warnings, progress: { folded, setAside, ...progress } } = this;
    const reasons = new Map(setAside);
    const byHost = Map.groupBy(this.nodes, ([, { id }]) => id);
    const hosts = [...byHost].slice(0, MAX_HOSTS).map(([id, nodes]): HostStatus => ({
      id,
      name: nodes[0][1].name,
      zone: nodes[0][1].zone,
      nodes: nodes.length,
      workers: nodes.reduce((sum, [, { workers }]) => sum + workers, 0),
      tasks: nodes.reduce((sum, [, { tasks }]) => sum + tasks, 0),
      hasMaster: nodes.some(([node]) => node === nodeOf(master)),
      ...reasons.has(id) && { setAside: reasons.get(id) },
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
      starter: [...this.nodes].find(([, { isStarter }]) => isStarter)?.[0],
      folded,
      status: {
        job: this.manifest.spec.name,
        ...progress,
        losses,
        hosts,
        events: [...events],
        ...warnings.length > 0 && { warnings: [...warnings] },
      },
    };
  }

  /** The other nodes that could lead. */
  private get followers(): NodeId[] {
    return [...this.nodes].filter(([node, { canLead }]) => canLead && node !== nodeOf(this.master))
      .map(([node]) => node);
  }
}

/** The hosts that an earlier leader's master had set aside. */
export function setAsideIn(announcement: LeaderAnnouncement | undefined): [Host, SetAside][] {
  return (announcement?.status.hosts ?? []).flatMap(({ id, name, setAside }) =>
    setAside ? [[{ id, name }, setAside]] : []
  );
}
