/** Channels over libp2p. If a connection breaks, the end that dialled may dial again. */
import { setTimeout as sleep } from "node:timers/promises";
import { BroadcastChannel as NodeChannel } from "node:worker_threads";
import type { Mesh } from "../../transport/libp2p/mesh.ts";
import { RecordSplitter, toRecord } from "../../transport/libp2p/records.ts";
import { close, isRefusal, openStream, type PeerStream } from "../../transport/libp2p/streams.ts";
import { fromBytes } from "../../wire/codec.ts";
import { abortAfter } from "../../wire/deadline.ts";
import { orUndefined } from "../../wire/errors.ts";
import { CHANNEL_RESUME_MS, DIAL_TIMEOUT_MS } from "../../wire/limits.ts";
import { type Carrier, Channel, type Resumption } from "./channel.ts";

const PROTOCOL = "/skein/channel/1";
const REDIAL_MS = 100;
const BROKEN = "its connection closed";

// A supervisor may run in its caller's process, which must be able to end. The lock of libp2p's
// peer store opens a channel that it never closes, and calls `unref`, which Deno's global class
// lacks.
Object(BroadcastChannel.prototype).unref ??= NodeChannel.prototype.unref;

/** Accepts channels from whoever knows the mesh's secret. */
export function acceptChannels<In, Out>(
  mesh: Mesh,
  accept: (channel: Channel<In, Out>) => void,
  timeoutMs?: number,
): Promise<void> {
  const resumable = new Map<string | undefined, Channel<In, Out>>();
  const greet = (carrier: Carrier, { id, isResumed }: Resumption): Channel<In, Out> => {
    const known = resumable.get(id);
    const channel = known ?? new Channel<In, Out>(timeoutMs);
    channel.attach(carrier);
    if (known !== undefined) return known;
    if (isResumed) channel.close("it has come back too late");
    else accept(channel);
    if (id !== undefined) resumable.set(id, channel);
    channel.closed.then(() => resumable.delete(id));
    return channel;
  };
  return mesh.stack.handle(PROTOCOL, (stream, connection) => {
    let channel: Channel<In, Out> | undefined;
    let mayResume = false;
    const carrier: Carrier = carrierOn({ stream, connection }, (record) => {
      if (channel === undefined) {
        const greeting = Object(orUndefined(() => fromBytes(record))) as Resumption;
        mayResume = greeting.id !== undefined;
        channel = greet(carrier, greeting);
      }
      channel.receive(record);
    }, () => channel && broke(channel, carrier, mayResume));
  });
}

/** With `resumes`, the channel outlasts a broken connection, and so is slower to show a death. */
export async function dialChannel<In, Out>(
  mesh: Mesh,
  addresses: string[],
  { resumes, timeoutMs }: { resumes: boolean; timeoutMs?: number },
): Promise<Channel<In, Out>> {
  const first = await openStream(mesh.stack, addresses, PROTOCOL);
  const channel = new Channel<In, Out>(timeoutMs);
  const id = resumes ? crypto.randomUUID() : undefined;
  const use = (peerStream: PeerStream, isResumed: boolean): void => {
    const carrier: Carrier = carrierOn(peerStream, (record) => channel.receive(record), () => {
      if (broke(channel, carrier, resumes)) redial();
    });
    if (channel.isOpen) channel.attach(carrier, { id, isResumed });
    else carrier.close();
  };
  const redial = async (): Promise<void> => {
    while (channel.isOpen) {
      try {
        return use(await openStream(mesh.stack, addresses, PROTOCOL), true);
      } catch (error) {
        if (isRefusal(error)) channel.close(BROKEN);
        else await sleep(REDIAL_MS);
      }
    }
  };
  use(first, false);
  return channel;
}

/** Returns whether the channel now waits for another connection. */
function broke<In, Out>(channel: Channel<In, Out>, carrier: Carrier, mayResume: boolean): boolean {
  if (channel.carrier !== carrier || !channel.isOpen) return false;
  if (!mayResume) channel.close(BROKEN);
  else channel.awaitCarrier(CHANNEL_RESUME_MS, BROKEN);
  return mayResume;
}

function carrierOn(
  { stream, connection }: Omit<PeerStream, "isOutbound">,
  receive: (record: Uint8Array) => void,
  onEnd: () => void,
): Carrier {
  const records: Uint8Array[] = [];
  const splitter = new RecordSplitter((record) => records.push(record.subarray(4)));
  const end = (): void => {
    close({ connection });
    onEnd();
  };
  stream.addEventListener("message", ({ data }) => {
    try {
      splitter.push(data.subarray());
    } catch (error) {
      stream.abort(error as Error);
    }
    records.splice(0).forEach(receive);
  });
  for (const name of ["close", "remoteCloseWrite"] as const) stream.addEventListener(name, end);
  connection.addEventListener("close", end);
  return {
    write: (record) => stream.writeStatus === "writable" && stream.send(toRecord(record)),
    close: () =>
      abortAfter(DIAL_TIMEOUT_MS, (signal) => stream.close({ signal })).catch(() => {})
        .then(() => close({ connection })),
  };
}
