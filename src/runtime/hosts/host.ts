/** A machine on which a program's supervisor can start nodes. */
import type { ListenConfig } from "../../transport/libp2p/host_mesh.ts";
import { NodeProcess, type NodeProcessOptions } from "../process/node_process.ts";
import { ownFile } from "../process/entry_points.ts";
import type { FromProgramNode, ToProgramNode } from "../../program/protocol.ts";
import { type Output } from "../process/stdio.ts";

export type ListenAddresses = Pick<ListenConfig, "listen" | "announce" | "relay">;

export interface NodeHandle {
  readonly isAlive: boolean;
  send(message: ToProgramNode): void;
  kill(): void;
}

export interface NodeRequest
  extends
    Pick<NodeProcessOptions<FromProgramNode>, "module" | "wrapper" | "env" | "readsStdin" | "cwd"> {
  message(message: FromProgramNode): void;
  /** Not confirmed if only the way to its host was lost. */
  exited(reason: string, isConfirmed: boolean): void;
}

export interface Host {
  readonly name: string;
  /** Whether it needs the program shipped. */
  readonly isRemote: boolean;
  readonly isAlive: boolean;
  listening: ListenAddresses;
  startNode(request: NodeRequest): NodeHandle;
  /** Resolves when its nodes have ended and their output has been passed on. */
  close(exitCode: number): Promise<void>;
}

export class LocalHost implements Host {
  readonly name = "localhost";
  readonly isRemote = false;
  isAlive = true;
  readonly children = new Set<NodeProcess<FromProgramNode, ToProgramNode>>();

  constructor(public listening: ListenAddresses, private readonly output: Output) {}

  startNode(request: NodeRequest): NodeProcess<FromProgramNode, ToProgramNode> {
    const child = new NodeProcess<FromProgramNode, ToProgramNode>({
      ...request,
      entry: ownFile("program_node"),
      output: this.output,
      exited: (reason) => request.exited(reason, true),
    });
    this.children.add(child);
    child.closed.then(() => this.children.delete(child));
    return child;
  }

  async close(): Promise<void> {
    this.isAlive = false;
    await Promise.all([...this.children].map((child) => child.kill()));
  }
}
