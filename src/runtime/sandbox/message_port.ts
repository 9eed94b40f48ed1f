import type { Endpoint } from "../../transport/endpoint.ts";
import { encodeFrame } from "../../wire/frame.ts";
import type { ActorId } from "../../wire/ids.ts";

/** The first thing that a guest is posted. */
export interface SandboxSetup<T> {
  id: ActorId;
  setup: T;
}

/** The port of an actor that shares no memory with its node. */
export function messageEndpoint(channel: { postMessage(bytes: Uint8Array): void }): Endpoint {
  return {
    // Its own copy, since posting a view would post all of the buffer behind it.
    send: (frame) => (channel.postMessage(encodeFrame(frame).slice()), true),
    poll() {},
    drain() {},
    forget() {},
    expect() {},
    flushed: () => Promise.resolve(),
  };
}
