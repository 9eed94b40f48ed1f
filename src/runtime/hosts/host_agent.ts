import type { ListenAddresses } from "../../transport/address.ts";
import { ownFile } from "../process/entry_points.ts";
import { type ChildProcess, NodeProcess } from "../process/node_process.ts";
import type { Output } from "../process/stdio.ts";
import { removeAbandonedFolders } from "../sandbox/private_folder.ts";
import type { Host, NodeRequest } from "./host.ts";

/**
 * Starts the nodes on this machine, of pools and of programs, for a supervisor here or elsewhere.
 * Whether a node that ends is replaced is for that supervisor to say.
 */
export class HostAgent implements Host {
  readonly name = "localhost";
  readonly isRemote = false;
  isAlive = true;
  private readonly nodes = new Set<ChildProcess>();
  private isOutputHeld = false;

  constructor(private readonly output: Output, public listening: ListenAddresses = {}) {}

  startNode<FromNode, ToNode>(request: NodeRequest<FromNode>): NodeProcess<FromNode, ToNode> {
    const { output } = this;
    const node = new NodeProcess<FromNode, ToNode>({
      ...request,
      entry: ownFile(request.entry),
      output,
    });
    node.holdOutput(this.isOutputHeld);
    this.nodes.add(node);
    node.closed.then(() => this.nodes.delete(node));
    return node;
  }

  /** While it is held, a node that prints waits. */
  holdOutput(isHeld: boolean): void {
    this.isOutputHeld = isHeld;
    for (const node of this.nodes) node.holdOutput(isHeld);
  }

  /** Starts no more nodes, and resolves once those that it has have ended upon the signal. */
  async signalAll(signal: "SIGTERM" | "SIGKILL"): Promise<void> {
    this.isAlive = false;
    await Promise.all([...this.nodes].map((node) => node.kill(signal)));
  }

  async close(): Promise<void> {
    await this.signalAll("SIGKILL");
    removeAbandonedFolders();
  }
}
