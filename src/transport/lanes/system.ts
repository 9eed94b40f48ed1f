/** The calls of Linux's libc and of OpenSSL 3 that lanes need, through Deno's FFI. */
import type { LogMemory } from "./send_log.ts";

const LIBC = {
  socket: { parameters: ["i32", "i32", "i32"], result: "i32" },
  bind: { parameters: ["i32", "buffer", "u32"], result: "i32" },
  listen: { parameters: ["i32", "i32"], result: "i32" },
  accept4: { parameters: ["i32", "pointer", "pointer", "i32"], result: "i32" },
  connect: { parameters: ["i32", "buffer", "u32"], result: "i32" },
  getsockname: { parameters: ["i32", "buffer", "buffer"], result: "i32" },
  setsockopt: { parameters: ["i32", "i32", "i32", "buffer", "u32"], result: "i32" },
  shutdown: { parameters: ["i32", "i32"], result: "i32" },
  close: { parameters: ["i32"], result: "i32" },
  inet_pton: { parameters: ["i32", "buffer", "buffer"], result: "i32" },
  poll: { parameters: ["pointer", "u32", "i32"], result: "i32" },
  pollInBackground: {
    name: "poll",
    parameters: ["pointer", "u32", "i32"],
    result: "i32",
    nonblocking: true,
  },
  mmap: { parameters: ["pointer", "usize", "i32", "i32", "i32", "isize"], result: "isize" },
  munmap: { parameters: ["usize", "usize"], result: "i32" },
  malloc: { parameters: ["usize"], result: "pointer" },
  free: { parameters: ["pointer"], result: "void" },
} as const;

const LIBSSL = {
  OPENSSL_init_ssl: { parameters: ["u64", "pointer"], result: "i32" },
  ERR_clear_error: { parameters: [], result: "void" },
  TLS_method: { parameters: [], result: "pointer" },
  SSL_CTX_new: { parameters: ["pointer"], result: "pointer" },
  SSL_CTX_ctrl: { parameters: ["pointer", "i32", "isize", "pointer"], result: "isize" },
  SSL_CTX_set_ciphersuites: { parameters: ["pointer", "buffer"], result: "i32" },
  SSL_CTX_set_num_tickets: { parameters: ["pointer", "usize"], result: "i32" },
  SSL_CTX_set_psk_client_callback: { parameters: ["pointer", "function"], result: "void" },
  SSL_CTX_set_psk_server_callback: { parameters: ["pointer", "function"], result: "void" },
  SSL_CTX_set_default_read_buffer_len: { parameters: ["pointer", "usize"], result: "void" },
  SSL_new: { parameters: ["pointer"], result: "pointer" },
  SSL_free: { parameters: ["pointer"], result: "void" },
  SSL_set_bio: { parameters: ["pointer", "pointer", "pointer"], result: "void" },
  SSL_set0_wbio: { parameters: ["pointer", "pointer"], result: "void" },
  SSL_get_wbio: { parameters: ["pointer"], result: "pointer" },
  SSL_set_verify: { parameters: ["pointer", "i32", "pointer"], result: "void" },
  SSL_connect: { parameters: ["pointer"], result: "i32" },
  SSL_accept: { parameters: ["pointer"], result: "i32" },
  SSL_session_reused: { parameters: ["pointer"], result: "i32" },
  SSL_read: { parameters: ["pointer", "buffer", "i32"], result: "i32" },
  SSL_write: { parameters: ["pointer", "buffer", "i32"], result: "i32" },
  SSL_has_pending: { parameters: ["pointer"], result: "i32" },
  SSL_get_error: { parameters: ["pointer", "i32"], result: "i32" },
  SSL_key_update: { parameters: ["pointer", "i32"], result: "i32" },
  BIO_f_buffer: { parameters: [], result: "pointer" },
  BIO_new: { parameters: ["pointer"], result: "pointer" },
  BIO_new_socket: { parameters: ["i32", "i32"], result: "pointer" },
  BIO_push: { parameters: ["pointer", "pointer"], result: "pointer" },
  BIO_int_ctrl: { parameters: ["pointer", "i32", "isize", "i32"], result: "i32" },
  /** Its third parameter is a `long`, which a flush ignores. */
  BIO_ctrl: { parameters: ["pointer", "i32", "pointer", "pointer"], result: "i32" },
  BIO_test_flags: { parameters: ["pointer", "i32"], result: "i32" },
} as const;

export interface System {
  libc: Deno.DynamicLibrary<typeof LIBC>["symbols"];
  ssl: Deno.DynamicLibrary<typeof LIBSSL>["symbols"];
}

/** Without it, OpenSSL frees its state when the process exits, while ranks may still be using it. */
export const OPENSSL_INIT_NO_ATEXIT = 0x80000n;
const SSL_ERROR_WANT_READ = 2;
const SSL_ERROR_WANT_WRITE = 3;

let loaded: System | undefined;

/** Loads the libraries for this thread. Throws an error that says why, if it cannot. */
export function system(): System {
  if (loaded !== undefined) return loaded;
  if (typeof Deno === "undefined" || Deno.build.os !== "linux") {
    throw new Error("they need Deno on Linux");
  }
  const ssl = Deno.dlopen("libssl.so.3", LIBSSL).symbols;
  if (ssl.OPENSSL_init_ssl(OPENSSL_INIT_NO_ATEXIT, null) !== 1) throw new Error("OpenSSL failed");
  return loaded = { libc: Deno.dlopen("libc.so.6", LIBC).symbols, ssl };
}

/** Whether a call of OpenSSL that returned `result` only has to be made again later. */
export function wouldBlock(session: Deno.PointerValue, result: number): boolean {
  const { ssl } = system();
  const error = ssl.SSL_get_error(session, result);
  if (error === SSL_ERROR_WANT_READ || error === SSL_ERROR_WANT_WRITE) return true;
  // An error that stays in the thread's queue would be taken for the next call's.
  ssl.ERR_clear_error();
  return false;
}

/** The engine counts all that an array covers towards its next collection, so views start small. */
export function memoryAt(address: bigint): LogMemory {
  const pointer = Deno.UnsafePointer.create(address)!;
  let buffer = new ArrayBuffer(0);
  return (length) =>
    length <= buffer.byteLength
      ? buffer
      : buffer = Deno.UnsafePointerView.getArrayBuffer(pointer, length);
}

export function cString(text: string): Uint8Array<ArrayBuffer> {
  return new TextEncoder().encode(`${text}\0`);
}
