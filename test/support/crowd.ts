// Joins a pool as many nodes at once. They share this process, since 64 processes would take 6 GiB.
import { MessageChannel, Worker } from "node:worker_threads";
import { sha256 } from "../../src/runtime/storage/sha256.ts";
import { SandboxHost } from "../../src/runtime/sandbox/sandbox_host.ts";
import { readInviteFile } from "../../src/runtime/storage/invite_file.ts";
import { LiveMember, newNodeId } from "../../src/pool/node/live_member.ts";
import { MemoryStorage, readExtent } from "../../src/runtime/storage/storage.ts";
import { LOOPBACK } from "../../src/transport/address.ts";
import { startMesh } from "../../src/transport/libp2p/host_mesh.ts";

const storage = new MemoryStorage();
let manifest;

function startGuest({ message }) {
  // A worker polls its inbox, which on Deno cannot be `parentPort`.
  const { port1: toGuest, port2: inbox } = new MessageChannel();
  const entry = new URL("../../src/pool/actor/sandbox.entry.ts", import.meta.url);
  const worker = new Worker(entry, { workerData: inbox, transferList: [inbox] });
  worker.on("message", message);
  toGuest.postMessage({ code: readExtent(storage, manifest.blobs.code).buffer });
  return { post: (bytes) => toGuest.postMessage(bytes.buffer), kill: () => worker.terminate() };
}

const { secret, addresses } = readInviteFile(Deno.args[0]);
const ids = Array.from({ length: Number(Deno.args[1]) }, newNodeId);
const meshes = await Promise.all(ids.map((id) => startMesh(id, { secret, listen: LOOPBACK })));
await Promise.all(ids.map((id, at) =>
  LiveMember.join({
    id,
    mesh: meshes[at],
    profile: { name: "crowd", workers: 1, canLead: false },
    lost: [],
    storage,
    cache: { hash: sha256 },
    actorHost: (events) => new SandboxHost(startGuest, events),
    event: (event) => event.type === "ready" && (manifest = event.manifest),
  }, addresses)
));
console.log(`admitted ${ids.length}`);
