/** Where a pool's node runs its master and workers, and how they get the job's blobs. */
import { ownFile } from "../../runtime/process/entry_points.ts";
import { SandboxHost } from "../../runtime/sandbox/sandbox_host.ts";
import type { ActorEvents, ActorHost } from "../../runtime/threads/actor_host.ts";
import { unpackFiles } from "../../runtime/sandbox/private_folder.ts";
import {
  type SandboxConfig,
  type SandboxExtras,
  sandboxProcesses,
} from "../../runtime/sandbox/sandbox_process.ts";
import { type Extent, readExtent } from "../../runtime/storage/storage.ts";
import { ThreadHost } from "../../runtime/threads/thread_host.ts";
import { watchBuffer, WATCHED_BYTES } from "../../runtime/threads/watched_buffer.ts";
import { TAG_VARIABLE } from "../children/tags.ts";
import { plain } from "../../transport/native.ts";
import type { Output } from "../../runtime/process/stdio.ts";
import type { NodeId } from "../../wire/ids.ts";
import { ASSUMED_OVERSUBSCRIPTION } from "../../wire/limits.ts";
import { INHERITED } from "../blobs/host_files.ts";
import { takeIdleThread } from "./idle_threads.ts";
import { type BlobName, BLOBS_FOR, type Manifest, MASTER_THREAD } from "../protocol.ts";
import type { ActorSetup } from "../actor/start_actor.ts";

const loadedBlobs = new Map<BlobName, SharedArrayBuffer>();

/** Where the files that came with the job's code are. The starter's own actors need none. */
export function shippedFiles({ blobs }: Manifest): string | undefined {
  return blobs.code && unpackFiles(readExtent(INHERITED.blobs, blobs.code));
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

/** A sandbox's process reads its blobs from the host's file by itself. */
export function inSandboxes(
  config: SandboxConfig,
  manifest: Manifest,
  events: ActorEvents,
  output: Output,
): ActorHost<ActorSetup> {
  const extrasOf = ({ role, module, childTag }: ActorSetup): SandboxExtras => ({
    blobs: {
      fd: INHERITED.readOnlyBlobsFd,
      extents: extentsFor(manifest, role, module === undefined),
    },
    isWatched: role === "worker",
    // With its own tag, the sandbox dies with its node even while it is starting a process.
    env: childTag === undefined ? {} : { [TAG_VARIABLE]: childTag },
    output,
  });
  return new SandboxHost(sandboxProcesses(config, extrasOf), events);
}

export function onThreads(
  id: NodeId,
  workers: number,
  manifest: Manifest,
  events: ActorEvents,
): ActorHost<ActorSetup> {
  /** The buffer of the worker that is being started. */
  let watched: SharedArrayBuffer | undefined;
  return new ThreadHost(id, {
    entry: ownFile("pool_thread"),
    capacity: MASTER_THREAD + workers,
    oversubscription: ASSUMED_OVERSUBSCRIPTION,
    idleThread: takeIdleThread,
    shared({ role, module }) {
      watched = role === "worker" ? new SharedArrayBuffer(WATCHED_BYTES) : undefined;
      return { ...sharedBlobs(manifest, role, module === undefined), ...watched && { watched } };
    },
    started(actor, thread) {
      if (watched) {
        thread.on(
          "exit",
          watchBuffer(watched, (batch) => events.stalled?.(actor, batch)),
        );
      }
    },
  }, events);
}
