/** The entry point of a process that holds some of a program's ranks. */
import { availableParallelism } from "node:os";
import process from "node:process";
import { TlsNetwork } from "../transport/lanes/tls_network.ts";
import type { Mesh } from "../transport/libp2p/mesh.ts";
import { Silence } from "../wire/deadline.ts";
import { messageOf } from "../wire/errors.ts";
import type { Frame } from "../wire/frame.ts";
import { type ActorId, nodeOf, programOf } from "../wire/ids.ts";
import type { ToActor } from "../wire/messages.ts";
import { EXTRA_THREADS, heartbeatMs, ORPHAN_TIMEOUTS } from "../wire/limits.ts";
import { countTraffic } from "../runtime/node/garbage.ts";
import { LiveNode } from "../runtime/node/live_node.ts";
import type { NodeEvent } from "../runtime/node/io.ts";
import { ownFile } from "../runtime/process/entry_points.ts";
import { checkRoomForThreads } from "../runtime/process/open_files.ts";
import type { FromProgramNode, ProgramNodeSetup, Question, ToProgramNode } from "./protocol.ts";
import { programKey } from "./checkpoints/cache.ts";
import { CacheServer } from "./checkpoints/cache_server.ts";
import { laneRefusal, laneThresholdBytes } from "./lane_settings.ts";
import { SandboxLanes } from "./sandbox_lanes.ts";
import type { RankReport } from "./rank/rank.ts";
import type { RankOrder, RankQuestion, RankThreadSetup } from "./rank/run_rank.ts";
import { exit, Parent } from "../runtime/process/parent.ts";
import { rehearseRecovery } from "../runtime/node/rehearsal.ts";
import { rehearseRegularly } from "../runtime/node/rehearsal_timer.ts";
import { RttProbe } from "../runtime/node/rtt_probe.ts";
import { ThreadHost } from "../runtime/threads/thread_host.ts";
import type { ActorEvents, ActorHost } from "../runtime/threads/actor_host.ts";

/** Up to this many nodes all connect at the start, so that no recovery waits for a handshake. */
const FULL_MESH_NODES = 8;

let setup: ProgramNodeSetup;
let node: LiveNode;
let mesh: Mesh | undefined;
let lanes: TlsNetwork;
let rttProbe: RttProbe;
let actorHost: ActorHost<RankThreadSetup>;
let queue = Promise.resolve();
/** Only a node whose supervisor is on another host watches it. */
let silence: Silence | undefined;
const codes = new Map<string, Pick<RankThreadSetup, "code" | "files">>();
const sandboxLanes = new Map<ActorId, SandboxLanes>();
/**
 * The ranks that are running and not waiting for the supervisor, and so could finish without it.
 */
const independent = new Set<ActorId>();
/** The ranks that have neither been lost nor ended. One that has returned may still be sending. */
const present = new Set<ActorId>();
/** Those of them that have neither returned nor thrown. */
const running = new Set<ActorId>();
/** Set once this host has been asked to leave, or the program to stop. */
let leaveEvent: (ToActor & { type: "leave" }) | undefined;
/** Set after SIGTERM. */
let isLeaving = false;
let hasSaidGoodbye = false;
let spares = 0;
let isOnCluster = false;

const cache = new CacheServer({
  answer: (actor, answer) => order(answer, [actor]),
  notify: (key, text) => supervisor.send({ type: "notice", key, text }),
  holdsRunLock,
  failureTimeoutMs: () => setup.timeoutMs,
});

const supervisor: Parent<ToProgramNode, FromProgramNode> = new Parent(
  (message) => {
    silence?.heard();
    queue = queue.then(() => handle(message)).catch(fail);
  },
);

async function fail(error: unknown): Promise<void> {
  await supervisor.send({ type: "failed", message: messageOf(error) });
  exit(1);
}

/**
 * A supervisor locks its run on its own host. On the others the nodes do, for as long as they hear
 * from it: a run that has lost its supervisor may be resumed.
 */
function holdsRunLock(): boolean {
  return silence !== undefined && !isOnCluster && silence.ms < setup.timeoutMs;
}

function order(order: RankOrder, actors?: ActorId[]): void {
  node.core.inform({ type: "order", order }, actors);
}

