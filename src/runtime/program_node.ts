/** The entry point of a process that holds some of a program's ranks. */
import process from "node:process";
import type { Worker } from "node:worker_threads";
import type { Mesh } from "../transport/mesh.ts";
import { messageOf } from "../wire/errors.ts";
import { actorId, type NodeId, nodeOf } from "../wire/ids.ts";
import { LEAVE_GRACE_MS } from "../wire/limits.ts";
import { LiveNode } from "./live_node.ts";
import type { NodeEvent } from "./node_core.ts";
import type { RankReport, WorldPlan } from "./rank.ts";
import type { RankThreadSetup } from "./rank_thread.ts";
import { exit, Supervised } from "./supervised.ts";
import { Survey } from "./survey.ts";
import { Threads } from "./threads.ts";

export interface ProgramNodeSetup {
  type: "setup";
  id: NodeId;
  nodes: number;
  /** This node's ranks, in ascending order. */
  ranks: number[];
  thread: RankThreadSetup;
  spins: boolean;
  tagOutput: boolean;
  timeoutMs: number;
  secret: Uint8Array;
  listen: string;
}

export type ToProgramNode =
  | ProgramNodeSetup
  | { type: "connect"; addresses: string[][] }
  | { type: "survey"; nodes: NodeId[] }
  | { type: "start"; plan: WorldPlan }
  | { type: "dead"; node: NodeId }
  | { type: "leave" }
  | { type: "ping" };

export type FromProgramNode =
  | NodeEvent
  | { type: "ready"; addresses: string[] }
  | { type: "roundTrips"; ms: number[] }
  | { type: "failed"; message: string }
  | { type: "pong" };

/** Up to this many nodes all connect at the start, so that no recovery waits for a handshake. */
const FULL_MESH_NODES = 8;

let node: LiveNode;
let mesh: Mesh | undefined;
let survey: Survey;
let threads: Worker[];
let queue = Promise.resolve();

const supervisor: Supervised<ToProgramNode, FromProgramNode> = new Supervised((message) => {
  queue = queue.then(() => handle(message)).catch(async (error) => {
    await supervisor.send({ type: "failed", message: messageOf(error) });
    exit(1);
  });
});

function handle(message: ToProgramNode): Promise<void> | void {
  switch (message.type) {
    case "setup":
      return setUp(message);
    case "connect":
      message.addresses.forEach((addresses, other) => mesh?.learn(other, addresses));
      node.start();
      if (message.addresses.length <= FULL_MESH_NODES) mesh?.connectTo(node.core.membership.nodes);
      return;
    case "survey":
      return void survey.measure(message.nodes).then((ms) =>
        supervisor.send({ type: "roundTrips", ms })
      );
    case "start":
      return threads.forEach((thread) => thread.postMessage(message.plan));
    case "dead":
      return node.act(() => node.core.learnDeath(message.node, true));
    case "leave":
      return node.core.inform({ type: "leave" });
    case "ping":
      return void supervisor.send({ type: "pong" });
  }
}

async function setUp(setup: ProgramNodeSetup): Promise<void> {
  const { id, nodes, ranks, thread, spins, timeoutMs, secret, listen } = setup;
  if (nodes > 1) {
    const { startMesh } = await import("../transport/host_mesh.ts");
    mesh = await startMesh(id, { secret, listen });
  }
  const seats = new Threads(id, ranks.length, {
    frame: (frame) => node.act(() => node.core.fromActor(frame)),
    ended: (from, reason) => {
      node.act(() => node.core.actorDied(from));
      supervisor.send({ type: "report", from, report: { type: "lost", reason } });
    },
  });
  node = new LiveNode({
    id,
    nodes: Array.from({ length: nodes }, (_, other) => other),
    timeoutMs,
    partitions: thread.settings.partitions,
    mesh,
    deliver: (frame) => seats.deliver(frame),
    event: (event) => {
      if (event.type === "report" && nodeOf(event.from) !== id) {
        return survey.receive(nodeOf(event.from), event.report);
      }
      // The thread will exit, but the others need not wait for that.
      const isLost = event.type === "report" && (event.report as RankReport).type === "lost";
      if (isLost) node.core.actorDied(event.from);
      supervisor.send(event);
    },
  });
  survey = new Survey(
    (other, message) => node.act(() => node.core.tell([other], message)),
    timeoutMs,
  );
  const entry = new URL("./rank_thread.ts", import.meta.url);
  threads = ranks.map((rank, at) => {
    const prefix = setup.tagOutput ? `[${rank}] ` : "";
    node.core.addActor(actorId(id, at + 1));
    return seats.start(entry, actorId(id, at + 1), { setup: thread, spins, prefix });
  });
  process.once("SIGTERM", leave);
  supervisor.send({ type: "ready", addresses: mesh?.addresses ?? [] });
}

/** The ranks get a moment to save their work, and the other nodes a goodbye. */
function leave(): void {
  process.on("SIGTERM", () => {});
  node.core.inform({ type: "leave" });
  setTimeout(async () => {
    node.act(() => node.core.leave());
    await node.settle(200);
    exit(143);
  }, LEAVE_GRACE_MS);
}
