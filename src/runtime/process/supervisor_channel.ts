/** A node process's end of the channel to its supervisor. */
import process from "node:process";
import { fromBytes, toBytes } from "../../wire/codec.ts";
import { LEAVE_GRACE_MS } from "../../wire/limits.ts";
import { onStatusSignal, takeDebugSignal } from "./user_signals.ts";

const PARENT_CHECK_MS = 2000;

export class SupervisorChannel<In, Out> {
  constructor(receive: (message: In) => void, orphaned: () => void = () => exit()) {
    process.on("message", (bytes: Uint8Array) => receive(fromBytes(bytes) as In));
    const lose = (): void => {
      clearInterval(watch);
      process.off("disconnect", lose);
      setTimeout(exit, LEAVE_GRACE_MS);
      orphaned();
    };
    process.on("disconnect", lose);
    // Deno emits no "disconnect" if the parent dies with a message unread, so poll the parent's id
    // too.
    const parent = process.ppid;
    const watch = setInterval(() => process.ppid !== parent && lose(), PARENT_CHECK_MS);
    // A terminal sends these signals to the whole process group. Only the supervisor acts on them.
    process.on("SIGINT", () => {}).on("SIGHUP", () => {});
    onStatusSignal(() => {});
    takeDebugSignal();
  }

  send(message: Out): Promise<void> {
    if (!process.connected) return Promise.resolve();
    return new Promise((resolve) => process.send!(toBytes(message), () => resolve()));
  }
}

/** Ends the process, even while one of its threads is in an endless loop. */
export function exit(status = 0): void {
  process.exit(status);
}
