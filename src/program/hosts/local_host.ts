import type { Host, NodeRequest } from "../../runtime/hosts/host.ts";
import { collectorFlags } from "../../runtime/node/garbage.ts";
import { ownFile } from "../../runtime/process/entry_points.ts";
import { type ChildProcess, NodeProcess } from "../../runtime/process/node_process.ts";
import type { Output } from "../../runtime/process/stdio.ts";
import type { ListenAddresses } from "../../transport/address.ts";

/** The machine that this process is on, where a program's nodes are its own children. */
export class LocalHost implements Host {
  readonly name = "localhost";
  readonly isRemote = false;
  isAlive = true;
  readonly children = new Set<ChildProcess>();

  constructor(public listening: ListenAddresses, private readonly output: Output) {}

  startNode<FromNode, ToNode>(request: NodeRequest<FromNode>): NodeProcess<FromNode, ToNode> {
    const child = new NodeProcess<FromNode, ToNode>({
      ...request,
      entry: ownFile("program_node"),
      v8Flags: collectorFlags(request.isAlone),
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
