/** Non-blocking TCP sockets on Linux, by their descriptors. A call that fails returns undefined. */
import { cString, system } from "./system.ts";

const AF_INET = 2;
const AF_INET6 = 10;
const SOCK_STREAM = 1;
/** `SOCK_NONBLOCK` and `SOCK_CLOEXEC`. */
const FLAGS = 0o4000 | 0o2000000;
const IPPROTO_TCP = 6;
const TCP_NODELAY = 1;
const BACKLOG = 512;

/** A `struct sockaddr_in` or `sockaddr_in6`. Undefined unless `host` is an IP address. */
function socketAddress(host: string, port: number): Uint8Array<ArrayBuffer> | undefined {
  const [family, length, at] = host.includes(":") ? [AF_INET6, 28, 8] : [AF_INET, 16, 4];
  const address = new Uint8Array(new ArrayBuffer(length));
  address.set([family, 0, port >> 8, port & 255]);
  const isParsed = system().libc.inet_pton(family, cString(host), address.subarray(at)) === 1;
  return isParsed ? address : undefined;
}

/** Makes a socket send each write at once. */
function withoutDelay(fd: number): number | undefined {
  if (fd < 0) return undefined;
  system().libc.setsockopt(fd, IPPROTO_TCP, TCP_NODELAY, Int32Array.of(1), 4);
  return fd;
}

/** Listens on any free port. */
export function listenOn(host: string): { fd: number; port: number } | undefined {
  const { libc } = system();
  const address = socketAddress(host, 0);
  const fd = address === undefined ? -1 : libc.socket(address[0], SOCK_STREAM | FLAGS, 0);
  if (address === undefined || fd < 0) return undefined;
  const isListening = libc.bind(fd, address, address.length) === 0 &&
    libc.listen(fd, BACKLOG) === 0 &&
    libc.getsockname(fd, address, Int32Array.of(address.length)) === 0;
  return isListening ? { fd, port: address[2] << 8 | address[3] } : void libc.close(fd);
}

export function acceptFrom(listener: number): number | undefined {
  return withoutDelay(system().libc.accept4(listener, null, null, FLAGS));
}

/** Starts to connect. If that fails, so does the first write. */
export function connectTo(host: string, port: number): number | undefined {
  const { libc } = system();
  const address = socketAddress(host, port);
  const fd = address && withoutDelay(libc.socket(address[0], SOCK_STREAM | FLAGS, 0));
  if (fd !== undefined) libc.connect(fd, address!, address!.length);
  return fd;
}
