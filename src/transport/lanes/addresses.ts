/** Where a node's lanes listen and call. They use only hosts that libp2p already does. */
import { isIP } from "@chainsafe/is-ip";
import type { NodeId } from "../../wire/ids.ts";
import { isRelayed, splitMultiaddr } from "../address.ts";
import type { Mesh } from "../libp2p/mesh.ts";

export interface LaneAddresses {
  /** The IP address on which this node may listen, if any. */
  own: string | undefined;
  /** The IP address at which a node can be called directly, if one is known. */
  of(node: NodeId): string | undefined;
}

const hostOf = (address: unknown): string => splitMultiaddr(String(address)).host;

/** `listen` is the address that the mesh was told to listen on. */
export function laneAddresses(mesh: Mesh, listen: string | undefined): LaneAddresses {
  const bound = mesh.stack.getMultiaddrs().filter((address) => !isRelayed(String(address)));
  return {
    own: listen && [listen, ...bound].map(hostOf).find((host) => isIP(host)),
    of(node): string | undefined {
      const connection = mesh.connectionTo(node);
      if (connection === undefined || isRelayed(String(connection.remoteAddr))) return undefined;
      const host = hostOf(connection.remoteAddr);
      // A connection that came in may be from a NAT or a tunnel, which nobody has announced.
      const isAnnounced = connection.direction === "outbound" ||
        mesh.addressesOf(node).some((address) => !isRelayed(address) && hostOf(address) === host);
      return isAnnounced ? host : undefined;
    },
  };
}
