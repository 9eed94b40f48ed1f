/**
 * Moves a job's blobs between nodes, on a libp2p stream of their own. The fetcher sends the numbers
 * of chunks, and the supplier answers each with the chunk, or with nothing if it lacks it. Both are
 * length-prefixed. Few requests are open at a time, so heartbeats never wait behind much data.
 */
import type { Connection, Stream } from "@libp2p/interface";
import { messageStreamToDuplex } from "@libp2p/utils";
import * as lp from "it-length-prefixed";
import { pipe } from "it-pipe";
import type { Mesh } from "../../transport/libp2p/mesh.ts";
import { NO_BYTES, viewOf } from "../../wire/bytes.ts";
import { JobFailedError } from "../../wire/errors.ts";
import { BLOB_CHUNK_BYTES, BLOB_REQUESTS, BLOB_STALL_MS } from "../../wire/limits.ts";
import type { JobBlobs } from "./job_blobs.ts";

const PROTOCOL = "/skein/blobs/1";
const REQUEST_BYTES = 4;

export function serveBlobs(mesh: Mesh, blobs: JobBlobs): Promise<void> {
  return mesh.stack.handle(PROTOCOL, (stream) => {
    const duplex = messageStreamToDuplex(stream);
    pipe(
      duplex.source,
      (bytes) => lp.decode(bytes, { maxDataLength: REQUEST_BYTES }),
      async function* (requests): AsyncGenerator<Uint8Array> {
        for await (const request of requests) yield blobs.read(request.getUint32(0)) ?? NO_BYTES;
      },
      (chunks) => lp.encode(chunks, { maxDataLength: BLOB_CHUNK_BYTES }),
      duplex.sink,
    ).catch((error) => stream.abort(error));
  });
}

/**
 * Asks the node at the other end for every missing chunk. A supplier that dies or stalls only ends
 * the call early. It rejects if a chunk does not match its hash, or cannot be stored.
 */
export async function fetchBlobs(connection: Connection, blobs: JobBlobs): Promise<void> {
  const wanted = [...blobs.missing];
  let stream: Stream | undefined;
  let stall: ReturnType<typeof setTimeout> | undefined;
  let asked = 0;
  const askForNext = (): void => {
    clearTimeout(stall);
    stall = setTimeout(() => stream!.abort(new Error("The supplier is silent")), BLOB_STALL_MS);
    if (asked === wanted.length) return;
    const request = new Uint8Array(REQUEST_BYTES);
    viewOf(request).setUint32(0, wanted[asked++]);
    stream!.send(lp.encode.single(request));
  };
  try {
    stream = await connection.newStream(PROTOCOL, { signal: AbortSignal.timeout(BLOB_STALL_MS) });
    const { source } = messageStreamToDuplex(stream);
    for (let open = 0; open < BLOB_REQUESTS; open++) askForNext();
    await pipe(
      source,
      (bytes) => lp.decode(bytes, { maxDataLength: BLOB_CHUNK_BYTES }),
      async (chunks) => {
        let answered = 0;
        for await (const chunk of chunks) {
          askForNext();
          if (chunk.length > 0 && !blobs.add(wanted[answered], chunk.subarray())) {
            throw new JobFailedError("A part of the job does not match its hash");
          }
          if (++answered === wanted.length) return;
        }
      },
    );
  } catch (error) {
    if (error instanceof JobFailedError) throw error;
  } finally {
    clearTimeout(stall);
    stream?.abort(new Error("Nothing more is wanted"));
  }
}