function handle(message: ToProgramNode): Promise<void> | void {
  switch (message.type) {
    case "setup":
      return setUp(message);
    case "code":
      return import("../runtime/sandbox/private_folder.ts").then(({ unpackFiles }) => {
        codes.set(message.module, { code: message.code, files: unpackFiles(message.code) });
      });
    case "load":
      return load(message);
    case "connect":
      for (const [other, addresses] of message.addresses) mesh?.learn(other, addresses);
      node.start(2 * setup.timeoutMs);
      rehearseRegularly(() => rehearseRecovery(mesh === undefined));
      if (message.addresses.length > FULL_MESH_NODES) return;
      return mesh?.connectTo(node.core.membership.nodes);
    case "joined":
      return node.act(() => node.core.admit(message.node, message.addresses));
    case "start": {
      const { actors, initial } = message;
      for (const actor of actors) independent.add(actor);
      node.core.sendHistory(actors, [...initial.actors, ...initial.parents?.actors ?? []]);
      if (leaveEvent) node.core.inform(leaveEvent, actors);
      if (spares > 0) order({ spares }, actors);
      return order({ initial }, actors);
    }
    case "dismiss":
      return order({ isDismissed: true }, [message.actor]);
    case "answer":
      if (!node.core.membership.hasEnded(message.actor)) independent.add(message.actor);
      return order(message, [message.actor]);
    case "dead":
      return node.act(() => node.core.learnDeath(message.node, message.confirmed));
    case "dumpWaits":
      order({ isWaitDump: true });
      return void supervisor.send({ type: "dumpingWaits" });
    case "spares":
      return order({ spares: spares = message.spares });
    case "stop":
      return node.core.inform(leaveEvent = { type: "leave", isStopping: true });
    default: {
      const answering = Promise.resolve(answer(message)).then((value) =>
        void supervisor.send({ type: "done", id: message.id, value })
      );
      // Only "open" holds up the queue of messages, since later ones need the mesh that it starts.
      // Other questions may take as long as a timeout, so they are answered in the background.
      return message.type === "open" ? answering : void answering.catch(fail);
    }
  }
}

function load({ actor, prefix, setup: rank }: ToProgramNode & { type: "load" }): void {
  const { jobId, codeHash, argsHash, run } = rank.cache ?? {};
  isOnCluster ||= jobId !== undefined;
  if (codeHash !== undefined) cache.confine(programKey(codeHash, argsHash!), run!);
  node.core.addActor(actor);
  present.add(actor);
  running.add(actor);
  const own = {
    laneThresholdBytes: laneThresholdBytes(setup.lanes),
    isSandboxed: setup.grants !== undefined,
    env: setup.env,
  };
  if (own.isSandboxed) {
    sandboxLanes.set(actor, new SandboxLanes(actor, own.laneThresholdBytes, { toCore, toRank }));
  }
  actorHost.start(actor, { ...rank, ...codes.get(rank.module), ...own }, { prefix });
}

function toCore(frame: Frame): void {
  countTraffic(frame.body.length);
  node.act(() => node.core.fromActor(frame));
}

function toRank(frame: Frame): void {
  countTraffic(frame.body.length);
  actorHost.deliver(frame);
}

function answer(question: Question): unknown {
  switch (question.type) {
    case "open":
      return open();
    case "measureRtt":
      return rttProbe.measure(question.nodes);
    case "introduce": {
      const { secret, addresses } = question.introduction;
      setup.listenConfig.partnerSecrets!.push(secret);
      for (const [other, known] of addresses) mesh!.learn(other, known);
      return node.act(() => node.core.addPartners(addresses.map(([other]) => other)));
    }
    case "discard":
      return cache.discard(question.program, question.run, question.resumedRun);
    case "drain":
      node.act(() => node.core.catchUp());
      return node.awaitAcks(setup.timeoutMs);
  }
}

async function open(): Promise<string[]> {
  if (mesh === undefined) {
    const { startMesh } = await import("../transport/libp2p/host_mesh.ts");
    const { laneAddresses } = await import("../transport/lanes/addresses.ts");
    node.attach(mesh = await startMesh(setup.id, setup.listenConfig));
    lanes.addresses = laneAddresses(mesh, setup.listenConfig.listen);
  }
  return mesh.addresses;
}

