/**
 * The entry point of a sandbox's process. It runs actors on threads, as a node does, and passes on
 * what they and their node say to each other. It runs none of the job's code, so that it can always
 * end the process.
 */
import process from "node:process";
import { countTraffic } from "../node/garbage.ts";
import { connectToParent, exit, shieldProcess } from "../process/parent.ts";
import type { Loan } from "../threads/actor_host.ts";
import { ThreadHost } from "../threads/thread_host.ts";
import { readRecord, sendFrame, sendMessage, type ToSandbox } from "./protocol.ts";

let threads: ThreadHost<unknown>;
const questions = new Map<number, { loans: Loan[]; answered(): void }>();
let lastId = 0;

const node = connectToParent((record) => {
  countTraffic(record.length);
  readRecord(record, (frame) => threads.deliver(frame), receive);
});
node.closed.then(() => exit());
// A host that is told to leave gives its actors time to save. Their node then ends this process.
process.on("SIGTERM", () => {});

function receive(message: ToSandbox): void {
  switch (message.type) {
    case "open":
      return open(message);
    case "start":
      return threads.start(message.actor, message.setup, message.extras);
    case "end":
      return threads.end(message.actor);
    case "loan":
      return void serveLoan(message);
    case "answered":
      questions.get(message.id)!.answered();
      questions.delete(message.id);
  }
}

function open({ threads: options, withheld = [], libc }: ToSandbox & { type: "open" }): void {
  shieldProcess(libc?.path);
  if (libc?.mustRevoke) {
    // No code of the job's has been loaded yet, and its threads start with what is left after this.
    const { state } = Deno.permissions.revokeSync({ name: "ffi", path: libc.path });
    if (state === "granted") throw new Error("The sandbox wrongly has access to the C library");
  }
  for (const name of withheld as Deno.PermissionName[]) {
    if (Deno.permissions.querySync({ name }).state === "granted") {
      throw new Error(`The sandbox wrongly has ${name} access`);
    }
  }
  threads = new ThreadHost(options, {
    frame: (frame) => {
      countTraffic(frame.body.length);
      sendFrame(node, frame);
    },
    ended: (actor, reason) => sendMessage(node, { type: "ended", actor, reason }),
    stalled: (actor, contents) => sendMessage(node, { type: "stalled", actor, contents }),
    asked: (actor, question, loans) =>
      new Promise((answered) => {
        questions.set(++lastId, { loans, answered });
        const lengths = loans.map(({ length }) => length);
        sendMessage(node, { type: "asked", actor, id: lastId, question, lengths });
      }),
  });
}

async function serveLoan({ id, loan, offset, bytes }: ToSandbox & { type: "loan" }): Promise<void> {
  const lent = questions.get(id)!.loans[loan];
  const piece = await (bytes === undefined ? lent.read(offset) : lent.write(bytes, offset));
  countTraffic(piece?.length ?? 0);
  sendMessage(node, { type: "piece", bytes: piece ?? undefined });
}
