import { connect } from "node:net";
import { hostname } from "node:os";
import type { NodeEvent } from "../runtime/node_core.ts";
import { RealNode } from "../runtime/real_node.ts";
import {
  describeAddress,
  splitMultiaddr,
  toMultiaddr,
  withoutIdentity,
} from "../transport/address.ts";
import type { Invite } from "../transport/invite.ts";
import type { Hello, Mesh } from "../transport/mesh.ts";
import { messageOf, SkeinError } from "../wire/errors.ts";
import {
  type ActorId,
  actorId,
  GENERATIONS,
  NODE_IDS,
  type NodeId,
  nodeOf,
  seatOf,
} from "../wire/ids.ts";
import type { PoolThreadSetup } from "./pool_thread.ts";
import {
  type JobOutcome,
  type JobSpec,
  MASTER_SEAT,
  type ThreadReport,
  type Welcome,
} from "./protocol.ts";

export type MemberEvent =
  | ThreadReport
  | { type: "joined"; node: NodeId }
  /** This node is of no more use, and a new one should take its place. */
  | { type: "spent"; reason: string }
  | { type: "nodeDied"; node: NodeId };

export interface MemberOptions {
  workers: number;
  event(event: MemberEvent): void;
}

const PROBE_TIMEOUT_MS = 5000;
const GOODBYE_MS = 1000;
const THREAD = new URL("./pool_thread.ts", import.meta.url);

async function startMesh(id: NodeId, secret: Uint8Array, listen: string): Promise<Mesh> {
  const { Mesh } = await import("../transport/mesh.ts");
  return Mesh.start(id, { secret, listen: [listen] });
}

/** One node's part in a pool: its workers, and on the first node the master. */
export class Member {
  private readonly node: RealNode;
  private outcome: JobOutcome | undefined;

  private constructor(
    readonly id: NodeId,
    private readonly pool: Welcome,
    private readonly mesh: Mesh | undefined,
    private readonly options: MemberOptions,
  ) {
    for (const [node, addresses] of pool.members) mesh?.learn(node, addresses);
    this.node = new RealNode({
      id,
      nodes: [...new Set([id, ...pool.members.map(([node]) => node)])].sort((a, b) => a - b),
      timeoutMs: pool.timeoutMs,
      partitions: "continue",
      seats: MASTER_SEAT + options.workers,
      mesh,
      event: (event) => this.receive(event),
      threadEnded: (actor, reason) => this.replace(actor, reason),
      welcome: (hello) => this.welcome(hello),
    });
    this.node.start();
    if (nodeOf(pool.master) === id) this.startThread(pool.master);
    for (let at = 1; at <= options.workers; at++) this.startThread(actorId(id, MASTER_SEAT + at));
  }

  /** Starts a pool. Without `door`, nobody can join it and libp2p is not loaded. */
  static async found(
    spec: JobSpec,
    timeoutMs: number,
    door: { secret: Uint8Array; listen: string } | undefined,
    options: MemberOptions,
  ): Promise<Member> {
    const id = newNodeId();
    const mesh = door && await startMesh(id, door.secret, door.listen);
    const pool: Welcome = { spec, timeoutMs, master: actorId(id, MASTER_SEAT), members: [] };
    const member = new Member(id, pool, mesh, options);
    if (mesh) member.node.act(() => member.node.core.admit(id, mesh.addresses));
    return member;
  }

  /** By default the node listens on the interface by which it reaches the pool. */
  static async join(
    invite: Invite,
    listen: string | undefined,
    options: MemberOptions,
  ): Promise<Member> {
    const { address, localHost } = await firstToAnswer(invite.addresses);
    const id = newNodeId();
    const mesh = await startMesh(id, invite.secret, listen ?? toMultiaddr(localHost));
    let member: Member | undefined;
    try {
      await mesh.join([address], {}, ({ joining }) => {
        member = new Member(id, joining as Welcome, mesh, options);
      });
      return member!;
    } catch (error) {
      await mesh.stop();
      const isOurs = /invite|version of Skein/.test(messageOf(error));
      const text = `Cannot join at ${describeAddress(address)}: what answers there is not a pool`;
      throw new SkeinError("REFUSED", isOurs ? messageOf(error) : `${text} (${messageOf(error)})`);
    }
  }

