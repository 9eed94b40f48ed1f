// Joins a pool as many nodes at once. They share this process, since 64 processes would take 6 GiB.
import { WebWorkers } from "../../src/dashboard/web_workers.ts";
import { sha256 } from "../../src/runtime/storage/sha256.ts";
import { readInviteFile } from "../../src/runtime/storage/invite_file.ts";
import { LiveMember, newNodeId } from "../../src/pool/node/live_member.ts";
import { MemoryStorage } from "../../src/runtime/storage/storage.ts";
import { LOOPBACK } from "../../src/transport/address.ts";
import { startMesh } from "../../src/transport/libp2p/host_mesh.ts";

const storage = new MemoryStorage();

// The workers are those of a tab, whose page would serve their script.
globalThis.Worker = class extends Worker {
  constructor(_, options) {
    super(new URL("../../src/pool/actor/tab_worker.entry.ts", import.meta.url), options);
  }
};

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
    hashOf: sha256,
    actorHost: (events) => new WebWorkers(storage, events),
    event() {},
  }, addresses)
));
console.log(`admitted ${ids.length}`);
