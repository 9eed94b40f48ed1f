import { LiveNode } from "../../runtime/node/live_node.ts";
import type { ActorEvents, ActorHost } from "../../runtime/threads/actor_host.ts";
import type { Hello, Mesh } from "../../transport/libp2p/mesh.ts";
import { within } from "../../wire/deadline.ts";
import { debug } from "../../wire/debug.ts";
import { messageOf, SkeinError } from "../../wire/errors.ts";
import { NODE_IDS, type NodeId } from "../../wire/ids.ts";
import type { ChunkFolder } from "../../runtime/contents/chunk_folder.ts";
import { profileIn, workersIn } from "./join_rule.ts";
import { Member } from "./member.ts";
import {
  MEMBER_TICK_MS,
  type MemberEvent,
  type MemberIo,
  type MemberSetup,
  type NodeStart,
} from "./messages.ts";
import type { JobOutcome, Manifest } from "../protocol.ts";
import type { Partition } from "./partition_healer.ts";
import type { LeaderAnnouncement, PoolStatus } from "../status.ts";
import type { ActorSetup } from "../actor/actor_setup.ts";

export interface LiveMemberOptions
  extends
    Omit<MemberSetup, "manifest" | "hasBlobs">,
    Pick<MemberIo, "storage" | "hashOf" | "log" | "openSpoolFile" | "processes">,
    Pick<NodeStart, "isSigned"> {
  /** Known when this host has the job already, with its blobs. It then joins no other job. */
  manifest?: Manifest;
  mesh: Mesh | undefined;
  cache?: ChunkFolder;
  /** Tells this host's user something. */
  notice?(text: string): void;
  actorHost(events: ActorEvents, manifest: Manifest): ActorHost<ActorSetup>;
  event(event: MemberEvent): void;
}

interface Welcome {
  manifest: Manifest;
  announcement: LeaderAnnouncement | undefined;
  members: [NodeId, string[]][];
  outcome: JobOutcome | undefined;
}

/** What a node tells a caller that only asks and does not join: a probe, or `skein status`. */
export interface QueryAnswer {
  partition: Partition;
  status: PoolStatus | undefined;
}

const GOODBYE_MS = 1000;

const log = debug("node");

export function newNodeId(): NodeId {
  return Number(crypto.getRandomValues(new BigUint64Array(1))[0] % BigInt(NODE_IDS));
}

/** A `Member` with real connections and a real clock, in a process or in a browser tab. */
export class LiveMember {
  readonly member: Member;
  readonly node: LiveNode;
  readonly actorHost: ActorHost<ActorSetup>;
  private readonly ticker: ReturnType<typeof setInterval>;
  private readonly probing = new Set<string>();
  private lastRefusal: string | undefined;

  private constructor(
    private readonly options: LiveMemberOptions,
    readonly manifest: Manifest,
    members: Welcome["members"],
  ) {
    const { id, mesh, cache } = options;
    const profile = {
      ...profileIn(manifest, options.profile),
      workers: workersIn(manifest, options),
    };
    for (const [node, addresses] of members) mesh?.learn(node, addresses);
    const actorHost = this.actorHost = options.actorHost({
      frame: (frame) => node.act(() => node.core.fromActor(frame)),
      ended: (actor, reason) => node.act(() => member.actorEnded(actor, reason)),
      stalled: (actor, batch) => node.act(() => member.actors.stalled(actor, batch)),
    }, manifest);
    const node: LiveNode = this.node = new LiveNode({
      id,
      nodes: [...new Set([id, ...members.map(([node]) => node)])].sort((a, b) => a - b),
      timeoutMs: manifest.timeoutMs,
      partitions: "continue",
      mesh,
      deliver: (frame) => actorHost.deliver(frame),
      event: (event) => member.receive(event),
      welcome: (hello) => this.welcome(hello),
    });
    const setup = { ...options, manifest, profile, hasBlobs: options.manifest !== undefined };
    const member: Member = this.member = new Member(node.core, setup, {
      ...options,
      actorHost,
      cache: cache && {
        get: (hash, done) => cache.get(hash).then((bytes) => node.act(() => done(bytes))),
        put: (hash, bytes, done) => cache.put(hash, bytes).then(() => node.act(done)),
      },
      now: Date.now,
      addressesOf: (node) => mesh?.addressesOf(node) ?? [],
      probe: (addresses) => this.probe(addresses),
      event: (event) => this.emit(event),
    });
    // Failure detection can start at once: a joiner is already connected to a member, which can
    // confirm that the others are alive.
    node.start();
    this.ticker = setInterval(() => node.act(() => member.tick()), MEMBER_TICK_MS);
  }

