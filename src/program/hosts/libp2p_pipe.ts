/** Pipes between supervisors, over libp2p. */
import { BroadcastChannel as NodeChannel } from "node:worker_threads";
import type { Connection, Stream } from "@libp2p/interface";
import { type ListenConfig, startMesh } from "../../transport/libp2p/host_mesh.ts";
import { close, openStream } from "../../transport/libp2p/streams.ts";
import type { Mesh } from "../../transport/libp2p/mesh.ts";
import { DIAL_TIMEOUT_MS } from "../../wire/limits.ts";
import { Pipe } from "../../runtime/hosts/pipe.ts";

const PROTOCOL = "/skein/supervisor/1";

// A supervisor may run in its caller's process, which must be able to end. The lock of libp2p's
// peer store opens a channel that it never closes, and calls `unref`, which Deno's global class
// lacks.
Object(BroadcastChannel.prototype).unref ??= NodeChannel.prototype.unref;

export function pipeOn<In, Out>(stream: Stream, connection: Connection): Pipe<In, Out> {
  const pipe = new Pipe<In, Out>({
    write: (bytes) => stream.writeStatus !== "writable" || stream.send(bytes),
    close: () => {
      const signal = AbortSignal.timeout(DIAL_TIMEOUT_MS);
      stream.close({ signal }).catch(() => {}).then(() => close({ connection }));
    },
  });
  stream.addEventListener("message", ({ data }) => pipe.feed(data.subarray()));
  stream.addEventListener("drain", () => pipe.onDrain());
  const end = (): void => pipe.close("its connection closed");
  for (const name of ["close", "remoteCloseWrite"] as const) stream.addEventListener(name, end);
  connection.addEventListener("close", end);
  return pipe;
}

/** Accepts pipes from whoever knows the secret in `config`. */
export async function listenForPipes<In, Out>(
  config: ListenConfig,
  accept: (pipe: Pipe<In, Out>) => void,
): Promise<Mesh> {
  const mesh = await startMesh(0, config);
  await mesh.stack.handle(PROTOCOL, (stream, connection) => accept(pipeOn(stream, connection)));
  return mesh;
}

export async function dialPipe<In, Out>(mesh: Mesh, addresses: string[]): Promise<Pipe<In, Out>> {
  const { stream, connection } = await openStream(mesh.stack, addresses, PROTOCOL);
  return pipeOn(stream, connection);
}
