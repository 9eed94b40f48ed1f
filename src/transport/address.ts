/** Addresses are passed around as the text of multiaddrs, such as "/ip4/10.0.0.5/tcp/4001". */
import { ipVersion as isIP } from "@chainsafe/is-ip";
import { type Component, multiaddr } from "@multiformats/multiaddr";
import { orUndefined, show } from "../wire/errors.ts";
import { unwrapped } from "./pasted.ts";

export const LOOPBACK = "/ip4/127.0.0.1/tcp/0";

/** The multiaddr for `host`, `host:port`, `[v6]:port`, `:port` or a multiaddr. */
export function toMultiaddr(pasted: string): string {
  if (typeof pasted !== "string") {
    throw new TypeError(`An address must be text, not ${show(pasted)}`);
  }
  const text = unwrapped(pasted).replace(/^tcp:\/\/(.*?)\/?$/, "$1");
  if (/^\/(ip4|ip6|dns[46]?)\/[^/]+\/tcp\/\d+(\/ws)?$/.test(text)) return text;
  const match = isIP(text) ? [text, text] : /^(?:\[([^\]]+)\]|([\w.-]*))(?::(\d+))?$/.exec(text);
  const host = match?.[1] || match?.[2] || "localhost";
  const port = Number(match?.[3] ?? 0);
  if (match === null || text === "" || port > 65535 || (/^[\d.]+$/.test(host) && !isIP(host))) {
    throw new TypeError(
      `${show(text)} is not an address: write it as 10.0.0.5, 10.0.0.5:4001 or [::1]:4001`,
    );
  }
  if (host === "localhost") return `/ip4/127.0.0.1/tcp/${port}`;
  return `/${isIP(host) ? `ip${isIP(host)}` : "dns"}/${host}/tcp/${port}`;
}

/** An address that cannot be parsed has no components. Dialling or listening reports it. */
function parse(address: string): Component[] {
  return orUndefined(() => multiaddr(address).getComponents()) ?? [];
}

/** Joins components unchecked, so that a port out of range fails where it is listened on. */
function format(components: Component[]): string {
  return components.map(({ name, value }) => value ? `/${name}/${value}` : `/${name}`).join("");
}

/** The host and the TCP port. For a relayed address, they are the relay's. */
export function splitMultiaddr(address: string): { host: string; port: number } {
  const [host, port] = parse(address);
  return { host: host?.value ?? address, port: Number(port?.value) };
}

export function withPort(address: string, port: number): string {
  const [host, tcp, ...rest] = parse(address);
  return tcp === undefined ? address : format([host, { ...tcp, value: String(port) }, ...rest]);
}

export function isRelayed(address: string): boolean {
  return parse(address).some(({ name }) => name === "p2p-circuit");
}

/** The multiaddr of the relay's host and port, or undefined if the address is not relayed. */
export function relayOf(address: string): string | undefined {
  return isRelayed(address) ? format(parse(address).slice(0, 2)) : undefined;
}

export function isWebSocket(address: string): boolean {
  return parse(address).some(({ name }) => name === "ws");
}

/** Whether the host is in 127.0.0.0/8 or is ::1, so that only this machine can reach it. */
export function isLoopback(address: string): boolean {
  const { host } = splitMultiaddr(address);
  return isIP(host) === 4 ? host.startsWith("127.") : host === "::1";
}

/** Drops the peer id, except from a relayed address: the relay needs it to find the node. */
export function withoutIdentity(address: string): string {
  return isRelayed(address) ? address : format(parse(address).filter(({ name }) => name !== "p2p"));
}

/** The address as people write it: `host:port`, or `[v6]:port`. */
export function describeAddress(address: string): string {
  const { host, port } = splitMultiaddr(address);
  return Number.isNaN(port) ? address : `${host.includes(":") ? `[${host}]` : host}:${port}`;
}

/** Where a host's nodes listen, where others reach them, and their relay. */
export interface ListenAddresses {
  /** Where the node listens. Without it, the node only dials. */
  listen?: string;
  /** Where others reach the node, if not where it listens. */
  announce?: string;
  /** The address of a `skein relay`, through which the node can be reached as well. */
  relay?: string;
}

/** Converts all three addresses from the forms in which users write them to multiaddrs. */
export function toListenAddresses(given: ListenAddresses): ListenAddresses {
  const [listen, announce, relay] = [given.listen, given.announce, given.relay].map((text) =>
    text === undefined ? undefined : toMultiaddr(text)
  );
  return { listen, announce, relay };
}

/** The addresses of a host's nth node. Each takes the next port, unless any port will do. */
export function forNthNode<Given extends ListenAddresses>(given: Given, nth: number): Given {
  const [listen, announce] = [given.listen, given.announce].map((address) => {
    const port = address === undefined ? 0 : splitMultiaddr(address).port;
    return port === 0 ? address : withPort(address!, port + nth);
  });
  return { ...given, listen, announce };
}