  /** Starts a pool, or carries one on alone. */
  static found(options: LiveMemberOptions, manifest: Manifest): LiveMember {
    const live = new LiveMember(options, manifest, []);
    live.node.act(() => {
      if (options.mesh) live.node.core.admit(options.id, options.mesh.addresses);
      live.member.start();
    });
    return live;
  }

  /** Joins through whichever of the addresses answers first. */
  static async join(options: LiveMemberOptions, addresses: string[]): Promise<LiveMember> {
    let live: LiveMember | undefined;
    await options.mesh!.join(addresses, { job: options.manifest?.id }, ({ node, joining }) => {
      if (joining === undefined) {
        throw new SkeinError("REFUSED", "Another job now runs at this invite's address");
      }
      const { announcement, members, outcome, ...welcome } = joining as Welcome;
      const manifest = options.isSigned ? options.manifest! : welcome.manifest;
      const joined = live = new LiveMember(options, manifest, members);
      if (outcome !== undefined && joined.member.canConclude(outcome)) {
        options.event({ type: "outcome", outcome, from: node, manifest });
      } else if (outcome !== undefined && options.manifest === undefined) {
        options.event({ type: "unusable", message: "The pool is gone: its job has just ended" });
      } else joined.node.act(() => joined.member.start(announcement, node));
    });
    return live!;
  }

  /** Resolves once the tasks have saved their checkpoints and others have them, or after `limitMs`. */
  async saveTasks(limitMs: number): Promise<void> {
    const deadlineMs = performance.now() + limitMs;
    const { promise: saved, resolve } = Promise.withResolvers<void>();
    if (!this.node.act(() => this.member.saveTasks(resolve))) return;
    this.options.event({ type: "saving" });
    await within(limitMs, saved);
    await this.node.awaitAcks(deadlineMs - performance.now());
  }

  async leave(): Promise<void> {
    this.node.act(() => this.member.leave());
    await this.node.awaitAcks(GOODBYE_MS / 2);
  }

  stop(): Promise<void> {
    clearInterval(this.ticker);
    return this.node.stop();
  }

  /**
   * Passes an event to the supervisor. Some events make the supervisor kill this node, so those
   * wait until the other nodes have acknowledged this node's last messages.
   */
  private emit(event: MemberEvent): void {
    const hasTold = event.type === "restartNeeded"
      ? event.addresses !== undefined
      : event.type === "outcome" && event.from === this.options.id;
    if (hasTold) this.node.awaitAcks(GOODBYE_MS).then(() => this.options.event(event));
    else {
      // The node that sent the outcome is waiting for an acknowledgement, which a ping carries.
      if (event.type === "outcome") this.node.core.router.ping(event.from);
      this.options.event(event);
    }
  }

  private probe(addresses: string[]): void {
    const key = addresses.join();
    if (this.probing.has(key)) return;
    this.probing.add(key);
    this.options.mesh?.query(addresses, {})
      .then((answer) =>
        this.node.act(() => this.member.comparePartition((answer as QueryAnswer).partition))
      )
      .catch((error) => this.probeFailed(error))
      .finally(() => this.probing.delete(key));
  }

  /** Most lost nodes are dead, and do not answer. One that answers and refuses is worth a notice. */
  private probeFailed(error: unknown): void {
    const causes = (error instanceof AggregateError ? error.errors : [error]).map(messageOf);
    log("a lost node cannot be reached: %s", causes[0]);
    const refusal = causes.find((cause) => /invite|version of Skein/.test(cause));
    if (refusal === undefined || refusal === this.lastRefusal) return;
    this.lastRefusal = refusal;
    this.options.notice?.(`cannot meet the rest of the pool: ${refusal}`);
  }

  private welcome({ node, addresses, joining, isQuery }: Hello): Welcome | QueryAnswer | undefined {
    const { member: { partition, election: { announcement }, outcome }, manifest, node: { core } } =
      this;
    if (isQuery) return { partition, status: announcement?.status };
    if (((joining as { job?: string }).job ?? manifest.id) !== manifest.id || core.isExpelled) {
      return undefined;
    }
    // Admit the node only after the welcome has been written, since admitting it sends it messages.
    queueMicrotask(() => this.node.act(() => core.admit(node, addresses)));
    const { nodes } = core.membership;
    const members = nodes.map((id): [NodeId, string[]] => [id, this.options.mesh!.addressesOf(id)]);
    return { manifest, announcement, members, outcome };
  }
}
