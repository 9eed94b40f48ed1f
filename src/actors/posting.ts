/** Plain actor messaging on top of the mailbox, for Skein's own protocols. */
import { encode } from "../wire/codec.ts";
import { SkeinError } from "../wire/errors.ts";
import { type ActorId, ANY } from "../wire/ids.ts";
import type { Actor } from "./actor.ts";
import { type Envelope, peerOf, Receive, Send } from "./operations.ts";

const GONE = new SkeinError("GONE", "The actor is gone");

class OneWaySend extends Send {
  resolve!: () => void;

  reject(): void {
    this.resolve();
  }
}

/** Sends a value, or drops it if the receiver is gone. Throws if the value cannot be encoded. */
export function post(actor: Actor, context: number, to: ActorId, value: unknown): Promise<void> {
  const send = new OneWaySend(context, to, 0, encode(value));
  return new Promise((resolve) => {
    send.resolve = resolve;
    if (!actor.mailbox.isOpen(context) || actor.mailbox.send(send)) resolve();
  });
}

/** Opens a context, and hands each message to `handle` until the context is closed. */
export function listen(
  actor: Actor,
  context: number,
  handle: (value: unknown, from: ActorId, bytes: number) => void,
): void {
  const { mailbox } = actor;
  // The next receive is posted before this one has its payload, so that a large message from a
  // frozen sender holds up nobody. A later, smaller message may therefore overtake a large one.
  const fetch = (): void => {
    while (mailbox.peek(context, ANY, ANY) !== undefined) {
      mailbox.post(new HandlerReceive(context, ANY, ANY));
    }
  };
  class HandlerReceive extends Receive {
    resolve(value: unknown, { source, size }: Envelope): void {
      handle(value, source, size);
    }
    reject(): void {}
  }
  mailbox.open(context, {
    errorFor: (operation) => {
      const peer = peerOf(operation);
      return actor.isGone(peer) || actor.returned.has(peer) ? GONE : undefined;
    },
    arrived: fetch,
  });
  fetch();
}
