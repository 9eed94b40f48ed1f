/**
 * A machine on which a supervisor can start nodes. It passes their messages on without reading
 * them.
 */
import type { ListenAddresses } from "../../transport/address.ts";
import type { Ending } from "../process/launcher.ts";
import type { ProcessOptions } from "../process/node_process.ts";

export interface NodeHandle<ToNode> {
  send(message: ToNode): void;
  kill(): void;
}

export interface NodeRequest<FromNode>
  extends Omit<ProcessOptions, "entry" | "output" | "message" | "exited"> {
  entry: "program_node" | "pool_node";
  message(message: FromNode): void;
  /** `ending` is missing if only the connection to the host was lost, so the node may live on. */
  exited(reason: string, ending?: Ending): void;
}

export interface Host {
  readonly name: string;
  /** Whether it needs the program shipped. */
  readonly isRemote: boolean;
  readonly isAlive: boolean;
  readonly isLeaving?: boolean;
  listening: ListenAddresses;
  startNode<FromNode, ToNode>(request: NodeRequest<FromNode>): NodeHandle<ToNode>;
}
