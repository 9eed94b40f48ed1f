/** Where a cluster's host listens. */
import { createSocket } from "node:dgram";
import { setTimeout } from "node:timers/promises";
import { firstToAnswer } from "../../runtime/hosts/tcp_probe.ts";
import {
  isRelayed,
  isWebSocket,
  splitMultiaddr,
  toMultiaddr,
  withPort,
} from "../../transport/address.ts";
import { type ListenConfig, startMesh } from "../../transport/libp2p/host_mesh.ts";
import type { Mesh } from "../../transport/libp2p/mesh.ts";
import { messageOf } from "../../wire/errors.ts";

const RETRY_MS = 1000;

/** This host's address on the way to the cluster. It waits for as long as nothing answers. */
export async function interfaceTowards(
  addresses: () => string[],
  signal: AbortSignal,
  say: (line: string) => void,
): Promise<string> {
  for (let tries = 0;; tries++) {
    try {
      return toMultiaddr((await firstToAnswer(addresses(), 0, "cluster")).localHost);
    } catch (error) {
      if (tries === 0) say(`${messageOf(error)}. This host keeps trying`);
      await setTimeout(RETRY_MS, undefined, { signal });
    }
  }
}

/** Whether this host has lost the address, as with a new lease from DHCP. */
export function isAddressGone(address: string): Promise<boolean> {
  const { host } = splitMultiaddr(address);
  const socket = createSocket(host.includes(":") ? "udp6" : "udp4");
  return new Promise<boolean>((resolve) => {
    socket.on("error", (error) => resolve(/EADDRNOTAVAIL/.test(`${Object(error).code} ${error}`)));
    socket.bind(0, host, () => resolve(false));
  }).finally(() => socket.close());
}

/**
 * Listens at `config.listen`. If that leaves the port open, it takes that of `former` if it can,
 * since invites and other hosts still name it. Resolves to the mesh, and to where it listens.
 */
export async function listenAsBefore(
  config: ListenConfig & { listen: string },
  former: string[],
): Promise<{ mesh: Mesh; listen: string }> {
  const portIn = (addresses: string[], isForTabs: boolean): number | undefined => {
    const found = addresses.find((one) => !isRelayed(one) && isWebSocket(one) === isForTabs);
    return found === undefined ? undefined : splitMultiaddr(found).port;
  };
  const port = splitMultiaddr(config.listen).port || (portIn(former, false) ?? 0);
  const asBefore = { listen: withPort(config.listen, port), tabPort: portIn(former, true) };
  const mesh = await startMesh(0, { ...config, ...asBefore }).catch(() => startMesh(0, config));
  const own = mesh.stack.getMultiaddrs().map(String);
  return { mesh, listen: withPort(config.listen, portIn(own, false)!) };
}
