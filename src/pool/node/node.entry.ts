/** The entry point of a process that is a member of a pool. */
import { join } from "node:path";
import process from "node:process";
import { withTrafficCounted } from "../../runtime/node/garbage.ts";
import { ownFile } from "../../runtime/process/entry_points.ts";
import { exit, Parent } from "../../runtime/process/parent.ts";
import { type Output, STANDARD_OUTPUT } from "../../runtime/process/stdio.ts";
import { privateFolder, unpackFiles } from "../../runtime/sandbox/private_folder.ts";
import { TemporaryFile } from "../../runtime/storage/file_storage.ts";
import { sha256 } from "../../runtime/storage/sha256.ts";
import { readExtent } from "../../runtime/storage/storage.ts";
import { fromBytes } from "../../wire/codec.ts";
import type { TaskFile } from "../commands/command_result.ts";
import { writeTaskFile } from "../commands/scratch_folder.ts";
import { kindOf } from "../kinds.ts";
import { pythonWithRunner } from "../python/interpreter.ts";
import { planPython } from "../python/plan_python.ts";
import { TaskProcesses } from "./task_processes.ts";
import { startThread } from "../../runtime/threads/thread_host.ts";
import {
  LOOPBACK,
  relayOf,
  splitMultiaddr,
  toMultiaddr,
  withPort,
} from "../../transport/address.ts";
import type { ListenConfig } from "../../transport/libp2p/host_mesh.ts";
import type { Mesh } from "../../transport/libp2p/mesh.ts";
import { messageOf } from "../../wire/errors.ts";
import type { NodeId } from "../../wire/ids.ts";
import { LEAVE_GRACE_MS } from "../../wire/limits.ts";
import { ChunkCache } from "../blobs/chunk_cache.ts";
import { LiveMember, type LiveMemberOptions, newNodeId } from "./live_member.ts";
import type { FromPoolNode, NodeStart, ToPoolNode } from "./messages.ts";
import { INHERITED } from "../blobs/host_files.ts";
import { ResultLog } from "../results/result_log.ts";
import { joinRule } from "./join_rule.ts";
import { runPlanner } from "./run_planner.ts";
import { addIdleThread } from "./idle_threads.ts";
import { firstToAnswer, handshakeWith, REPLACEMENT_MS } from "../../runtime/hosts/tcp_probe.ts";
import type { Manifest } from "../protocol.ts";
import { prepareActorHost } from "./actor_hosts.ts";

let live: LiveMember | undefined;
let queue = Promise.resolve();
const processes = new TaskProcesses();
let graceMs = 0;
let shipped: Uint8Array | undefined;
let filesFolder: string | undefined;
/** That of the last "workers" message. */
let workersSerial = 0;
let saving: Promise<void> | undefined;

const supervisor: Parent<ToPoolNode, FromPoolNode> = new Parent((message) => {
  if (message.type === "leave") return void leave();
  if (message.type === "save") return void saveAndTell();
  queue = queue.then(() => handle(message)).catch(fail);
}, leave);
// The supervisor answers "saved" with "leave", which shows that it has read the checkpoints.
process.on("SIGTERM", () => saveAndTell().then(() => setTimeout(leave, LEAVE_GRACE_MS)));

async function handle(message: ToPoolNode): Promise<void> {
  if (message.type === "prepare") return void await import("../../transport/libp2p/host_mesh.ts");
  if (message.type === "plan") {
    processes.start(message.childTag);
    const { request, workers } = message;
    const isPython = kindOf(request.spec) === "python";
    const plan = isPython ? planPython : runPlanner;
    plan(request, INHERITED.blobs).then((planned) => supervisor.send(planned), fail);
    // A module's planner becomes the master's thread. Python is planned without one.
    if (workers === undefined) return;
    const threads = isPython ? 1 + Math.min(workers, 2) : Math.min(workers, 1);
    for (let count = 0; count < threads; count++) {
      addIdleThread(startThread(ownFile("pool_thread"), undefined));
    }
    return;
  }
  if (message.type === "start") return await start(message);
  if (live === undefined) return;
  const { node, member } = live;
  node.act(() => {
    if (message.type === "dead") node.core.declareDead(message.node, true);
    if (message.type === "sibling") member.healer.remember(message.addresses);
    if (message.type === "workers") {
      workersSerial = message.serial;
      member.setWorkers(message.count);
    }
    if (message.type === "order") member.command(message.order);
    if (message.type === "end") member.end(message.outcome);
  });
}

function fail(error: unknown): void {
  supervisor.send({ type: "failed", message: messageOf(error), exitCode: 1 });
}

