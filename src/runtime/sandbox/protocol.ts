/** What a node and its sandbox say to each other: frames of actors, and these messages. */
import { viewOf } from "../../wire/bytes.ts";
import { fromBytes, toPieces } from "../../wire/codec.ts";
import { decodeFrames, type Frame, HEADER_BYTES, writeHeader } from "../../wire/frame.ts";
import type { ActorId } from "../../wire/ids.ts";
import type { RecordSocket } from "../process/record_socket.ts";
import type { ActorExtras } from "../threads/actor_host.ts";
import type { ThreadHostOptions } from "../threads/thread_host.ts";
import type { Confinement } from "./permissions.ts";

export type ToSandbox =
  | { type: "open"; threads: ThreadHostOptions } & Partial<Pick<Confinement, "withheld" | "libc">>
  | { type: "start"; actor: ActorId; setup: unknown; extras?: ActorExtras }
  | { type: "end"; actor: ActorId }
  /** Reads or writes a piece of a question's loan. Either is answered with a "piece". */
  | { type: "loan"; id: number; loan: number; offset: number; bytes?: Uint8Array }
  | { type: "answered"; id: number };

export type FromSandbox =
  | { type: "ended"; actor: ActorId; reason: string }
  | { type: "stalled"; actor: ActorId; contents?: Uint8Array }
  | { type: "asked"; actor: ActorId; id: number; question: unknown; lengths: number[] }
  | { type: "piece"; bytes?: Uint8Array };

/**
 * A record's first word says what follows. With the record's length it makes eight bytes, so that a
 * frame's body is aligned: the engine would otherwise copy it to shared memory a byte at a time.
 */
const FRAME = Uint8Array.of(0, 0, 0, 0);
const MESSAGE = Uint8Array.of(1, 0, 0, 0);
const header = new Uint8Array(HEADER_BYTES);
const headerView = viewOf(header);

export function sendFrame(socket: RecordSocket | undefined, frame: Frame): void {
  writeHeader(headerView, 0, frame);
  socket?.send([FRAME, header, frame.body]);
}

export function sendMessage(
  socket: RecordSocket | undefined,
  message: ToSandbox | FromSandbox,
): void {
  socket?.send([MESSAGE, ...toPieces(message)]);
}

export function readRecord<Message>(
  record: Uint8Array,
  onFrame: (frame: Frame) => void,
  onMessage: (message: Message) => void,
): void {
  if (record[0] === FRAME[0]) decodeFrames(record.subarray(FRAME.length)).forEach(onFrame);
  else onMessage(fromBytes(record.subarray(MESSAGE.length)) as Message);
}
