/** A node process's end of the channel to its supervisor. */
import process from "node:process";
import { fromBytes, toBytes } from "../wire/codec.ts";
import { LEAVE_GRACE_MS } from "../wire/limits.ts";

export class Supervised<In, Out> {
  constructor(receive: (message: In) => void, orphaned: () => void = () => exit()) {
    process.on("message", (bytes: Uint8Array) => receive(fromBytes(bytes) as In));
    process.on("disconnect", () => {
      setTimeout(exit, LEAVE_GRACE_MS);
      orphaned();
    });
    // Ctrl-C reaches the whole process group, and it is for the supervisor to say what it means.
    process.on("SIGINT", () => {});
  }

  send(message: Out): Promise<void> {
    if (!process.connected) return Promise.resolve();
    return new Promise((resolve) => process.send!(toBytes(message), () => resolve()));
  }
}

/** Ends the process, even while one of its threads is in an endless loop. */
export function exit(status = 0): void {
  Deno.exit(status);
}
