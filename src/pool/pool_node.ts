/** The entry point of a process that is a member of a pool. */
import process from "node:process";
import { exit, Supervised } from "../runtime/supervised.ts";
import type { Invite } from "../transport/invite.ts";
import { messageOf } from "../wire/errors.ts";
import type { NodeId } from "../wire/ids.ts";
import { Member, type MemberEvent } from "./member.ts";
import type { JobSpec } from "./protocol.ts";

export type ToPoolNode =
  | {
    type: "found";
    spec: JobSpec;
    timeoutMs: number;
    door: { secret: Uint8Array; listen: string } | undefined;
    workers: number;
  }
  /** Loads libp2p while the first node is still starting. */
  | { type: "prepare" }
  | { type: "join"; invite: Invite; listen: string | undefined; workers: number }
  | { type: "dead"; node: NodeId }
  | { type: "stop" }
  | { type: "leave" };

export type FromPoolNode =
  | MemberEvent
  | { type: "ready"; id: NodeId; addresses: string[] }
  | { type: "failed"; message: string }
  | { type: "left" };

let member: Member | undefined;
let queue = Promise.resolve();

const supervisor: Supervised<ToPoolNode, FromPoolNode> = new Supervised((message) => {
  if (message.type === "leave") return void leave();
  queue = queue.then(() => handle(message)).catch((error) =>
    supervisor.send({ type: "failed", message: messageOf(error) })
  );
}, leave);
process.on("SIGTERM", leave);

async function handle(message: ToPoolNode): Promise<void> {
  const event = (event: MemberEvent): void => void supervisor.send(event);
  switch (message.type) {
    case "prepare":
      return void await import("../transport/mesh.ts");
    case "dead":
      return member?.confirmDead(message.node);
    case "stop":
      return member?.end({ status: "stopped" });
    case "found": {
      const { spec, timeoutMs, door, workers } = message;
      member = await Member.found(spec, timeoutMs, door, { workers, event });
      break;
    }
    case "join":
      member = await Member.join(message.invite, message.listen, {
        workers: message.workers,
        event,
      });
  }
  await supervisor.send({ type: "ready", id: member!.id, addresses: member!.addresses });
}

async function leave(): Promise<void> {
  await member?.leave();
  await supervisor.send({ type: "left" });
  exit();
}
