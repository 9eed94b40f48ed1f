/** Where a pool's node runs its master and workers, and how they get the job's blobs. */
import { ownFile } from "../../runtime/process/entry_points.ts";
import { type ActorHost, SandboxHost } from "../../runtime/sandbox/sandbox_host.ts";
import { unpackFiles } from "../../runtime/sandbox/private_folder.ts";
import {
  type SandboxBlobs,
  type SandboxConfig,
  sandboxProcesses,
} from "../../runtime/sandbox/sandbox_process.ts";
import { type Extent, readExtent } from "../../runtime/storage/storage.ts";
import { type ActorEvents, ThreadHost } from "../../runtime/threads/thread_host.ts";
import { plain } from "../../transport/native.ts";
import type { NodeId } from "../../wire/ids.ts";
import { ASSUMED_OVERSUBSCRIPTION } from "../../wire/limits.ts";
import { INHERITED } from "../blobs/host_files.ts";
import { takeIdleThread } from "./idle_threads.ts";
import { type BlobName, BLOBS_FOR, type Manifest, MASTER_THREAD } from "../protocol.ts";
import type { ActorSetup } from "../actor/start_actor.ts";

const loadedBlobs = new Map<BlobName, SharedArrayBuffer>();
let unpacked: { files: string | undefined } | undefined;

/** Tells shipped code where the files that came with it are. */
function withFiles(setup: ActorSetup, { blobs }: Manifest): ActorSetup {
  if (setup.module !== undefined) return setup;
  unpacked ??= { files: unpackFiles(readExtent(INHERITED.blobs, blobs.code!)) };
  return { ...setup, ...unpacked };
}

/** The blobs that a role needs. The starter's own actors import the module, and need no code. */
function extentsFor(
  manifest: Manifest,
  role: ActorSetup["role"],
  isShipped: boolean,
): [BlobName, Extent][] {
  return BLOBS_FOR[role].flatMap((name): [BlobName, Extent][] => {
    const blob = manifest.blobs[name];
    const isNeeded = blob !== undefined && (isShipped || name !== "code");
    return isNeeded ? [[name, { offset: blob.offset, length: blob.length }]] : [];
  });
}

/** Each blob is read once, and all threads share it. */
export function sharedBlobs(
  manifest: Manifest,
  role: ActorSetup["role"],
  isShipped: boolean,
): Record<string, SharedArrayBuffer> {
  return Object.fromEntries(
    extentsFor(manifest, role, isShipped).map(([name, { offset, length }]) => {
      if (!loadedBlobs.has(name)) {
        loadedBlobs.set(name, new SharedArrayBuffer(length));
        INHERITED.blobs.read(offset, plain(new Uint8Array(loadedBlobs.get(name)!)));
      }
      return [name, loadedBlobs.get(name)!];
    }),
  );
}

/** A guest's process reads its blobs from the host's file by itself. */
export function guestSeats(
  confinement: SandboxConfig,
  manifest: Manifest,
  events: ActorEvents,
): ActorHost<ActorSetup> {
  const blobsOf = ({ role, module }: ActorSetup): SandboxBlobs => ({
    fd: INHERITED.readOnlyBlobsFd,
    extents: extentsFor(manifest, role, module === undefined),
  });
  const guests = new SandboxHost(sandboxProcesses(confinement, blobsOf), events);
  return {
    start: (actor, setup) => guests.start(actor, withFiles(setup, manifest)),
    deliver: (frame) => guests.deliver(frame),
    end: (actor) => guests.end(actor),
  };
}

export function threadSeats(
  id: NodeId,
  workers: number,
  manifest: Manifest,
  events: ActorEvents,
): ActorHost<ActorSetup> {
  const threads = new ThreadHost(id, MASTER_THREAD + workers, events);
  return {
    start: (actor, setup) =>
      void threads.start(takeIdleThread() ?? ownFile("pool_thread"), actor, {
        setup: withFiles(setup, manifest),
        shared: sharedBlobs(manifest, setup.role, setup.module === undefined),
        oversubscription: ASSUMED_OVERSUBSCRIPTION,
        prefix: "",
      }),
    deliver: (frame) => threads.deliver(frame),
    // A thread that has crashed exits by itself.
    end() {},
  };
}