  /** Where others can join. Loopback comes last, since it works only on this host. */
  get addresses(): string[] {
    const isLoopback = (address: string): number =>
      Number(/^\/ip4\/127\.|^\/ip6\/::1\//.test(address));
    return (this.mesh?.addresses ?? []).map(withoutIdentity).sort((a, b) =>
      isLoopback(a) - isLoopback(b)
    );
  }

  /** The supervisor has seen another of its nodes end. */
  confirmDead(node: NodeId): void {
    this.node.act(() => this.node.core.learnDeath(node, true));
  }

  /** Ends the job on every node. */
  async end(outcome: JobOutcome): Promise<void> {
    if (this.outcome !== undefined) return;
    this.outcome = outcome;
    const { core } = this.node;
    const others = core.membership.nodes.filter((node) => node !== this.id);
    this.node.act(() => core.tell(others, outcome));
    await this.node.settle(GOODBYE_MS);
    this.options.event({ type: "outcome", outcome });
  }

  /** Says goodbye, so that this node's tasks go to others at once. */
  async leave(): Promise<void> {
    this.node.core.inform({ type: "leave" });
    this.node.act(() => this.node.core.leave());
    await this.node.settle(GOODBYE_MS / 4);
  }

  private startThread(actor: ActorId): void {
    const { spec, master } = this.pool;
    const role = actor === master ? "master" : "worker";
    const setup: PoolThreadSetup = { spec, master, host: hostname(), role };
    this.node.startThread(THREAD, actor, { setup, spins: false, prefix: "" });
  }

  private replace(actor: ActorId, reason: string): void {
    if (actor === this.pool.master) {
      return void this.end({
        status: "failed",
        message: `The master was lost: ${reason}`,
        exitCode: 1,
      });
    }
    const next = actor + actorId(0, 0, 1);
    if (next < actorId(this.id, seatOf(actor), GENERATIONS)) this.startThread(next);
    else this.options.event({ type: "spent", reason: "its workers keep ending" });
  }

  private welcome({ node, addresses }: Hello): Welcome {
    const { core } = this.node;
    core.admit(node, addresses);
    if (this.outcome !== undefined) core.tell([node], this.outcome);
    const members = core.membership.nodes.map((
      id,
    ): [NodeId, string[]] => [id, this.mesh!.addressesOf(id)]);
    return { ...this.pool, members };
  }

  private receive(event: NodeEvent): void {
    const { options } = this;
    if (this.outcome !== undefined) return;
    if (event.type === "expelled") options.event({ type: "spent", reason: "it was presumed dead" });
    else if (event.type === "nodeDied") {
      const wasMaster = event.node === nodeOf(this.pool.master);
      options.event(wasMaster ? { type: "spent", reason: "it lost the master" } : event);
    } else if (event.type === "report" && nodeOf(event.from) !== this.id) {
      this.outcome = event.report as JobOutcome;
      // The acknowledgement must leave first, or the master's node would wait for it.
      this.node.core.router.ping(nodeOf(event.from));
      options.event({ type: "outcome", outcome: this.outcome });
    } else if (event.type === "report") {
      const report = event.report as ThreadReport;
      if (report.type === "outcome") this.end(report.outcome);
      else options.event(report);
    }
  }
}

function newNodeId(): NodeId {
  return Number(crypto.getRandomValues(new BigUint64Array(1))[0] % BigInt(NODE_IDS));
}

/** The first address at which something listens, and this host's own address on the way there. */
async function firstToAnswer(addresses: string[]): Promise<{ address: string; localHost: string }> {
  const attempts = addresses.map((address) =>
    new Promise<{ address: string; localHost: string }>((resolve, reject) => {
      const socket = connect(splitMultiaddr(address));
      const timer = setTimeout(() => socket.destroy(new Error("no answer")), PROBE_TIMEOUT_MS);
      socket.on("close", () => clearTimeout(timer));
      socket.on("error", (error: NodeJS.ErrnoException) => {
        const cause = error.code === "ECONNREFUSED"
          ? "nothing listens there"
          : error.code ?? error.message;
        reject(`${describeAddress(address)} (${cause})`);
      });
      socket.on("connect", () => {
        resolve({ address, localHost: socket.localAddress! });
        socket.destroy();
      });
    })
  );
  try {
    return await Promise.any(attempts);
  } catch (error) {
    const tried = (error as AggregateError).errors.join(", ");
    throw new SkeinError("POOL_GONE", `The pool is gone, or cannot be reached: tried ${tried}`);
  }
}
