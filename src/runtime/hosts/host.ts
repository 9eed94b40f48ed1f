/**
 * A machine on which a supervisor can start nodes. It passes their messages on without reading
 * them.
 */
import type { ListenAddresses } from "../../transport/address.ts";
import type { NodeProcessOptions } from "../process/node_process.ts";

export interface NodeHandle<ToNode> {
  readonly isAlive: boolean;
  send(message: ToNode): void;
  kill(): void;
}

export interface NodeRequest<FromNode> extends
  Pick<
    NodeProcessOptions<FromNode>,
    "module" | "wrapper" | "env" | "readsStdin" | "cwd" | "message"
  > {
  /** Whether it starts as its program's only node. */
  isAlone?: boolean;
  /** The end is not confirmed if only the connection to the host was lost. */
  exited(reason: string, isConfirmed: boolean): void;
}

export interface Host {
  readonly name: string;
  /** Whether it needs the program shipped. */
  readonly isRemote: boolean;
  readonly isAlive: boolean;
  readonly isLeaving?: boolean;
  listening: ListenAddresses;
  startNode<FromNode, ToNode>(request: NodeRequest<FromNode>): NodeHandle<ToNode>;
  /** Resolves when its nodes have ended and their output has been passed on. */
  close(exitCode: number): Promise<void>;
}
