/** The entry point of a process that is a member of a pool. */
import process from "node:process";
import { ownFile } from "../runtime/own_files.ts";
import { exit, Supervised } from "../runtime/supervised.ts";
import { type SeatEvents, startThread, Threads } from "../runtime/threads.ts";
import {
  isRelayed,
  LOOPBACK,
  splitMultiaddr,
  toMultiaddr,
  withPort,
} from "../transport/address.ts";
import type { Door } from "../transport/host_mesh.ts";
import type { Mesh } from "../transport/mesh.ts";
import { plain } from "../transport/native.ts";
import type { Extent } from "../runtime/storage.ts";
import { messageOf } from "../wire/errors.ts";
import type { NodeId } from "../wire/ids.ts";
import { SOME_CROWDING } from "../wire/limits.ts";
import { DISK_STORE } from "./disk_store.ts";
import { Guests, type Seats } from "../runtime/shipping/guests.ts";
import { LiveMember, type LiveMemberOptions, newNodeId, profileIn } from "./live_member.ts";
import type { MemberEvent, MemberSetup } from "./member_types.ts";
import { INHERITED } from "./host_files.ts";
import type { Planned, PlanRequest } from "./planner.ts";
import { ResultLog } from "./result_log.ts";
import { runPlanner } from "./run_planner.ts";
import { addIdleThread, endIdleThreads, takeIdleThread } from "./idle_threads.ts";
import { firstToAnswer, refusalFrom } from "../runtime/hosts/probe.ts";
import {
  type BlobName,
  BLOBS_FOR,
  type JobOutcome,
  type Manifest,
  MASTER_SEAT,
  type Order,
} from "./protocol.ts";
import { type Confinement, type GuestBlobs, guestProcesses } from "../runtime/shipping/sandbox.ts";
import type { SeatSetup } from "./seat.ts";

export interface NodeStart extends Omit<MemberSetup, "id" | "manifest" | "module"> {
  type: "start";
  manifest?: Manifest;
  /** Missing if nobody can join, in which case libp2p is not loaded. */
  door?: Door;
  /** The port that this node's predecessor had. Others may still be trying it. */
  formerPort?: number;
  confinement: Confinement;
  /** Gives each of the starter's actors a process of its own, as shipped code always has. */
  isolates: boolean;
  /** Where to join. If nobody is there and the job is known, the node carries it on alone. */
  addresses: string[];
}

export type ToPoolNode =
  | NodeStart
  | { type: "plan"; request: PlanRequest; hasWorkers: boolean }
  /** Loads libp2p while the job is still being evaluated. */
  | { type: "prepare" }
  | { type: "dead"; node: NodeId }
  | { type: "sibling"; addresses: string[] }
  | { type: "order"; order: Order }
  | { type: "end"; outcome: JobOutcome }
  | { type: "leave" };

export type FromPoolNode = MemberEvent | Planned | {
  type: "started";
  id: NodeId;
  addresses: string[];
};

let live: LiveMember | undefined;
let queue = Promise.resolve();
const loadedBlobs = new Map<BlobName, SharedArrayBuffer>();

const supervisor: Supervised<ToPoolNode, FromPoolNode> = new Supervised((message) => {
  if (message.type === "leave") return void leave();
  queue = queue.then(() => handle(message)).catch(fail);
}, leave);
process.on("SIGTERM", leave);

async function handle(message: ToPoolNode): Promise<void> {
  if (message.type === "prepare") return void await import("../transport/host_mesh.ts");
  if (message.type === "plan") {
    const planning = runPlanner(message.request, INHERITED.blobs);
    planning.then((planned) => supervisor.send(planned), fail);
    if (message.hasWorkers) addIdleThread(startThread(ownFile("pool_thread"), undefined));
    return;
  }
  if (message.type === "start") return await start(message);
  if (live === undefined) return;
  const { node, member } = live;
  node.act(() => {
    if (message.type === "dead") node.core.declareDead(message.node, true);
    if (message.type === "sibling") member.hearOf(message.addresses);
    if (message.type === "order") member.order(message.order);
    if (message.type === "end") member.end(message.outcome);
  });
}

function fail(error: unknown): void {
  supervisor.send({ type: "failed", message: messageOf(error), exitCode: 1 });
}

