/**
 * The entry point of a sandbox's process. It imports no library, since it may have no access to
 * packages. The sandbox runs on a second thread, so that this one can always end the process.
 */
import { closeSync, readSync } from "node:fs";
import process from "node:process";
import { MessageChannel, Worker } from "node:worker_threads";
import { takeDebugSignal } from "../process/user_signals.ts";
import { watchBuffer, WATCHED_BYTES } from "../threads/watched_buffer.ts";
import type { SandboxBlobs } from "./sandbox_process.ts";

const MAX_READ_BYTES = 16 * 1024 * 1024;

let sandbox: Worker | undefined;
/**
 * A sandbox can poll a port of its own, but on Deno not `parentPort`. It is posted only buffers,
 * since Deno walks every element of a typed array that arrives at such a port.
 */
const { port1: toSandbox, port2: inbox } = new MessageChannel();

function postBlobs({ fd, extents }: SandboxBlobs): void {
  const blobs = extents.map(([name, { offset, length }]) => {
    const bytes = new Uint8Array(length);
    for (let at = 0; at < length;) {
      const piece = bytes.subarray(at, at + MAX_READ_BYTES);
      const count = readSync(fd, piece, 0, piece.length, offset + at);
      if (count === 0) throw new Error(`The job's ${name} is cut off`);
      at += count;
    }
    return [name, bytes.buffer] as const;
  });
  closeSync(fd);
  toSandbox.postMessage(Object.fromEntries(blobs), blobs.map(([, buffer]) => buffer));
}

process.on("message", (bytes: Uint8Array) => {
  if (sandbox !== undefined) {
    const { buffer } = new Uint8Array(bytes);
    return toSandbox.postMessage(buffer, [buffer]);
  }
  const { url, heapMb, withheld, libc, blobs, isWatched } = JSON.parse(
    new TextDecoder().decode(bytes),
  );
  takeDebugSignal(undefined, libc?.path);
  if (libc?.mustRevoke) {
    // No code of the job's has been loaded yet, and its thread starts with what is left after this.
    const { state } = Deno.permissions.revokeSync({ name: "ffi", path: libc.path });
    if (state === "granted") throw new Error("The sandbox wrongly has access to the C library");
  }
  for (const name of withheld) {
    if (Deno.permissions.querySync({ name }).state === "granted") {
      throw new Error(`The sandbox wrongly has ${name} access`);
    }
  }
  sandbox = new Worker(new URL(url), {
    workerData: inbox,
    transferList: [inbox],
    resourceLimits: { maxOldGenerationSizeMb: heapMb },
  });
  if (blobs !== undefined) postBlobs(blobs);
  if (isWatched) {
    const watched = new SharedArrayBuffer(WATCHED_BYTES);
    toSandbox.postMessage({ watched });
    // In a list, which tells it from the sandbox's own messages.
    watchBuffer(watched, (contents) => process.send!(contents ? [contents] : []));
  }
  sandbox.on("message", (bytes) => process.send!(bytes));
  sandbox.on(
    "error",
    (error) => console.error(`skein: a worker failed: ${String(error).slice(0, 200)}`),
  );
  sandbox.on("exit", (status) => process.exit(status));
});
process.on("disconnect", () => process.exit());
// Deno emits no "disconnect" if the parent dies with a message unread, so poll the parent's id too.
const parent = process.ppid;
setInterval(() => process.ppid !== parent && process.exit(), 1000);
// A terminal sends these signals to the whole process group. Only the supervisor acts on them.
for (const signal of ["SIGINT", "SIGTERM", "SIGHUP", "SIGUSR2"]) process.on(signal, () => {});
