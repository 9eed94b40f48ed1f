/**
 * Which node of a pool leads, as one node sees it. A pure state machine.
 *
 * Leadership needs no quorum, because a task's value depends only on the job and the task's index.
 * Two masters may run at once and repeat work, but they compute the same totals. When they hear of
 * each other, the later announcement wins.
 */
import { type ActorId, type NodeId, nodeOf } from "../../wire/ids.ts";
import { type LeaderAnnouncement, type Profile, supersedes } from "../status.ts";
import { FULL_BROADCAST_PERIOD, LeaderState, NEXT_SUCCESSORS } from "./leader_state.ts";
import { MEMBER_TICK_MS, type MemberIo, type MemberSetup } from "./messages.ts";
import type { Peers } from "./peers.ts";

const ANNOUNCE_TICKS = 4;
const MAX_CONTACTS = 8;
const SMALL_POOL = 32;

export class Election {
  announcement: LeaderAnnouncement | undefined;
  /** Present while this node has the master. */
  leader: LeaderState | undefined;
  losses: number;
  private msWithoutMaster = 0;

  /** `announced` is called whenever this node has made an announcement. */
  constructor(
    private readonly peers: Peers,
    private readonly setup: MemberSetup,
    private readonly io: Pick<MemberIo, "now" | "addressesOf" | "event">,
    private readonly announced: () => void,
  ) {
    this.losses = setup.losses ?? 0;
  }

  /** The master's node, unless that is known to be dead. */
  get masterNode(): NodeId | undefined {
    const node = this.announcement && nodeOf(this.announcement.master);
    return this.peers.core.membership.deadNodes.has(node!) ? undefined : node;
  }

  get nextSuccessors(): NodeId[] {
    return this.announcement!.successors.slice(0, NEXT_SUCCESSORS);
  }

  /** Addresses at which a new node could join: this node's, the leader's and its successors' first. */
  get contacts(): string[][] {
    const { peers, announcement: { master = 0, successors = [] } = {} } = this;
    const first = peers.core.membership.nodes.slice(0, MAX_CONTACTS);
    const nodes = new Set([peers.self, nodeOf(master), ...successors, ...first]);
    const addresses = [...nodes].filter((node) => peers.isAlive(node)).map(this.io.addressesOf);
    return addresses.filter(({ length }) => length > 0).slice(0, MAX_CONTACTS);
  }

  /**
   * What this node must do if there is no master. The first live successor takes over at once. In case
   * it does not, each other node waits a different time, so they try one by one.
   */
  get duty(): "lead" | "give up" | undefined {
    if (this.masterNode !== undefined) return undefined;
    const { peers, msWithoutMaster, setup: { profile, manifest: { timeoutMs } } } = this;
    if (!profile.canLead) {
      return peers.others.length === 0 || msWithoutMaster > 3 * timeoutMs ? "give up" : undefined;
    }
    const successor = this.announcement?.successors.find((node) => peers.isAlive(node));
    const place = peers.core.membership.nodes.indexOf(peers.self);
    const patienceMs = (successor === undefined ? 0 : 2 * timeoutMs) + 2 * place * MEMBER_TICK_MS;
    return successor === peers.self || msWithoutMaster >= patienceMs ? "lead" : undefined;
  }

  tick(ticks: number): void {
    this.msWithoutMaster = this.masterNode === undefined
      ? this.msWithoutMaster + MEMBER_TICK_MS
      : 0;
    if (this.leader === undefined || ticks % ANNOUNCE_TICKS !== 0) return;
    this.announce(ticks % (FULL_BROADCAST_PERIOD * ANNOUNCE_TICKS) === 0);
  }

  /** Begins a new term with this node's master. `announce` must follow. */
  lead(master: ActorId): void {
    const { announcement: before, peers, io, setup: { manifest, profile } } = this;
    const leader = this.leader = new LeaderState(manifest, master, before);
    const former = before?.status.hosts.find(({ hasMaster }) => hasMaster);
    if (former && this.masterNode === undefined) {
      const confirmed = peers.core.membership.deadNodes.get(nodeOf(before!.master));
      leader.record(confirmed ? "left" : "lost", former, io.now());
      this.losses++;
    }
    leader.record("master", profile, io.now());
    leader.nodes.set(peers.self, { ...profile, tasks: 0 });
  }

  announce(toAll: boolean): void {
    const { peers, peers: { others } } = this;
    const announcement = this.announcement = this.leader!.announcement(this.losses);
    const message = { type: "announcement", announcement } as const;
    if (toAll) peers.send(others, message);
    // In a large pool, only the successors get every announcement. The others get one in ten.
    else peers.sendIfFree(others.length <= SMALL_POOL ? others : announcement.successors, message);
    this.showStatus(announcement);
    this.announced();
  }

  /** If this node leads, repeats its announcement to one that may not know it. */
  remind(node: NodeId): void {
    if (this.leader) {
      this.peers.send([node], { type: "announcement", announcement: this.announcement! });
    }
  }

  /** Follows the announced leader, unless the present one has the better claim. Returns whether it is a new one. */
  hear(from: NodeId, announcement: LeaderAnnouncement): boolean {
    const before = this.announcement;
    const isSame = before?.master === announcement.master && before.term === announcement.term;
    if (!isSame && this.masterNode !== undefined && !supersedes(announcement, before!)) {
      this.remind(from);
      return false;
    }
    this.announcement = announcement;
    this.losses = Math.max(this.losses, announcement.status.losses);
    this.showStatus(announcement);
    return !isSame;
  }

  /** Returns whether this node leads, and has not known the other before. */
  enrol(node: NodeId, profile: Profile, hasJoined: boolean): boolean {
    const known = this.leader?.nodes.get(node);
    if (known !== undefined) known.workers = profile.workers;
    if (this.leader === undefined || known !== undefined) return false;
    this.leader.nodes.set(node, { ...profile, tasks: 0 });
    if (hasJoined) this.leader.record("joined", profile, this.io.now());
    return true;
  }

  nodeDied(node: NodeId, confirmed: boolean): void {
    const profile = this.leader?.nodes.get(node);
    if (profile === undefined) return;
    this.losses++;
    this.leader!.nodes.delete(node);
    this.leader!.record(confirmed ? "left" : "lost", profile, this.io.now());
    this.announce(false);
  }

  private showStatus({ status, successors, master }: LeaderAnnouncement): void {
    const isLeading = nodeOf(master) === this.peers.self;
    const hasSuccessor = successors.length > 0;
    this.io.event({ type: "status", status, contacts: this.contacts, hasSuccessor, isLeading });
  }
}