async function start(message: NodeStart): Promise<void> {
  const { door, addresses, manifest, confinement, profile } = message;
  const id = newNodeId();
  const hasThreads = "module" in confinement && manifest!.spec.taskTimeoutMs === undefined &&
    !message.isolates;
  // Reading large data takes a while, and no other node is waiting for this one's heartbeat yet.
  if (hasThreads && profile.workers > 0) sharedBlobs(manifest!, "worker");
  if (!hasThreads) endIdleThreads();
  const mayBeAlone = manifest !== undefined && profileIn(manifest, profile).canLead;
  // A node that cannot lead must wait for the one that can to be replaced.
  const patienceMs = mayBeAlone ? 0 : manifest?.timeoutMs;
  const contact = addresses.length === 0
    ? undefined
    : await firstToAnswer(addresses, patienceMs).catch((error) => {
      if (!mayBeAlone) throw error;
    });
  const mesh = door && await open(id, door, message.formerPort, contact ?? undefined);
  await supervisor.send({ type: "started", id, addresses: mesh?.addresses ?? [] });
  const options: LiveMemberOptions = {
    ...message,
    id,
    module: "module" in confinement ? confinement.module : undefined,
    mesh,
    storage: INHERITED.blobs,
    cache: DISK_STORE,
    log: new ResultLog(INHERITED.log).scan(),
    seats: (events, manifest) =>
      hasThreads
        ? threadSeats(id, profile.workers, manifest, events)
        : guestSeats(confinement, manifest, events),
    event: (event) => void supervisor.send(event),
  };
  if (contact) {
    const own = new Set(mesh!.addresses);
    const all = [...new Set([contact.address, ...addresses])].filter((address) =>
      !own.has(address)
    );
    live = await LiveMember.join(options, all).catch((error) => {
      if (mayBeAlone) return undefined;
      throw refusalFrom(contact.address, error);
    });
  }
  live ??= LiveMember.found(options, manifest!);
}

/** By default a node listens on the interface by which it reached the pool, and uses its relay. */
async function open(
  id: NodeId,
  door: Door,
  formerPort = 0,
  contact?: { address: string; localHost: string },
): Promise<Mesh> {
  const { startMesh } = await import("../transport/host_mesh.ts");
  const listen = door.listen ?? (contact ? toMultiaddr(contact.localHost) : LOOPBACK);
  const relay = door.relay ??
    (contact && isRelayed(contact.address) ? contact.address.split("/p2p/")[0] : undefined);
  if (formerPort === 0 || splitMultiaddr(listen).port !== 0) {
    return startMesh(id, { ...door, listen, relay });
  }
  return startMesh(id, { ...door, listen: withPort(listen, formerPort), relay }).catch(() =>
    startMesh(id, { ...door, listen, relay })
  );
}

/** The blobs that a role needs. The starter's own actors import the module, and need no code. */
function extentsFor(
  manifest: Manifest,
  role: SeatSetup["role"],
  isShipped: boolean,
): [BlobName, Extent][] {
  return BLOBS_FOR[role].flatMap((name): [BlobName, Extent][] => {
    const blob = manifest.blobs[name];
    const isNeeded = blob !== undefined && (isShipped || name !== "code");
    return isNeeded ? [[name, { offset: blob.offset, length: blob.length }]] : [];
  });
}

/** Each blob is read once, and all threads share it. */
function sharedBlobs(
  manifest: Manifest,
  role: SeatSetup["role"],
): Record<string, SharedArrayBuffer> {
  return Object.fromEntries(
    extentsFor(manifest, role, false).map(([name, { offset, length }]) => {
      if (!loadedBlobs.has(name)) {
        loadedBlobs.set(name, new SharedArrayBuffer(length));
        INHERITED.blobs.read(offset, plain(new Uint8Array(loadedBlobs.get(name)!)));
      }
      return [name, loadedBlobs.get(name)!];
    }),
  );
}

/** A guest's process reads its blobs from the host's file by itself. */
function guestSeats(
  confinement: Confinement,
  manifest: Manifest,
  events: SeatEvents,
): Seats<SeatSetup> {
  const blobsOf = ({ role }: SeatSetup): GuestBlobs => ({
    fd: INHERITED.readOnlyBlobsFd,
    extents: extentsFor(manifest, role, !("module" in confinement)),
  });
  return new Guests(guestProcesses(confinement, blobsOf), events);
}

function threadSeats(
  id: NodeId,
  workers: number,
  manifest: Manifest,
  events: SeatEvents,
): Seats<SeatSetup> {
  const threads = new Threads(id, MASTER_SEAT + workers, events);
  const entry = ownFile("pool_thread");
  return {
    start: (actor, setup) =>
      void threads.start(takeIdleThread() ?? entry, actor, {
        setup,
        shared: sharedBlobs(manifest, setup.role),
        crowding: SOME_CROWDING,
        prefix: "",
      }),
    deliver: (frame) => threads.deliver(frame),
    // A thread that has crashed exits by itself.
    end() {},
  };
}

async function leave(): Promise<void> {
  await live?.leave();
  exit();
}
