/**
 * Makes TLS 1.3 sessions in which both ends prove that they have one pre-shared key. There are no
 * certificates, and the session's keys also depend on a fresh Diffie-Hellman exchange.
 */
import { cString, system, wouldBlock } from "./system.ts";

const SSL_CTRL_MODE = 33;
const SSL_CTRL_SET_READ_AHEAD = 41;
const SSL_CTRL_SET_SESS_CACHE_MODE = 44;
const SSL_CTRL_SET_MIN_PROTO_VERSION = 123;
const SSL_MODE_ACCEPT_MOVING_WRITE_BUFFER = 2n;
const TLS1_3_VERSION = 0x304n;
const SSL_VERIFY_PEER = 1;
const BIO_NOCLOSE = 0;
const BIO_C_SET_BUFF_SIZE = 117;
const WRITE_BUFFER = 1;
/** Several records go in one system call. */
const READ_BUFFER_BYTES = 131_072n;
const WRITE_BUFFER_BYTES = 69_632n;

/** What a session proves itself with. The caller names a key, and the listener looks it up. */
export type Proof =
  | { name: string; key: Uint8Array }
  | { keyFor(name: string): Uint8Array | undefined };

export class TlsContext {
  private readonly context: Deno.PointerValue;
  /** The proof of the session whose handshake is running. */
  private proof: Proof | undefined;
  private readonly asCaller = new Deno.UnsafeCallback(
    { parameters: ["pointer", "pointer", "pointer", "u32", "pointer", "u32"], result: "u32" },
    (_session, _hint, name, nameRoom, key, keyRoom) => {
      if (this.proof === undefined || !("name" in this.proof)) return 0;
      return copy(cString(this.proof.name), name, nameRoom) && copy(this.proof.key, key, keyRoom);
    },
  );
  private readonly asListener = new Deno.UnsafeCallback(
    { parameters: ["pointer", "pointer", "pointer", "u32"], result: "u32" },
    (_session, name, key, keyRoom) => {
      if (this.proof === undefined || "name" in this.proof || name === null) return 0;
      return copy(this.proof.keyFor(Deno.UnsafePointerView.getCString(name)), key, keyRoom);
    },
  );

  /** Throws if OpenSSL cannot be loaded or set up. */
  constructor() {
    const { ssl } = system();
    const context = this.context = ssl.SSL_CTX_new(ssl.TLS_method());
    const set = (command: number, value: bigint): unknown =>
      ssl.SSL_CTX_ctrl(context, command, value, null);
    const isUsable = context !== null &&
      Number(set(SSL_CTRL_SET_MIN_PROTO_VERSION, TLS1_3_VERSION)) === 1 &&
      ssl.SSL_CTX_set_ciphersuites(context, cString("TLS_AES_128_GCM_SHA256")) === 1;
    if (!isUsable) throw new Error("this OpenSSL has no TLS 1.3 with AES-GCM");
    set(SSL_CTRL_MODE, SSL_MODE_ACCEPT_MOVING_WRITE_BUFFER);
    set(SSL_CTRL_SET_READ_AHEAD, 1n);
    set(SSL_CTRL_SET_SESS_CACHE_MODE, 0n);
    ssl.SSL_CTX_set_num_tickets(context, 0n);
    ssl.SSL_CTX_set_default_read_buffer_len(context, READ_BUFFER_BYTES);
    ssl.SSL_CTX_set_psk_client_callback(context, this.asCaller.pointer);
    ssl.SSL_CTX_set_psk_server_callback(context, this.asListener.pointer);
  }

  /** A session on a socket. `SSL_free` frees it, and leaves the socket open. */
  newSession(fd: number, proof: Proof): Deno.PointerValue {
    const { ssl } = system();
    const session = ssl.SSL_new(this.context);
    if (session === null) return null;
    const socket = ssl.BIO_new_socket(fd, BIO_NOCLOSE);
    ssl.SSL_set_bio(session, socket, socket);
    // No authority is trusted, so a listener that shows a certificate in place of the key is refused.
    // A listener has no certificate itself, and so can finish no handshake without a key.
    if ("name" in proof) ssl.SSL_set_verify(session, SSL_VERIFY_PEER, null);
    return session;
  }

  /**
   * Makes a session gather its output until it is flushed. Call it only after the handshake, during
   * which OpenSSL 3.0 would take a flush that has to wait for an error.
   */
  bufferOutput(session: Deno.PointerValue, fd: number): void {
    const { ssl } = system();
    const output = ssl.BIO_new(ssl.BIO_f_buffer());
    ssl.BIO_int_ctrl(output, BIO_C_SET_BUFF_SIZE, WRITE_BUFFER_BYTES, WRITE_BUFFER);
    ssl.SSL_set0_wbio(session, ssl.BIO_push(output, ssl.BIO_new_socket(fd, BIO_NOCLOSE)));
  }

  /** Goes on with a handshake as far as it can without waiting. */
  shakeHands(session: Deno.PointerValue, proof: Proof): "done" | "waiting" | "failed" {
    const { ssl } = system();
    this.proof = proof;
    ssl.ERR_clear_error();
    const result = "name" in proof ? ssl.SSL_connect(session) : ssl.SSL_accept(session);
    this.proof = undefined;
    if (result !== 1) return wouldBlock(session, result) ? "waiting" : "failed";
    // OpenSSL counts a session as reused if it was made with a pre-shared key.
    return ssl.SSL_session_reused(session) === 1 ? "done" : "failed";
  }
}

/** Returns how many bytes it copied: none unless all fit. */
function copy(bytes: Uint8Array | undefined, to: Deno.PointerValue, room: number): number {
  if (bytes === undefined || to === null || bytes.length === 0 || bytes.length > room) return 0;
  new Uint8Array(Deno.UnsafePointerView.getArrayBuffer(to, bytes.length)).set(bytes);
  return bytes.length;
}