function notice(text: string): void {
  supervisor.send({ type: "notice", text });
}

/** A joiner prints its tasks' output, and also sends it to the starter if that has asked for it. */
function taskOutput({ spec }: Manifest, isJoiner: boolean): Output | undefined {
  if (!isJoiner || !spec.forwardsOutput) return undefined;
  const forward = (stream: keyof Output) => (lines: Uint8Array): void => {
    STANDARD_OUTPUT[stream](lines);
    live?.node.act(() => live!.member.forwardOutput(stream, lines));
  };
  return { stdout: forward("stdout"), stderr: forward("stderr") };
}

async function start(message: NodeStart): Promise<void> {
  const { listenConfig, addresses, manifest, module, grants, profile, childTag } = message;
  const id = newNodeId();
  if (childTag !== undefined) processes.start(childTag);
  graceMs = message.graceMs;
  const actorHost = await prepareActorHost(
    id,
    message,
    (job) => taskOutput(job, grants !== undefined),
  );
  const { mayBeAlone, patienceMs } = joinRule(manifest, profile);
  const goOnAlone = (error: unknown): undefined => {
    if (!mayBeAlone) throw error;
    notice(`carrying the job on alone, until other members are found. ${messageOf(error)}`);
  };
  const contact = addresses.length === 0
    ? undefined
    : await firstToAnswer(addresses, manifest ? patienceMs : REPLACEMENT_MS).catch(goOnAlone);
  const mesh = listenConfig && await open(id, listenConfig, message, contact ?? undefined);
  await supervisor.send({ type: "started", id, addresses: mesh?.addresses ?? [] });
  const options: LiveMemberOptions = {
    ...message,
    id,
    files: ({ blobs: { code } }) =>
      module === undefined && code
        ? unpackFiles(shipped ??= readExtent(INHERITED.blobs, code))
        : undefined,
    folder: module === undefined ? unpackGivenFiles : undefined,
    python: pythonWithRunner(message.python),
    processes,
    scratch: () => privateFolder("scratch"),
    notice,
    mesh,
    storage: INHERITED.blobs,
    hashOf: sha256,
    cache: new ChunkCache(),
    log: new ResultLog(withTrafficCounted(INHERITED.log)).scan(),
    openSpoolFile: () => withTrafficCounted(TemporaryFile.open()),
    actorHost,
    event: (event) =>
      void supervisor.send(event.type === "workers" ? { ...event, serial: workersSerial } : event),
  };
  if (contact) {
    const all = [...new Set([contact.address, ...addresses]).difference(new Set(mesh!.addresses))];
    const enter = (): Promise<LiveMember> => LiveMember.join(options, all);
    live = await handshakeWith(contact.address, enter).catch(goOnAlone);
  }
  live ??= LiveMember.found(options, manifest!);
  processes.limitMemory(live, message.lent!, notice);
}

/** They go where a sandbox may read them. */
function unpackGivenFiles({ blobs: { files } }: Manifest): string | undefined {
  if (files === undefined || filesFolder !== undefined) return filesFolder;
  const folder = join(privateFolder("files"), "given");
  for (const file of fromBytes(readExtent(INHERITED.blobs, files)) as TaskFile[]) {
    writeTaskFile(folder, file);
  }
  return filesFolder = folder;
}

/** By default a node listens on the interface by which it reached the pool, and uses its relay. */
async function open(
  id: NodeId,
  listenConfig: ListenConfig,
  { formerPort = 0, formerTabPort }: NodeStart,
  contact?: { address: string; localHost: string },
): Promise<Mesh> {
  const { startMesh } = await import("../../transport/libp2p/host_mesh.ts");
  const listen = listenConfig.listen ?? (contact ? toMultiaddr(contact.localHost) : LOOPBACK);
  const relay = listenConfig.relay ?? (contact && relayOf(contact.address));
  const asBefore = splitMultiaddr(listen).port === 0 ? withPort(listen, formerPort) : listen;
  const afresh = (): Promise<Mesh> => startMesh(id, { ...listenConfig, listen, relay });
  if (asBefore === listen && formerTabPort === undefined) return afresh();
  const former = { ...listenConfig, listen: asBefore, tabPort: formerTabPort, relay };
  return startMesh(id, former).catch(afresh);
}

function saveTasks(): Promise<void> {
  return saving ??= live?.saveTasks(graceMs) ?? Promise.resolve();
}

async function saveAndTell(): Promise<void> {
  await saveTasks();
  supervisor.send({ type: "saved" });
}

async function leave(): Promise<void> {
  await saveTasks();
  await live?.leave();
  exit();
}