async function setUp(message: ProgramNodeSetup): Promise<void> {
  const { id, timeoutMs } = setup = message;
  setup.listenConfig.partnerSecrets = [];
  const events: ActorEvents = {
    frame: (frame) => setup.grants ? sandboxLanes.get(frame.src)?.fromRank(frame) : toCore(frame),
    ended: (from, reason) => {
      independent.delete(from);
      sandboxLanes.get(from)?.close();
      sandboxLanes.delete(from);
      node.act(() => node.core.actorDied(from));
      node.act(() => node.core.lanes.release(from));
      supervisor.send({ type: "report", from, report: { type: "lost", reason } });
      supervisor.send({ type: "report", from, report: { type: "vacated" } });
      forget(from);
    },
    asked: (actor, asked, loans) => {
      const question = asked as RankQuestion;
      if (question.type !== "expose" || setup.grants) return cache.serve(actor, question, loans);
      node.act(() => node.core.expose(actor, question.context, question.array));
    },
  };
  actorHost = await hostRanks(events);
  lanes = new TlsNetwork((call) => node.act(call), laneRefusal(setup.lanes));
  node = new LiveNode({
    ...setup,
    program: programOf(id),
    lanes,
    deliver: (frame) => setup.grants ? sandboxLanes.get(frame.dst)?.fromCore(frame) : toRank(frame),
    event,
  });
  rttProbe = new RttProbe(
    (other, message) => node.act(() => node.core.sendReport([other], message)),
    timeoutMs,
  );
  process.once("SIGTERM", leave);
  if (!setup.isRemote) return;
  // A node that has lost its supervisor lets its ranks finish, and then exits by itself.
  silence = new Silence(heartbeatMs(timeoutMs), (silentMs) => {
    if (silentMs > ORPHAN_TIMEOUTS * timeoutMs && independent.size === 0) exit(1);
    cache.updateLock();
  });
}

function event(event: NodeEvent): void {
  if (event.type === "report") {
    if (nodeOf(event.from) !== setup.id) return rttProbe.receive(nodeOf(event.from), event.report);
    const { type } = event.report as RankReport;
    if (type === "request" || type === "returned" || type === "threw") {
      independent.delete(event.from);
    }
    if (type === "returned" || type === "threw") running.delete(event.from);
    // Announce the end now, so that other ranks need not wait for the thread to exit.
    if (type === "lost") node.core.actorDied(event.from);
    if (type === "vacating") node.core.vacate(event.from);
    if (type === "lost" || type === "vacating") queueMicrotask(() => forget(event.from));
  }
  supervisor.send(event);
  exitIfExpelled();
}

/** An expelled node never gets another rank, so it exits once its own have ended. */
function exitIfExpelled(): void {
  if (!node.core.isExpelled || running.size > 0) return;
  // The supervisor must have the cause before it sees the exit.
  cache.flushed().then(() => supervisor.send({ type: "expelled" })).then(() => exit(1));
}

function forget(actor: ActorId): void {
  cache.forget(actor);
  running.delete(actor);
  exitIfExpelled();
  // A host whose ranks have all handed over need not sit out its grace period.
  if (present.delete(actor) && present.size === 0 && isLeaving) cache.flushed().then(sayGoodbye);
}

async function hostRanks(events: ActorEvents): Promise<ActorHost<RankThreadSetup>> {
  const { id, slots, busyThreads, grants, isCompiled } = setup;
  const oversubscription = busyThreads / availableParallelism();
  const threads = { node: id, capacity: slots + EXTRA_THREADS, oversubscription };
  checkRoomForThreads(slots, "ranks");
  if (grants === undefined) {
    return new ThreadHost({ ...threads, entry: ownFile("rank_thread").href }, events);
  }
  const { SandboxHost, sandboxEntry } = await import("../runtime/sandbox/sandbox_host.ts");
  const entry = await sandboxEntry("rank_sandbox");
  // Messages to other nodes also keep the sandbox's main thread busy.
  if (setup.nodes.length > 1) threads.oversubscription += 1 / availableParallelism();
  return new SandboxHost({ threads: { ...threads, entry }, grants, isCompiled }, events);
}

/** On SIGTERM, gives the ranks the grace period to save their work. */
function leave(): void {
  process.on("SIGTERM", () => {});
  isLeaving = true;
  supervisor.send({ type: "leaving" });
  node.core.inform(leaveEvent ??= { type: "leave" });
  setTimeout(sayGoodbye, present.size === 0 ? 0 : setup.graceMs);
}

/** Tells the other nodes that this one ends, and exits. */
async function sayGoodbye(): Promise<void> {
  if (hasSaidGoodbye) return;
  hasSaidGoodbye = true;
  node.act(() => node.core.leave());
  await node.awaitAcks(200);
  exit(143);
}
