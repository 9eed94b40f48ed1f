/** Where a pool's node runs its master and workers: on its own threads, or in sandboxes. */
import { ownFile } from "../../runtime/process/entry_points.ts";
import { checkRoomForThreads } from "../../runtime/process/open_files.ts";
import type { Output } from "../../runtime/process/stdio.ts";
import { sandboxEntry, sandboxForEach, SandboxHost } from "../../runtime/sandbox/sandbox_host.ts";
import { sharedBlobs, ThreadHost } from "../../runtime/threads/thread_host.ts";
import type { NodeId } from "../../wire/ids.ts";
import { ASSUMED_OVERSUBSCRIPTION } from "../../wire/limits.ts";
import { INHERITED } from "../blobs/host_files.ts";
import { TAG_VARIABLE } from "../children/tags.ts";
import { isTimedByNode, runsInWorker } from "../kinds.ts";
import { type Manifest, MASTER_THREAD } from "../protocol.ts";
import { roomOfTask } from "../resources/fit.ts";
import { endIdleThreads, takeIdleThread } from "./idle_threads.ts";
import type { LiveMemberOptions } from "./live_member.ts";
import { blobsFor } from "./local_actors.ts";
import type { NodeStart } from "./messages.ts";

/** Does beforehand what takes long, since after joining a pause could be mistaken for this node's death. */
export async function prepareActorHost(
  node: NodeId,
  { manifest: known, grants, module, profile, mostWorkers, isolates, childTag, lent }: NodeStart,
  outputOf: (manifest: Manifest) => Output | undefined,
): Promise<LiveMemberOptions["actorHost"]> {
  // Only a process of its own can end a task that has run for too long, or show its memory.
  const isIsolated = ({ spec }: Manifest): boolean =>
    isolates || isTimedByNode(spec) ||
    (runsInWorker(spec) && roomOfTask(spec, lent!).memoryBytes > 0);
  if (known === undefined || grants !== undefined || isIsolated(known)) endIdleThreads();
  else if (profile.workers > 0) {
    checkRoomForThreads(profile.workers, "workers");
    sharedBlobs(blobsFor(known, "worker", module === undefined));
  }
  const threads = {
    node,
    entry: grants === undefined ? ownFile("pool_thread").href : await sandboxEntry("pool_sandbox"),
    capacity: MASTER_THREAD + (mostWorkers ?? profile.workers),
    oversubscription: ASSUMED_OVERSUBSCRIPTION,
    stopsThreads: mostWorkers !== undefined,
  };
  return (events, manifest) => {
    const sandbox = {
      threads,
      grants,
      module,
      inherits: [INHERITED.readOnlyBlobsFd],
      // With its own tag, the sandbox dies with its node even while it is starting a process.
      env: childTag === undefined ? undefined : { [TAG_VARIABLE]: childTag },
      output: outputOf(manifest),
    };
    if (isIsolated(manifest)) return sandboxForEach(sandbox, events);
    return grants
      ? new SandboxHost(sandbox, events)
      : new ThreadHost(threads, events, takeIdleThread);
  };
}
