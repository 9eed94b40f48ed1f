import { ipVersion as isIP } from "@chainsafe/is-ip";
import { show } from "../wire/errors.ts";
import { unwrapped } from "../wire/pasted.ts";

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

export function splitMultiaddr(address: string): { host: string; port: number } {
  const [, , host, , port] = address.split("/");
  return { host, port: Number(port) };
}

export function withPort(address: string, port: number): string {
  return address.replace(/\/tcp\/\d+/, `/tcp/${port}`);
}

export function isRelayed(address: string): boolean {
  return address.includes("/p2p-circuit");
}

export function isWebSocket(address: string): boolean {
  return /\/tcp\/\d+\/ws(\/|$)/.test(address);
}

/** A relay needs the identity to find the node. */
export function withoutIdentity(address: string): string {
  return isRelayed(address) ? address : address.replace(/\/p2p\/[^/]+$/, "");
}

/** As people write it. */
export function describeAddress(address: string): string {
  const { host, port } = splitMultiaddr(address);
  return `${host.includes(":") ? `[${host}]` : host}:${port}`;
}

/** Where a host's nodes listen, where others reach them, and their relay. */
export interface ListenAddresses {
  /** Left out, a node only dials. */
  listen?: string;
  /** Where others reach the node, if not where it listens. */
  announce?: string;
  /** The address of a `skein relay`, through which the node can be reached as well. */
  relay?: string;
}

/** The same three, from the forms in which users write them. */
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
